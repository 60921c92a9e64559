"""Decides which modality and stations an order message really names.

OBR-24 is meant for a department, and ORC-18 for the terminal where the order was entered. Taken at their word, they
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
_OF_OTHER_SPECIALTIES = {"CR", "CT", "DMS", "DX", "ECG", "EEG", "EOG", "ES", "MG", "MR", "NM", "OSS", "RF", "SM", "XA"}


def modality(segment: Segment, field: int, procedure: Procedure | None, stations: Stations) -> str:
    """Return the modality in a field. If it holds something else, such as a department, warn and return nothing."""
    stated = segment(field).upper()
    usual = procedure.modality if procedure else ""
    if stated in (NULL, usual):
        return stated
    # DICOM keeps OCT for scans of other organs than the eye.
    if stated == "OCT" and not stations.of("", stated):
        stated = "OPT"
    if not _is_meant_as_modality(stated, usual, stations):
        instead = f"The catalogue's {usual} applies." if usual else "It was left out."
        segment.warn(field, f"It is no modality of an instrument here. {instead}")
        return ""
    if stated in _OF_OTHER_SPECIALTIES and not stations.of("", stated):
        segment.warn(field, "No node has this modality, so the eye instruments will not find the order.")
    if usual and stated != usual:
        segment.warn(field, f"The order has this modality, although the catalogue's procedure has {usual}.")
    return stated


def _is_meant_as_modality(stated: str, usual: str, stations: Stations) -> bool:
    """Return whether to believe a stated modality, given the nodes and the catalogue's `usual` one, if it has one."""
    has_node = bool(stations.of("", stated))
    if not usual:
        return has_node or stated in OF_EYE_CARE | _OF_OTHER_SPECIALTIES
    if has_node:
        # OT says "other", which is less than the catalogue knows.
        return stated != "OT"
    return stated == usual or (stated in OF_EYE_CARE and not stations.of("", usual))


def _registered_title(title: str, stations: Stations) -> str:
    """Return the AE title of the node that is meant, whatever the letter case, or "" if no single node is."""
    if title in stations.nodes:
        return title
    alike = [known for known in stations.nodes if known.upper() == title.upper()]
    return alike[0] if len(alike) == 1 else ""


def scheduled_stations(ipc: Segment, procedure: Procedure | None, modality: str, stations: Stations) -> str:
    """Return the AE titles in IPC-9, joined by backslashes. If none is a node's, add the exam's usual stations."""
    stated = [value() for value in ipc.repeats(9)]
    if stated == [NULL]:
        return NULL
    usable = [title for title in stated if title and datatypes.is_usable("stations", ipc, 9, title, orders.check)]
    titles = [_registered_title(title, stations) or title for title in usable]
    if titles and not any(title in stations.nodes for title in titles):
        of_procedure = orders.from_catalogue(procedure)["stations"] if procedure else ""
        if procedure and not modality:
            modality = procedure.modality
        usual = stations.of(of_procedure, modality)
        if usual:
            ipc.warn(9, "It names no node that reads the worklist, so the exam's usual stations get the order too.")
        titles += usual
    return "\\".join(titles)


def entering_station(orc: Segment, modality: str, stations: Stations) -> str:
    """Return the AE title in ORC-18 (entering device) if that node can do the exam. Warn of any other value."""
    if orc(18) in ("", NULL):
        return ""
    title = _registered_title(orc(18), stations)
    if title and _can_do_exam(title, modality, stations):
        return title
    orc.warn(18, "It names no instrument for this exam, and was left out.")
    return ""


def _can_do_exam(title: str, modality: str, stations: Stations) -> bool:
    """Return whether the node with this AE title can be the instrument for an exam of this modality."""
    node_modality = stations.modality_of(title)
    if node_modality:
        return modality in ("", node_modality)
    # A node without a modality is more likely a review station, if another node could do the exam.
    if modality:
        return not stations.of("", modality)
    return not any(node.modality for node in stations.nodes.values())


def warn_if_unseen(order: Order, segment: Segment, stations: Stations) -> None:
    """Add a warning to the segment if no instrument will find the order on its worklist."""
    reason = stations.why_unseen(order)
    if reason:
        segment.warn(0, f"No instrument will find order {order.study.accession_number}. {reason}")
