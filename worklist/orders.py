"""Places, changes, cancels and reinstates orders. The pages, the REST API and HL7 all come here."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import partial

from django.core.exceptions import ValidationError
from django.utils import timezone

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import signals
from forum.archive.errors import BadField, WrongState
from forum.archive.identity import corrections, validation
from forum.archive.indexing import Fields
from forum.archive.models import Patient, Study
from forum.imaging import values
from forum.nodes.models import Node, validate_ae_title, validate_modality
from worklist import prepared_sql, studies
from worklist.models import AutomaticOrder, Eye, Order, Procedure, State, today

MAX_STATIONS = 100
# The given fields that are stored on the order's study, each with its name there.
_OF_STUDY = {"study_uid": "uid", "accession_number": "accession_number"}
_UID = re.compile(r"[0-2](\.(0|[1-9][0-9]*))+")


def moment(start: datetime) -> Fields:
    """Return an order's `date` and `time` fields for this start. A time without a zone is taken as clinic time."""
    if not 1900 <= start.year < 2200:
        raise BadField("date", "The year must be from 1900 to 2199.")
    local = timezone.localtime(start) if start.tzinfo else start
    return {"date": f"{local:%Y%m%d}", "time": f"{local:%H%M%S}"}


def titles(nodes: Iterable[Node]) -> str:
    """Return the nodes' AE titles joined by backslashes, as `Order.stations` holds them."""
    return "\\".join(node.ae_title for node in nodes)


def from_catalogue(procedure: Procedure) -> Fields:
    """Return the fields that an order takes from a procedure in the catalogue."""
    return {
        "procedure": procedure,
        "description": procedure.name,
        "step_description": "",
        "protocol_code": "",
        "protocol_scheme": "",
        "stations": "\\".join(prepared_sql.stations_of(procedure.pk)),
        "code": procedure.code,
        "coding_scheme": procedure.coding_scheme,
        "coding_scheme_version": procedure.coding_scheme_version,
        "modality": procedure.modality,
    }


def _clean_stations(field: str, value: str) -> str:
    """Validate backslash-separated AE titles, and return them sorted and without repeats."""
    listed = sorted({validation.text(field, title, 16) for title in value.split("\\") if title.strip()})
    if len(listed) > MAX_STATIONS:
        raise BadField(field, f"It has more than {MAX_STATIONS} stations.")
    for title in listed:
        validate_ae_title(title)
    return "\\".join(listed)


def _clean_modality(field: str, value: str) -> str:
    if value:
        validate_modality(value)
    return value.upper()


def _clean_eye(field: str, value: str) -> str:
    if value and value.upper() not in Eye.values:
        raise BadField(field, "It must be R, L, B or empty.")
    return value.upper()


def _clean_uid(field: str, value: str) -> str:
    if value and not _UID.fullmatch(validation.text(field, value, 64)):
        raise BadField(field, "It is not a UID.")
    return value


# Each function takes a field's name and value, and returns the value to store.
_CHECKS: dict[str, Callable[[str, str], str]] = {
    **dict.fromkeys(("accession_number", "requested_procedure_id", "step_id"), partial(validation.text, limit=16)),
    **dict.fromkeys(("coding_scheme", "coding_scheme_version", "protocol_scheme"), partial(validation.text, limit=16)),
    **dict.fromkeys(("placer_number", "filler_number", "code", "protocol_code"), partial(validation.text, limit=200)),
    **dict.fromkeys(("requesting_physician", "referring_physician", "performing_physician"), validation.person_name),
    **dict.fromkeys(("description", "step_description", "comments", "eye_text"), validation.paragraphs),
    "stations": _clean_stations,
    "modality": _clean_modality,
    "eye": _clean_eye,
    "study_uid": _clean_uid,
}


def check(given: Fields) -> Fields:
    """Return an order's fields validated and normalised. Raise `BadField` for the first one that is not valid."""
    cleaned = {}
    for field, value in given.items():
        try:
            cleaned[field] = _CHECKS[field](field, value) if field in _CHECKS else value
        except ValidationError as error:
            raise BadField(field, error.messages[0]) from None
    return cleaned


def differences(order: Order, given: Fields) -> Fields:
    """Validate the given fields, and return those whose values differ from the order's.

    The identifiers that we generate ourselves cannot be emptied, so an empty value for one of them is ignored.
    """
    generated = {*_OF_STUDY, "requested_procedure_id", "step_id"}
    changed = {}
    for field, value in check(given).items():
        if field in generated and not value:
            continue
        present = getattr(order.study, _OF_STUDY[field]) if field in _OF_STUDY else getattr(order, field)
        if value != present:
            changed[field] = value
    return changed


def _record(actor: Actor, verb: str, order: Order) -> None:
    """Write to the audit trail what the actor did to the order, such as "Placed" or "Cancelled" it."""
    when = values.display_datetime(order.date + order.time)
    detail = f"{verb} order {order.study.accession_number}: {order.title}, {when}"
    audit.record(actor, Action.CHANGED, [order.study.patient_id], detail)


def place(patient: Patient, given: Fields, actor: Actor, origin: str = "", stated: Fields | None = None) -> Order:
    """Create an order for the patient, and return it.

    `given` holds fields of `Order`, and may also hold `study_uid` and `accession_number`. An order with an `origin`
    expires after its day. `stated` is how an EMR named the patient.
    """
    fields = moment(timezone.now()) | check(given)
    uid = fields.pop("study_uid", "")
    accession = fields.pop("accession_number", "")
    with corrections.locked():
        patient = corrections.current(patient)
        if not patient.patient_id or not patient.name:
            raise BadField("patient", "Instruments need the patient's name and ID. Enter them first.")
        order = Order(origin=origin, expires=bool(origin), **fields)
        is_further_step = studies.assign(order, patient, uid, accession, stated)
        is_study_stored = bool(uid) and Study.objects.filter(uid=uid).exists()
        if is_study_stored and not is_further_step:
            order.state = State.COMPLETED
            order.results_at = timezone.now()
        order.save()
        _record(actor, "Placed", order)
        if is_study_stored:
            # The EMR may have been told of the study without this order.
            signals.corrected.send(Patient, patient_keys=[patient.pk], change=signals.Change(actor))
    return order


def _current(order: Order) -> Order:
    """Read the order from the database again, with its study and patient."""
    return Order.objects.select_related("study__patient").get(pk=order.pk)


def change(order: Order, given: Fields, actor: Actor) -> Order:
    """Change an order. A discontinued one goes back on the worklist, and one that is on hold stays so."""
    with corrections.locked():
        order = _current(order)
        changes = differences(order, given)
        if not changes and order.state != State.DISCONTINUED:
            return order
        if not order.is_changeable:
            raise WrongState(f"The order can no longer be changed: {order.why_closed}.")
        if "study_uid" in changes:
            raise BadField("study_uid", "An order's Study Instance UID cannot change.")
        accession = changes.pop("accession_number", "")
        if accession:
            studies.check_accession(accession, order.patient)
            order.study.accession_number = accession
            order.study.save(update_fields=["accession_number"])
        if "step_id" in changes:
            studies.check_step_id(order.study, changes["step_id"])
        if changes.get("eye"):
            # A new eye replaces the EMR's earlier words for it, unless they are given again.
            changes.setdefault("eye_text", given.get("eye_text", ""))
        if order.state == State.DISCONTINUED:
            order.state = State.SCHEDULED
        for field, value in changes.items():
            setattr(order, field, value)
        order.save()
        _record(actor, "Changed", order)
    return order


def cancel(order: Order, actor: Actor) -> Order:
    """Cancel an order, unless it has been cancelled before. Raise `WrongState` if it is too late for that."""
    with corrections.locked():
        order = _current(order)
        if order.state != State.CANCELLED and not order.was_cancelled:
            if not order.is_cancellable:
                raise WrongState(f"The order can no longer be cancelled: {order.why_closed}.")
            order.was_on_hold = order.state == State.ON_HOLD
            order.state = State.CANCELLED
            order.save()
            _record(actor, "Cancelled", order)
    return order


def reinstate(order: Order, given: Fields, actor: Actor) -> Order:
    """Put a cancelled order back on the worklist, with the given changes. One that is open only gets the changes.

    It keeps its accession number and Study Instance UID. Raise `WrongState` if the exam is done or has been ordered
    anew, and `BadField` if it would be expired.
    """
    with corrections.locked():
        order = _current(order)
        if not order.is_reinstatable:
            if not order.is_cancellable:
                raise WrongState(f"The order cannot be reinstated: {order.why_closed}.")
            return change(order, given, actor)
        successor = _successor(order)
        if successor:
            when = values.display_date(successor.date)
            raise WrongState(f"The EMR has ordered {order.title} anew, for {when}. Move that order instead.")
        if order.expires and given.get("date", order.date) < today():
            raise BadField("date", "This order leaves the worklist when its day is over. Give today or a later day.")
        order.state = State.ON_HOLD if order.was_on_hold else State.SCHEDULED
        order.was_on_hold = False
        order.save()
        _record(actor, "Reinstated", order)
        order = change(order, given, actor)
        if order.state == State.SCHEDULED and order.performed_steps.filter(state=State.IN_PROGRESS).exists():
            order.state = State.IN_PROGRESS
            order.save()
    return order


def _successor(order: Order) -> Order | None:
    """Return the order that an EMR has placed in a cancelled one's stead: the same exam under the same number."""
    number_field = "placer_number" if order.placer_number else "filler_number"
    number = getattr(order, number_field)
    if not number:
        return None
    later = Order.objects.filter(origin=order.origin, pk__gt=order.pk, **{number_field: number})
    for other in later.exclude(state=State.CANCELLED):
        if other.is_same_exam(order) and other.eye == order.eye:
            return other
    return None


def place_automatic(patient: Patient, event: str, actor: Actor, stated: Fields | None = None) -> list[Order]:
    """Place the orders that the rules for this event call for, and return them.

    A patient gets a procedure on the same stations only once a day, however often the event comes.
    """
    placed = []
    with corrections.locked():
        for rule in AutomaticOrder.objects.filter(event=event, enabled=True).select_related("procedure"):
            given = from_catalogue(rule.procedure)
            given = check(given | {"stations": titles(rule.stations.all()) or given["stations"]})
            same = Order.objects.filter(study__patient=patient, date=today(), procedure=rule.procedure)
            if not same.filter(stations=given["stations"]).exclude(state=State.CANCELLED).exists():
                placed.append(place(patient, given, actor, "automatic", stated))
    return placed
