"""Receives a message: applies it whole or not at all, logs it, and builds its acknowledgments."""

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
from forum.db.keys import PrimaryKey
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
# The ADT events that are ignored: we keep nothing of visits and beds, or of accounts and allergies.
_OF_VISITS = (2, 3, 6, 7, *range(9, 18), 20, 21, 22, 25, 26, 27, 32, 33, 38, 42, *range(50, 56))
_OF_ACCOUNTS_AND_ALLERGIES = (35, 41, 49, 60)
_IGNORED = {f"ADT^A{number:02}" for number in _OF_VISITS + _OF_ACCOUNTS_AND_ALLERGIES}
_WHOLE_MESSAGE = ("MSH", 1, 0)
# Once in this many messages, a batch of expired entries is deleted from the log.
_PRUNE_EVERY = 100
_PRUNE_BATCH = 1000


class _Taken(NamedTuple):
    """What came of a message: its log entry, and what its acknowledgments need."""

    logged: LoggedMessage
    problem: Refusal | None
    codec: str
    warnings: Warnings


def text_of(data: bytes) -> tuple[str, str]:
    """Decode a message, with its sender's character set as the fallback. Return the text and its codec."""

    def charset_of(application: str) -> str:
        return prepared_sql.charset_of_sender(application.replace("\0", ""))

    return charsets.decode(data, charset_of)


def receive(data: bytes, peer: str, problem: Refusal | None = None) -> bytes:
    """Apply and log a message as `answer` does. Return only its last acknowledgment, or no bytes if it gets none."""
    answers = answer(data, peer, problem)
    return answers[-1] if answers else b""


def answer(data: bytes, peer: str, problem: Refusal | None = None) -> list[bytes]:
    """Apply and log a message, commit, and then return its acknowledgments.

    Pass a `problem` for a message that did not arrive whole. It is then only logged and refused.
    """

    def take_if_live() -> tuple[_Taken, bool]:
        live_index.check()
        taken = _take(data, peer, problem)
        return taken, _wants_enhanced_mode(_header_of(data, taken.codec))

    try:
        (logged, problem, codec, warnings), is_enhanced = writer.run(take_if_live)
    except Exception as error:
        logger.error("A message from %s could not be taken: %s", peer, type(error).__name__)
        problem = Refusal(
            Code.APPLICATION_INTERNAL_ERROR, _WHOLE_MESSAGE, "The archive cannot take it now. Send it again."
        )
        codec = "utf-8"
        warnings = ()
        is_enhanced = False
    else:
        if problem:
            logger.warning("Message %d from %s was refused. %s", logged.pk, peer, problem)
    texts = acknowledgments.answers(_header_of(data, codec), problem, warnings, is_enhanced)
    return [text.encode(codec, "replace") for text in texts]


def _wants_enhanced_mode(header: Segment) -> bool:
    """Return whether the message asks for enhanced acknowledgments, and its sender is set up to get them."""
    if not header(15) and not header(16):
        return False
    return Sender.objects.filter(application=header(3), uses_enhanced_mode=True).exists()


def take(
    data: bytes, peer: str, problem: Refusal | None = None, replay: bool = False
) -> tuple[LoggedMessage, Refusal | None, str]:
    """Apply and log a message, in the caller's transaction. Return its log entry, any refusal, and its codec.

    With `replay`, it is applied even if the same message has been applied before.
    """
    taken = _take(data, peer, problem, replay)
    return taken.logged, taken.problem, taken.codec


def _take(data: bytes, peer: str, problem: Refusal | None = None, replay: bool = False) -> _Taken:
    """Decode, parse and apply a message, keep it if it is held, and log the outcome.

    Any error becomes a refusal, except a failure of the database connection, which is raised.
    """
    logged = LoggedMessage(peer=peer, data=data, is_whole=not problem)
    codec = "utf-8"
    warnings: Warnings = ()
    try:
        if problem:
            raise problem
        text, codec = text_of(data)
        message = parse(text, codec)
        logged.patient_id = _patient_id(message)[:64]
        logged.digest = _digest_of(text)
        # The lock is taken outside the savepoint, so that it outlasts the rollback of a message that is then held.
        identity.lock()
        with corrections.locked():
            logged.outcome, logged.detail = _apply(message, logged.digest, peer, replay)
        if logged.outcome == Outcome.APPLIED:
            warnings = _warnings_of(message)
            logged.detail += "".join(f"\n{WARNING}{located(*warning)}" for warning in warnings)
    except BrokenText as refusal:
        problem = _refusal_of_broken_text(refusal, message, text, codec)
    except (InterfaceError, OperationalError):
        raise
    except Refusal as refusal:
        problem = refusal
    except Exception:
        logger.exception("A message from %s failed unexpectedly.", peer)
        problem = Refusal(
            Code.APPLICATION_INTERNAL_ERROR, _WHOLE_MESSAGE, "An unexpected error. The archive's log has details."
        )
    header = _header_of(data, codec)
    logged.kind = _kind(header).replace("\0", "")[:200]
    logged.control_id = header(10).replace("\0", "")[:200]
    if isinstance(problem, Held):
        if problem.is_waiting and _replay_if_record_changed(problem.patient_key):
            return _take(data, peer, replay=replay)
        problem = held_messages.keep(problem, message, logged)
    if problem:
        logged.outcome = Outcome.HELD if isinstance(problem, Held) else Outcome.REFUSED
        logged.detail = str(problem)
    logged.save()
    if logged.pk % _PRUNE_EVERY == 0:
        _prune_log()
    return _Taken(logged, problem, codec, warnings)


def _digest_of(text: str) -> str:
    """Return the hash by which a resend is recognised, whatever its line ends and spacing."""
    return blake3(" ".join(text.split()).encode(errors="replace")).hexdigest(16)


def _refusal_of_broken_text(refusal: BrokenText, message: Group, text: str, codec: str) -> Refusal:
    """Return the refusal, or one that blames MSH-18 if the sender has evidently named the wrong character set.

    That is so if no character outside ASCII could be read at all.
    """
    if message.first("MSH")(18) and text.replace(charsets.BROKEN, "").isascii():
        return Refusal(Code.DATA_TYPE_ERROR, ("MSH", 1, 18), f"The message is not in {codec}. {refusal}")
    return refusal


def _prune_log() -> None:
    """Delete one batch of the log entries that are older than the settings keep."""
    oldest = timezone.now() - timedelta(days=Hl7Settings.load().keep_days)
    expired = LoggedMessage.objects.filter(at__lt=oldest)[:_PRUNE_BATCH]
    LoggedMessage.objects.filter(pk__in=expired).delete()


def _patient_id(message: Group) -> str:
    """Return the patient ID to log a message under. Of several, it is the one that the archive knows."""
    pid = message.first("PID")
    if message.syntax.repeat in pid.raw(3):
        with suppress(Refusal):
            return str(patients.read(message).values["patient_id"])
    return pid(3) or pid(2)


def _warnings_of(message: Group) -> Warnings:
    """Return a message's warnings, up to `MAX_WARNINGS`. One that recurs in segments of the same name is given once."""
    distinct: dict[str, tuple[Location, str]] = {}
    for warning in message.warnings():
        distinct.setdefault(located(*warning), warning)
    warnings = list(distinct.values())
    if len(warnings) > MAX_WARNINGS:
        warnings[MAX_WARNINGS:] = [(_WHOLE_MESSAGE, f"There are {len(warnings) - MAX_WARNINGS:,} more warnings.")]
    return warnings


def replay_held(patient: Patient) -> list[LoggedMessage]:
    """Try to apply each of the patient's held messages again, oldest first, and return their new log entries.

    A message may be held anew. Call this under the identity lock.
    """
    waiting = list(held_messages.queue_of(patient))
    held_messages.queue_of(patient).delete()
    entries = []
    for held in waiting:
        logged, _, _ = take(bytes(held.data), held.peer)
        entries.append(logged)
    return entries


def _replay_if_record_changed(patient_key: PrimaryKey) -> bool:
    """Replay the patient's held messages if the record has changed since the first was held. Return whether it has."""
    patient = identity.with_any_key(patient_key)
    if not patient:
        return False
    first = held_messages.queue_of(patient).first()
    if not first or first.record == identity.values_of(patient):
        return False
    replay_held(patient)
    return True


def _kind(header: Segment, default_event: str = "") -> str:
    """Return the message's type and event from MSH-9, as in `ADT^A08`."""
    return f"{header(9)}^{header(9, 2) or default_event}".upper().strip("^")


def _apply(message: Group, digest: str, peer: str, replay: bool) -> tuple[Outcome, str]:
    """Pass a message to the handler for its kind, and return the outcome and a sentence for the log.

    A message that is ignored, repeated, unsupported or must wait behind a held one reaches no handler.
    """
    header = message.first("MSH")
    # Where MSH-9 has no event, EVN-1 may name it. An ORM has only one.
    default_event = message.first("EVN")(1)
    if not default_event and header(9).upper() == "ORM":
        default_event = "O01"
    kind = _kind(header, default_event)
    version = header(12)
    if version and not version.startswith("2"):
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
    earlier = held_messages.ahead_of(message)
    if earlier:
        raise held_messages.behind(earlier, message)
    # The peer of a message that is replayed from the log is a person, and no address.
    address = peer if proxies.parse_address(peer) else ""
    actor = Actor(header(3).replace("\0", "")[:60] or "EMR", Door.HL7, address)
    try:
        return Outcome.APPLIED, _HANDLERS[kind](message, actor)
    except appointments.Ignored as reason:
        return Outcome.IGNORED, str(reason) or "By the rules, such an appointment needs no exam."


def _header_of(data: bytes, codec: str) -> Segment:
    """Return the MSH segment, even of a message that is refused. If it cannot be read, return one with empty fields."""
    with suppress(Refusal, IndexError):
        text = data[:HEAD_SIZE].decode(codec, "replace").lstrip("\ufeff\r\n\t ").replace("\0", "")
        return parse(text.splitlines()[0], codec).first("MSH")
    return parse("MSH|^~\\&", codec).first("MSH")
