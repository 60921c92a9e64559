"""Messages that wait for a person, because they could make a record someone else's, and those that wait behind them."""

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

# Placer, filler and accession numbers.
_NUMBER_FIELDS = {"ORC": (2, 3), "OBR": (2, 3, 18), "IPC": (1,), "SCH": (1, 2)}
_MAX_NUMBERS = 2000


@dataclass(frozen=True)
class Subjects:
    """Whom and what a message is about."""

    people: list[Fields]
    sender: str
    numbers: list[str]

    @classmethod
    def of(cls, message: Group) -> "Subjects":
        header = message.first("MSH")
        numbers = {segment(field) for segment in message.segments for field in _NUMBER_FIELDS.get(segment.name, ())}
        listed = sorted(number[:200] for number in numbers - {"", NULL})[:_MAX_NUMBERS]
        return cls(patients.everyone_in(message), f"{header(3)}^{header(4)}"[:200], listed)

    def number_keys(self) -> list[str]:
        return [f"number {self.sender}^{number}" for number in self.numbers]

    def all_keys(self) -> set[str]:
        """Return the keys by which later messages find this one, since what it would create does not exist yet."""
        ids = {_id_key(person, issuer) for person in self.people for issuer in (person["issuer"], "*")}
        return ids | set(self.number_keys())


def _id_key(person: Fields, issuer: str) -> str:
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
    keys, known = subjects.number_keys(), []
    for person in subjects.people:
        if found := _patients_named(person):
            known += found
        else:
            keys += [_id_key(person, issuer) for issuer in ((person["issuer"], "") if person["issuer"] else ("*",))]
    if not subjects.people:
        numbered = Q(placer_number__in=subjects.numbers) | Q(filler_number__in=subjects.numbers)
        orders = Order.objects.filter(numbered, origin__contains=f"^{subjects.sender}^")
        known += Patient.objects.filter(pk__in=orders.values("study__patient"))
    for patient in known:
        for held in queue_of(patient).filter(is_waiting=False).defer("data"):
            # Behind a stranger's order, only what could be the stranger's waits.
            if held.is_update or any(not traits.compare(held.stated, one).differences for one in subjects.people):
                return held
    return HeldMessage.objects.filter(keys__key__in=keys).order_by("pk").first()


def _patients_named(person: Fields) -> list[Patient]:
    try:
        patient = identity.named_by(person)
    except AmbiguousPatient:
        return identity.sharing_id(person["patient_id"], person["issuer"])
    return [patient] if patient else []


def behind(earlier: HeldMessage, message: Group) -> Held:
    """Return the refusal of a message that waits for an earlier one."""
    location = message.first("PID").at(3) if message.first("PID") else message.segments[-1].at(0)
    reason = "Held behind an earlier message for this patient, until a person decides in the archive."
    stated = next(iter(patients.everyone_in(message)), {})
    return Held(location, reason, earlier.patient_key, stated, is_update=False, is_waiting=True)


def keep(held: Held, message: Group, logged: LoggedMessage) -> Refusal:
    """Keep the message, unless it is a resend of one that is kept. Return what the sender is to be told."""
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
    HeldKey.objects.bulk_create(HeldKey(message=kept, key=key) for key in Subjects.of(message).all_keys())
    return held


def is_out_of_date(first: HeldMessage, patient: Patient) -> bool:
    """Whether the record has changed since the message was held, so that the question may no longer arise."""
    return first.is_waiting or first.record != identity.values_of(patient)
