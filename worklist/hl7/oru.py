"""Builds the result message (ORU^R01) that tells the EMR about a study."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from blake3 import blake3
from django.utils import timezone

from forum.archive import identity
from forum.archive.models import Instance, Study
from forum.db.keys import PrimaryKey
from forum.imaging import names
from forum.web import links
from worklist import fulfilment
from worklist.hl7 import inbox
from worklist.hl7.message import Field, segment
from worklist.hl7.models import Hl7Settings
from worklist.models import Order

# A study as the EMR is told of it. It is kept as JSON, so that a withdrawal can name it after the study has gone.
Content = dict[str, Any]

# The statuses of a result (HL7 tables 0123 and 0085). WRONG withdraws it.
FINAL = "F"
CORRECTED = "C"
WRONG = "W"


def contents_of(patient_key: PrimaryKey, study_uids: Collection[str]) -> dict[str, Content]:
    """Return what a result message would say now about each of these studies, by UID.

    A study is left out if it is not this patient's, or has no documents.
    """
    patients_studies = Study.objects.filter(patient=patient_key).select_related("patient")
    studies = [study for study in patients_studies if study.uid in study_uids]
    if not studies:
        return {}
    orders = fulfilment.by_study(patient_key, fulfilment.orders_of(patient_key))
    documents = defaultdict(list)
    instances = Instance.objects.filter(series__study__in=studies).order_by("pk")
    for study_key, *document in instances.values_list("series__study", "series__modality", "uid", "corrected_eye"):
        documents[study_key].append(document)
    return {
        study.uid: _study_content(study, patient_key, orders.get(study.pk, ()), documents[study.pk])
        for study in studies
        if documents[study.pk]
    }


def _study_content(
    study: Study, patient_key: PrimaryKey, orders: Iterable[Order], documents: list[list[Any]]
) -> Content:
    """Return what a result message says about a study. Each document is its modality, UID and corrected eye."""
    first_modality, _, _ = documents[0]
    return {
        "study_uid": study.uid,
        "patient_key": patient_key,
        "patient": identity.values_of(study.patient),
        "orders": [_order_content(order) for order in orders],
        "accession_number": study.accession_number,
        "description": study.description,
        "taken_at": study.date + study.time[: len("HHMMSS")] if study.date else "",
        "modality": first_modality,
        "count": len(documents),
        # Unlike the count, this hash also changes when one document replaces another, or an eye is corrected.
        "documents": blake3(repr(sorted(documents, key=str)).encode()).hexdigest(8),
    }


def _order_content(order: Order) -> Content:
    """Return what a result message says about an order that the study fulfils."""
    return {
        "study_uid": order.study.uid,
        "placer_number": order.placer_number,
        "filler_number": order.filler_number or order.study.accession_number,
        "accession_number": order.study.accession_number,
        "exam": [order.code, order.title, order.coding_scheme],
    }


def _hl7_name(name: str) -> list[str]:
    """Return the first group of a DICOM name as HL7's components, which have the suffix before the prefix."""
    groups = names.groups(name)
    if not groups:
        return [""] * names.COMPONENTS
    family, given, middle, prefix, suffix = groups[0]
    return [family, given, middle, suffix, prefix]


def text(content: Content, status: str, emr: Hl7Settings, control_id: str) -> str:
    """Return the text of the ORU^R01, with one group of ORC, OBR and OBX segments for each order.

    A study without an order gets one group, with no order numbers.
    """
    patient = content["patient"]
    msh_fields: dict[int, Field] = {5: emr.emr_application, 6: emr.emr_facility, 10: control_id, 18: emr.emr_charset}
    pid_fields = {
        1: "1",
        3: [patient["patient_id"], "", "", patient["issuer"]],
        5: _hl7_name(patient["name"]),
        7: patient["birth_date"],
        8: patient["sex"],
    }
    unordered = {
        "accession_number": content["accession_number"],
        "exam": ["", content["description"] or "Eye examination"],
    }
    segments = [inbox.new_header(["ORU", "R01", "ORU_R01"], msh_fields), segment("PID", pid_fields)]
    for number, order in enumerate(content["orders"] or [unordered], 1):
        numbers = {2: order["placer_number"], 3: order["filler_number"]} if content["orders"] else {}
        obr_fields = {
            1: str(number),
            4: order["exam"],
            7: content["taken_at"],
            18: order["accession_number"],
            # Some EMRs take a correction only if this is later than the original's.
            22: f"{timezone.localtime():%Y%m%d%H%M%S}",
            24: content["modality"],
            25: FINAL if status == FINAL else CORRECTED,
        }
        segments += [segment("ORC", {1: "RE", **numbers}), segment("OBR", obr_fields | numbers)]
        segments += _observations(content, status)
    return "".join(segments)


def _observations(content: Content, status: str) -> list[str]:
    """Return the OBX segments with the study's link, its UID and its number of documents.

    A withdrawal gets a note, and has no link, which could by then open someone else's record.
    """
    is_withdrawn = status == WRONG
    observations = [
        ("RP", ["LINK", "Link to the results", "L"], "" if is_withdrawn else links.launch_url(content["study_uid"])),
        ("ST", ["110180", "Study Instance UID", "DCM"], content["study_uid"]),
        ("NM", ["COUNT", "Number of documents", "L"], "0" if is_withdrawn else str(content["count"])),
    ]
    segments = [
        segment("OBX", {1: str(number), 2: value_type, 3: code, 5: value, 11: status})
        for number, (value_type, code, value) in enumerate(observations, 1)
    ]
    if is_withdrawn:
        segments.append(segment("NTE", {1: "1", 3: "This result is withdrawn. It was filed wrongly, or is deleted."}))
    return segments
