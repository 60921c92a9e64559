"""Which modality and stations an order message really names.

OBR-24 is meant for a department and ORC-18 for the terminal where the order was entered. Taken at their word, they
would hide an order from every instrument.
"""

from forum.imaging import kinds
from worklist import orders
from worklist.hl7 import datatypes
from worklist.hl7.message import NULL, Segment
from worklist.models import Order, Procedure
from worklist.stations import Stations

OF_EYE_CARE = {*kinds.MODALITIES, "OPTBSV", "OPTENF"} - {"OT"}
# DICOM's other modalities, without those that are something else in HL7 table 0074, such as PT and SR.
_OF_OTHER_FIELDS = {"CR", "CT", "DMS", "DX", "ECG", "EEG", "EOG", "ES", "MG", "MR", "NM", "OSS", "RF", "SM", "XA"}


def modality(segment: Segment, field: int, procedure: Procedure | None, stations: Stations) -> str:
    """Return the modality in a field. Anything else is left out, with a warning."""
    stated, usual = segment(field).upper(), procedure.modality if procedure else ""
    if stated in (NULL, usual):
        return stated
    # DICOM keeps OCT for scans of other organs than the eye.
    if stated == "OCT" and not stations.of("", stated):
        stated = "OPT"
    if not usual:
        is_meant = stated in OF_EYE_CARE | _OF_OTHER_FIELDS or bool(stations.of("", stated))
    elif stations.of("", stated):
        # OT says "other", which is less than the catalogue knows.
        is_meant = stated != "OT"
    else:
        is_meant = stated == usual or (stated in OF_EYE_CARE and not stations.of("", usual))
    if not is_meant:
        instead = f"The catalogue's {usual} applies." if usual else "It was left out."
        segment.warn(field, f"It is no modality of an instrument here. {instead}")
        return ""
    if stated in _OF_OTHER_FIELDS and not stations.of("", stated):
        segment.warn(field, "No node has this modality, so the eye instruments will not find the order.")
    if usual and stated != usual:
        segment.warn(field, f"The order has this modality, although the catalogue's procedure has {usual}.")
    return stated


def _registered(title: str, stations: Stations) -> str:
    """Return the title of the node that is meant, whatever the letter case, or nothing."""
    if title in stations.nodes:
        return title
    alike = [known for known in stations.nodes if known.upper() == title.upper()]
    return alike[0] if len(alike) == 1 else ""


def scheduled_stations(ipc: Segment, procedure: Procedure | None, modality: str, stations: Stations) -> str:
    """Return the stations in IPC-9. If none of them is a node, the usual stations of the exam get it as well."""
    stated = [value() for value in ipc.repeats(9)]
    if stated == [NULL]:
        return NULL
    usable = [title for title in stated if title and datatypes.is_usable("stations", ipc, 9, title, orders.check)]
    titles = [_registered(title, stations) or title for title in usable]
    if titles and not any(title in stations.nodes for title in titles):
        of_procedure = orders.from_catalogue(procedure)["stations"] if procedure else ""
        usual = stations.of(of_procedure, modality or (procedure.modality if procedure else ""))
        if usual:
            ipc.warn(9, "It names no node that reads the worklist, so the exam's usual stations get the order too.")
        titles += usual
    return "\\".join(titles)


def entering_station(orc: Segment, modality: str, stations: Stations) -> str:
    """Return the node in ORC-18, if it can be the instrument for this modality."""
    if orc(18) in ("", NULL):
        return ""
    title = _registered(orc(18), stations)
    own = stations.modality_of(title)
    if own:
        is_instrument = modality in ("", own)
    else:
        # A node without a modality is more likely a review station, if another node could do the exam.
        others = stations.of("", modality) if modality else [node for node in stations.nodes.values() if node.modality]
        is_instrument = not others
    if title and is_instrument:
        return title
    orc.warn(18, "It names no instrument for this exam, and was left out.")
    return ""


def warn_if_unseen(order: Order, segment: Segment, stations: Stations) -> None:
    if reason := stations.why_unseen(order):
        segment.warn(0, f"No instrument will find order {order.study.accession_number}. {reason}")
