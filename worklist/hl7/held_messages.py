"""Keeps the messages that staff must decide on, and makes later messages about the same patient wait behind them.

A message is held if it could make a record someone else's.
"""

from dataclasses import dataclass

from django.db.models import Q, QuerySet

from forum.archive import identity
from forum.archive.errors import AmbiguousPatient
from forum.archive.identity import traits
from forum.archive.indexing import Fields
from forum.archive.models import Patient
from worklist import prepared_sql
from worklist.hl7 import patients
from worklist.hl7.errors import Code, Held, Refusal
from worklist.hl7.message import NULL, Group
from worklist.hl7.models import HeldKey, HeldMessage, LoggedMessage
from worklist.models import Order

MAX_FOR_A_PATIENT = 500

# The fields that hold placer, filler and accession numbers.
_NUMBER_FIELDS = {"ORC": (2, 3), "OBR": (2, 3, 18), "IPC": (1,), "SCH": (1, 2)}
_MAX_NUMBERS = 2000


@dataclass(frozen=True)
class Subjects:
    """The patients and the order numbers that a message is about, and the sender whose numbers they are."""

    people: list[Fields]
    sender: str
    numbers: list[str]

    @classmethod
    def of(cls, message: Group) -> "Subjects":
        """Read the subjects from a message."""
        header = message.first("MSH")
        numbers = set()
        for segment in message.segments:
            for field in _NUMBER_FIELDS.get(segment.name, ()):
                numbers.add(segment(field))
        listed = sorted(number[:200] for number in numbers - {"", NULL})[:_MAX_NUMBERS]
        return cls(people=patients.everyone_in(message), sender=f"{header(3)}^{header(4)}"[:200], numbers=listed)

    def number_keys(self) -> list[str]:
        """Return the `HeldKey` text for each order number."""
        return [f"number {self.sender}^{number}" for number in self.numbers]

    def all_keys(self) -> set[str]:
        """Return the `HeldKey` texts for all patient IDs and order numbers.

        Later messages find a held one by these, since the records that it would create do not exist yet.
        """
        ids = {_held_key_for_id(person, issuer) for person in self.people for issuer in (person["issuer"], "*")}
        return ids | set(self.number_keys())


def _held_key_for_id(person: Fields, issuer: str) -> str:
    """Return the `HeldKey` text for a patient ID. The issuer `*` stands for any."""
    return f"patient {person['patient_id']}\\{issuer}"


def queue_of(patient: Patient) -> QuerySet[HeldMessage]:
    """Return the patient's held messages, oldest first, with those of the records that were merged into this one."""
    merged = patient.former_identities.values("former_key")
    return HeldMessage.objects.filter(Q(patient_key=patient.pk) | Q(patient_key__in=merged)).order_by("pk")


def ahead_of(message: Group) -> HeldMessage | None:
    """Return a held message that this one must not overtake, if there is one."""
    if not prepared_sql.is_any_message_held():
        return None
    subjects = Subjects.of(message)
    held_keys = subjects.number_keys()
    known_patients: list[Patient] = []
    for person in subjects.people:
        named = _patients_named(person)
        if named:
            known_patients += named
        else:
            # An ID with an issuer also matches one without, and an ID without one matches any.
            issuers = [person["issuer"], ""] if person["issuer"] else ["*"]
            held_keys += [_held_key_for_id(person, issuer) for issuer in issuers]
    if not subjects.people:
        known_patients += _patients_with_orders(subjects)
    for patient in known_patients:
        for held in queue_of(patient).filter(is_waiting=False).defer("data"):
            if _must_wait_for(held, subjects):
                return held
    return HeldMessage.objects.filter(keys__key__in=held_keys).order_by("pk").first()


def _must_wait_for(held: HeldMessage, subjects: Subjects) -> bool:
    """Return whether a patient's held message stops a later one about these subjects.

    An update stops all. Behind a stranger's order, only what could be the stranger's waits.
    """
    return held.is_update or any(not traits.compare(held.stated, person).differences for person in subjects.people)


def _patients_with_orders(subjects: Subjects) -> QuerySet[Patient]:
    """Return the patients who have an order from this sender with one of these numbers."""
    numbered = Q(placer_number__in=subjects.numbers) | Q(filler_number__in=subjects.numbers)
    orders = Order.objects.filter(numbered, origin__contains=f"^{subjects.sender}^")
    return Patient.objects.filter(pk__in=orders.values("study__patient"))


def _patients_named(person: Fields) -> list[Patient]:
    """Return the record that a person's ID leads to, or all that share the ID if it is ambiguous."""
    try:
        patient = identity.named_by(person)
    except AmbiguousPatient:
        return identity.sharing_id(person["patient_id"], person["issuer"])
    return [patient] if patient else []


def behind(earlier: HeldMessage, message: Group) -> Held:
    """Return the `Held` to raise for a message that must wait behind an earlier one."""
    location = message.first("PID").at(3) if message.first("PID") else message.segments[-1].at(0)
    reason = "Held behind an earlier message for this patient, until a person decides in the archive."
    stated = next(iter(patients.everyone_in(message)), {})
    return Held(location, reason, earlier.patient_key, stated, is_update=False, is_waiting=True)


def keep(held: Held, message: Group, logged: LoggedMessage) -> Refusal:
    """Store a held message, unless it is a resend of a stored one. Return the refusal that the sender is to get.

    That is `held` itself, unless the patient's queue is full and the message must be sent again.
    """
    if HeldMessage.objects.filter(digest=logged.digest).exists():
        return held
    patient = identity.with_any_key(held.patient_key)
    assert patient
    if queue_of(patient).count() >= MAX_FOR_A_PATIENT:
        reason = f"{MAX_FOR_A_PATIENT} messages wait for this patient. Send it again once a person has decided."
        return Refusal(Code.APPLICATION_RECORD_LOCKED, held.location, reason)
    kept = HeldMessage.objects.create(
        patient_key=patient.pk,
        record=identity.values_of(patient),
        stated={field: value for field, value in held.stated.items() if field in identity.IDENTIFYING and value},
        is_update=held.is_update,
        is_waiting=held.is_waiting,
        sender=message.first("MSH")(3)[:200],
        kind=logged.kind,
        control_id=logged.control_id,
        peer=logged.peer,
        data=logged.data,
        digest=logged.digest,
    )
    held_keys = Subjects.of(message).all_keys()
    HeldKey.objects.bulk_create(HeldKey(message=kept, key=held_key) for held_key in held_keys)
    return held


def is_out_of_date(first: HeldMessage, patient: Patient) -> bool:
    """Return whether the first message in a patient's queue should be tried again, rather than decided on.

    That is so if it only waited behind another, or if the record has changed since it was held.
    """
    return first.is_waiting or first.record != identity.values_of(patient)
