"""Finds or creates the study that a new order belongs to, and gives the order its identifiers."""

from forum.archive import identity
from forum.archive.errors import Taken
from forum.archive.indexing import Fields
from forum.archive.models import ExpectedStudy, Patient, StorageSettings, Study
from forum.imaging import uids
from worklist import prepared_sql
from worklist.models import Order

# Two orders that agree in all these fields are for the same exam.
_OF_EXAM = ("code", "description", "protocol_code", "step_description", "modality", "stations", "eye", "eye_text")


def check_accession(number: str, patient: Patient) -> None:
    """Raise `Taken` if another patient's order has this accession number.

    One patient's exams may share a number. Two patients' may not, since a number is enough to open a record.
    """
    if number and ExpectedStudy.objects.filter(accession_number=number).exclude(patient=patient).exists():
        raise Taken("accession_number", "Another patient's order has this accession number.")


def check_step_id(study: ExpectedStudy, step_id: str) -> None:
    """Raise `Taken` if one of the study's orders has this step ID."""
    if study.orders.filter(step_id=step_id).exists():
        raise Taken("step_id", "Another step of this study has this step ID.")


def assign(order: Order, patient: Patient, uid: str, accession: str, stated: Fields | None) -> bool:
    """Give an unsaved order its study and any missing IDs. Return whether the study has other orders."""
    check_accession(accession, patient)
    known = ExpectedStudy.objects.filter(uid=uid).first() if uid else None
    is_stored_for_another = bool(uid) and Study.objects.filter(uid=uid).exclude(patient=patient).exists()
    if is_stored_for_another or (known and known.patient_id != patient.pk):
        raise Taken("study_uid", "Another patient's order or study has this Study Instance UID.")
    order.study = known or _create_study(patient, uid, accession, stated)
    siblings = list(known.orders.all()) if known else []
    if known:
        _check_further_step(order, siblings, accession)
    order.requested_procedure_id = order.requested_procedure_id or f"RP{order.study.pk}"
    order.step_id = order.step_id or _new_step_id(order.study, siblings)
    return bool(siblings)


def _check_further_step(order: Order, siblings: list[Order], accession: str) -> None:
    """Raise `Taken` if an order cannot join its study's other orders.

    It must not have another accession number, repeat a step ID or, if it has no step ID, repeat an exam.
    """
    if accession and accession != order.study.accession_number:
        raise Taken("study_uid", "An order with another accession number has this Study Instance UID.")
    if order.step_id:
        check_step_id(order.study, order.step_id)
    elif any(_is_same_exam(order, sibling) for sibling in siblings):
        raise Taken("study_uid", "The study with this UID already has this exam.")


def _is_same_exam(order: Order, other: Order) -> bool:
    return all(getattr(order, field) == getattr(other, field) for field in _OF_EXAM)


def _create_study(patient: Patient, uid: str, accession: str, stated: Fields | None) -> ExpectedStudy:
    """Create the study that an order expects, with a new UID and accession number where none is given."""
    study = ExpectedStudy.objects.create(
        patient=patient,
        uid=uid or uids.generate(StorageSettings.load().uid_root),
        accession_number=accession,
        ordered_for=_ordered_for(patient, stated),
    )
    if not accession:
        study.accession_number = _new_accession_number(study)
        study.save(update_fields=["accession_number"])
    return study


def _new_accession_number(study: ExpectedStudy) -> str:
    """Return a free number such as FA0000012, or FA0000012-2 if an EMR or an instrument has used that one."""
    number = f"FA{study.pk:07}"
    attempt = 1
    while prepared_sql.is_accession_number_used(number):
        attempt += 1
        number = f"FA{study.pk:07}-{attempt}"
    return number


def _new_step_id(study: ExpectedStudy, siblings: list[Order]) -> str:
    """Return SP12 for a study's first step and SP12-2 for its second, skipping any ID that an EMR has given."""
    if not siblings:
        return f"SP{study.pk}"
    used = {sibling.step_id for sibling in siblings}
    number = len(siblings) + 1
    while f"SP{study.pk}-{number}" in used:
        number += 1
    return f"SP{study.pk}-{number}"


def _ordered_for(patient: Patient, stated: Fields | None) -> Fields | None:
    """Return how an order named its patient, or None if it gave no ID or agrees with the patient's record."""
    if not stated or not stated.get("patient_id"):
        return None
    named = {field: stated.get(field, "") for field in identity.IDENTIFYING}
    return None if identity.corresponds(patient, named) else named
