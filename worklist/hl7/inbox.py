"""Applies a message whole or not at all, logs it, and answers it."""

import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

from blake3 import blake3
from django.db import InterfaceError, OperationalError
from django.utils import timezone

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import identity
from forum.archive.identity import corrections
from forum.archive.models import Patient
from forum.archive.storage import live_index
from forum.db import writer
from forum.server import proxies
from worklist import prepared_sql
from worklist.hl7 import acknowledgments, appointments, charsets, held_messages, order_messages, patients
from worklist.hl7.acknowledgments import APPLICATION as APPLICATION
from worklist.hl7.acknowledgments import Warnings
from worklist.hl7.acknowledgments import new_header as new_header
from worklist.hl7.datatypes import BrokenText
from worklist.hl7.errors import Code, Held, Location, Refusal, located
from worklist.hl7.message import Group, Segment, parse
from worklist.hl7.models import Hl7Settings, LoggedMessage, Outcome, Sender

logger = logging.getLogger(__name__)

# Enough for any MSH segment.
HEAD_SIZE = 4096
MAX_WARNINGS = 20
# In the log, this starts each line that holds a warning.
WARNING = "Warning: "

_HANDLERS: dict[str, Callable[[Group, Actor], str]] = {
    **{f"ADT^{event}": patients.admit for event in ("A01", "A04", "A05", "A08", "A28", "A31")},
    **{f"ADT^{event}": patients.merge for event in ("A18", "A30", "A34", "A36", "A39", "A40")},
    **dict.fromkeys(("ADT^A46", "ADT^A47"), patients.change_id),
    **dict.fromkeys(("ORM^O01", "OMG^O19", "OMI^O23"), order_messages.apply),
    **dict.fromkeys(("SIU^S12", "SIU^S13", "SIU^S14"), appointments.book),
    **{f"SIU^{event}": appointments.book for event in appointments.ADDING_EVENTS + appointments.DROPPING_EVENTS},
    **dict.fromkeys(("SIU^S15", "SIU^S16", "SIU^S17", "SIU^S26"), appointments.cancel),
}
# We keep nothing of visits and beds, or of accounts and allergies.
_OF_VISITS = (2, 3, 6, 7, *range(9, 18), 20, 21, 22, 25, 26, 27, 32, 33, 38, 42, *range(50, 56))
_IGNORED = {f"ADT^A{n:02}" for n in (*_OF_VISITS, 35, 41, 49, 60)}
_WHOLE = ("MSH", 1, 0)


class _Taken(NamedTuple):
    logged: LoggedMessage
    problem: Refusal | None
    codec: str
    warnings: Warnings


def text_of(data: bytes) -> tuple[str, str]:
    def charset_of(application: str) -> str:
        return prepared_sql.charset_of_sender(application.replace("\0", ""))

    return charsets.decode(data, charset_of)


def receive(data: bytes, peer: str, problem: Refusal | None = None) -> bytes:
    """Take a message, and return its last acknowledgment, if it gets any."""
    return b"".join(answer(data, peer, problem)[-1:])


def answer(data: bytes, peer: str, problem: Refusal | None = None) -> list[bytes]:
    """Take a message, and return its acknowledgments. What they say has been committed."""

    def take_if_live() -> tuple[_Taken, bool]:
        live_index.check()
        taken = _take(data, peer, problem)
        return taken, _wants_enhanced_mode(_header_of(data, taken.codec))

    try:
        (logged, problem, codec, warnings), is_enhanced = writer.run(take_if_live)
    except Exception as error:
        logger.error("A message from %s could not be taken: %s", peer, type(error).__name__)
        problem = Refusal(Code.APPLICATION_INTERNAL_ERROR, _WHOLE, "The archive cannot take it now. Send it again.")
        codec, warnings, is_enhanced = "utf-8", (), False
    else:
        if problem:
            logger.warning("Message %d from %s was refused. %s", logged.pk, peer, problem)
    texts = acknowledgments.answers(_header_of(data, codec), problem, warnings, is_enhanced)
    return [text.encode(codec, "replace") for text in texts]


def _wants_enhanced_mode(header: Segment) -> bool:
    if not header(15) and not header(16):
        return False
    return Sender.objects.filter(application=header(3), uses_enhanced_mode=True).exists()


def take(
    data: bytes, peer: str, problem: Refusal | None = None, replay: bool = False
) -> tuple[LoggedMessage, Refusal | None, str]:
    """Apply and log a message, in the caller's transaction. Return its entry, any refusal, and its codec."""
    return _take(data, peer, problem, replay)[:3]


def _take(data: bytes, peer: str, problem: Refusal | None = None, replay: bool = False) -> _Taken:
    logged, codec = LoggedMessage(peer=peer, data=data, is_whole=not problem), "utf-8"
    warnings: Warnings = ()
    try:
        if problem:
            raise problem
        text, codec = text_of(data)
        message = parse(text, codec)
        logged.patient_id = _patient_id(message)[:64]
        logged.digest = blake3(" ".join(text.split()).encode(errors="replace")).hexdigest(16)
        # Taken out here, it outlasts the rollback of a message that is then held.
        identity.lock()
        with corrections.locked():
            logged.outcome, logged.detail = _apply(message, logged.digest, peer, replay)
        if logged.outcome == Outcome.APPLIED:
            warnings = _warnings_of(message)
            logged.detail += "".join(f"\n{WARNING}{located(*warning)}" for warning in warnings)
    except BrokenText as refusal:
        problem = refusal
        # If no other character outside ASCII could be read, the sender has named the wrong character set.
        if message.first("MSH")(18) and text.replace(charsets.BROKEN, "").isascii():
            problem = Refusal(Code.DATA_TYPE_ERROR, ("MSH", 1, 18), f"The message is not in {codec}. {refusal}")
    except (InterfaceError, OperationalError):
        raise
    except Refusal as refusal:
        problem = refusal
    except Exception:
        logger.exception("A message from %s failed unexpectedly.", peer)
        problem = Refusal(
            Code.APPLICATION_INTERNAL_ERROR, _WHOLE, "An unexpected error. The archive's log has details."
        )
    header = _header_of(data, codec)
    logged.kind, logged.control_id = (text.replace("\0", "")[:200] for text in (_kind(header), header(10)))
    if isinstance(problem, Held):
        if problem.is_waiting and _replayed_since_out_of_date(problem.patient_key):
            return _take(data, peer, replay=replay)
        problem = held_messages.keep(problem, message, logged)
    if problem:
        logged.outcome = Outcome.HELD if isinstance(problem, Held) else Outcome.REFUSED
        logged.detail = str(problem)
    logged.save()
    if logged.pk % 100 == 0:
        oldest = timezone.now() - timedelta(Hl7Settings.load().keep_days)
        LoggedMessage.objects.filter(pk__in=LoggedMessage.objects.filter(at__lt=oldest)[:1000]).delete()
    return _Taken(logged, problem, codec, warnings)


def _patient_id(message: Group) -> str:
    """Return the ID by which the log finds a message: of several, the one that the archive knows."""
    pid = message.first("PID")
    if message.syntax.repeat in pid.raw(3):
        with suppress(Refusal):
            return str(patients.read(message).values["patient_id"])
    return pid(3) or pid(2)


def _warnings_of(message: Group) -> Warnings:
    """Return the first warnings. One that recurs in a later segment of the same name is given once."""
    distinct: dict[str, tuple[Location, str]] = {}
    for warning in message.warnings():
        distinct.setdefault(located(*warning), warning)
    found = list(distinct.values())
    if len(found) > MAX_WARNINGS:
        found[MAX_WARNINGS:] = [(_WHOLE, f"There are {len(found) - MAX_WARNINGS:,} more warnings.")]
    return found


def replay_held(patient: Patient) -> list[LoggedMessage]:
    """Take each of the patient's held messages again, oldest first. One may be held anew. Call this under the lock."""
    waiting = list(held_messages.queue_of(patient))
    held_messages.queue_of(patient).delete()
    return [take(bytes(held.data), held.peer)[0] for held in waiting]


def _replayed_since_out_of_date(patient_key: int) -> bool:
    """Replay the patient's held messages if the record has been changed meanwhile, and return whether it has."""
    patient = identity.with_any_key(patient_key)
    first = held_messages.queue_of(patient).first() if patient else None
    if not patient or not first or first.record == identity.values_of(patient):
        return False
    replay_held(patient)
    return True


def _kind(header: Segment, event: str = "") -> str:
    return f"{header(9)}^{header(9, 2) or event}".upper().strip("^")


def _apply(message: Group, digest: str, peer: str, replay: bool) -> tuple[Outcome, str]:
    header = message.first("MSH")
    kind = _kind(header, message.first("EVN")(1) or ("O01" if header(9).upper() == "ORM" else ""))
    if not header(12).startswith("2") and header(12):
        raise header.refusal(Code.UNSUPPORTED_VERSION_ID, 12, "Only version 2 is supported.")
    if header(9).upper() == "ACK":
        return Outcome.IGNORED, "An acknowledgment needs no answer."
    if kind in _IGNORED:
        return Outcome.IGNORED, "The archive keeps nothing that this event changes."
    if kind not in _HANDLERS:
        is_known = header(9).upper() in ("ADT", "ORM", "OMG", "OMI", "SIU")
        code = Code.UNSUPPORTED_EVENT_CODE if is_known else Code.UNSUPPORTED_MESSAGE_TYPE
        raise header.refusal(code, 9, "The archive does not take this kind of message.")
    # A resend that comes late must not undo what later messages did.
    if not replay and prepared_sql.was_applied(digest):
        return Outcome.REPEATED, "The same message was applied before."
    if earlier := held_messages.ahead_of(message):
        raise held_messages.behind(earlier, message)
    # The peer of a message that is replayed from the log is a person, and no address.
    address = peer if proxies.parse_address(peer) else ""
    actor = Actor(header(3).replace("\0", "")[:60] or "EMR", Door.HL7, address)
    try:
        return Outcome.APPLIED, _HANDLERS[kind](message, actor)
    except appointments.Ignored as reason:
        return Outcome.IGNORED, str(reason) or "By the rules, such an appointment needs no exam."


def _header_of(data: bytes, codec: str) -> Segment:
    """As much as can be read, also of a message that is refused."""
    with suppress(Refusal, IndexError):
        text = data[:HEAD_SIZE].decode(codec, "replace").lstrip("\ufeff\r\n\t ").replace("\0", "")
        return parse(text.splitlines()[0], codec).first("MSH")
    return parse("MSH|^~\\&", codec).first("MSH")
