"""What an ORU^R01 says about a study, and its text."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

from blake3 import blake3
from django.utils import timezone

from forum.archive import identity
from forum.archive.models import Instance, Study
from forum.imaging import names
from forum.web import links
from worklist import fulfilment
from worklist.hl7 import inbox
from worklist.hl7.message import Field, segment
from worklist.hl7.models import Hl7Settings
from worklist.models import Order

# A study as the EMR is told of it. It is kept as JSON, so that a withdrawal can name it after the study has gone.
Content = dict[str, Any]

# HL7 tables 0123 and 0085.
FINAL, CORRECTED, WRONG = "F", "C", "W"


def contents_of(patient_key: int, study_uids: Collection[str]) -> dict[str, Content]:
    """Return what there is to say now about those of the studies that are this patient's, by UID."""
    own = Study.objects.filter(patient=patient_key).select_related("patient")
    studies = [study for study in own if study.uid in study_uids]
    if not studies:
        return {}
    orders = fulfilment.by_study(patient_key, fulfilment.orders_of(patient_key))
    documents = defaultdict(list)
    instances = Instance.objects.filter(series__study__in=studies).order_by("pk")
    for key, *document in instances.values_list("series__study", "series__modality", "uid", "corrected_eye"):
        documents[key].append(document)
    return {
        study.uid: {
            "study_uid": study.uid,
            "patient_key": patient_key,
            "patient": identity.values_of(study.patient),
            "orders": [_of_order(order) for order in orders.get(study.pk, ())],
            "accession_number": study.accession_number,
            "description": study.description,
            "taken_at": study.date and study.date + study.time[:6],
            "modality": documents[study.pk][0][0],
            "count": len(documents[study.pk]),
            # It also changes when one document takes the place of another, or an eye is corrected.
            "documents": blake3(repr(sorted(documents[study.pk], key=str)).encode()).hexdigest(8),
        }
        for study in studies
        if documents[study.pk]
    }


def _of_order(order: Order) -> Content:
    return {
        "study_uid": order.study.uid,
        "placer_number": order.placer_number,
        "filler_number": order.filler_number or order.study.accession_number,
        "accession_number": order.study.accession_number,
        "exam": [order.code, order.title, order.coding_scheme],
    }


def _name(name: str) -> list[str]:
    family, given, middle, prefix, suffix = (names.groups(name) or [[""] * names.COMPONENTS])[0]
    return [family, given, middle, suffix, prefix]


def text(content: Content, status: str, emr: Hl7Settings, control_id: str) -> str:
    """Return the message, with one group of ORC, OBR and OBX for each order."""
    patient = content["patient"]
    header: dict[int, Field] = {5: emr.emr_application, 6: emr.emr_facility, 10: control_id, 18: emr.emr_charset}
    person = {
        1: "1",
        3: [patient["patient_id"], "", "", patient["issuer"]],
        5: _name(patient["name"]),
        7: patient["birth_date"],
        8: patient["sex"],
    }
    unordered = {
        "accession_number": content["accession_number"],
        "exam": ["", content["description"] or "Eye examination"],
    }
    segments = [inbox.new_header(["ORU", "R01", "ORU_R01"], header), segment("PID", person)]
    for number, order in enumerate(content["orders"] or [unordered], 1):
        numbers = {2: order["placer_number"], 3: order["filler_number"]} if content["orders"] else {}
        request = {
            1: str(number),
            4: order["exam"],
            7: content["taken_at"],
            18: order["accession_number"],
            # Some EMRs take a correction only if this is later than the original's.
            22: f"{timezone.localtime():%Y%m%d%H%M%S}",
            24: content["modality"],
            25: FINAL if status == FINAL else CORRECTED,
        }
        segments += [segment("ORC", {1: "RE", **numbers}), segment("OBR", request | numbers)]
        segments += _observations(content, status)
    return "".join(segments)


def _observations(content: Content, status: str) -> list[str]:
    """A withdrawal has no link, which could now open someone else's record."""
    is_withdrawn = status == WRONG
    observations = [
        ("RP", ["LINK", "Link to the results", "L"], "" if is_withdrawn else links.launch_url(content["study_uid"])),
        ("ST", ["110180", "Study Instance UID", "DCM"], content["study_uid"]),
        ("NM", ["COUNT", "Number of documents", "L"], "0" if is_withdrawn else str(content["count"])),
    ]
    segments = [
        segment("OBX", {1: str(number), 2: kind, 3: code, 5: value, 11: status})
        for number, (kind, code, value) in enumerate(observations, 1)
    ]
    if is_withdrawn:
        segments.append(segment("NTE", {1: "1", 3: "This result is withdrawn. It was filed wrongly, or is deleted."}))
    return segments
