"""Applies a message whole or not at all, logs it, and words its acknowledgment."""

import logging
import secrets
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

from blake3 import blake3
from django.db import InterfaceError, OperationalError
from django.utils import timezone

from forum import prepared, proxies, writer
from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import corrections, identity, live_index
from forum.archive.models import Patient
from worklist.hl7 import appointments, charsets, holding, ordering, patients
from worklist.hl7.errors import Code, Held, Refusal
from worklist.hl7.message import Field, Group, Segment, parse, segment
from worklist.hl7.models import Hl7Settings, LoggedMessage, Outcome

logger = logging.getLogger(__name__)

APPLICATION = "FORUM_ARCHIVE"
# Enough for any MSH segment.
HEAD_SIZE = 4096

_HANDLERS: dict[str, Callable[[Group, Actor], str]] = {
    **{f"ADT^{event}": patients.admit for event in ("A01", "A04", "A05", "A08", "A28", "A31")},
    "ADT^A40": patients.merge,
    "ADT^A47": patients.change_id,
    **dict.fromkeys(("ORM^O01", "OMG^O19", "OMI^O23"), ordering.apply),
    **dict.fromkeys(("SIU^S12", "SIU^S13", "SIU^S14"), appointments.book),
    **dict.fromkeys(("SIU^S15", "SIU^S17", "SIU^S26"), appointments.cancel),
}
# Movements of visits and beds, of which we keep nothing.
_IGNORED = {f"ADT^A{n:02}" for n in (2, 3, 6, 7, *range(9, 18), 20, 21, 22, 25, 26, 27, 32, 33, 38, *range(52, 56))}
_WHOLE = ("MSH", 1, 0)


def text_of(data: bytes) -> tuple[str, str]:
    def charset_of(application: str) -> str:
        found = prepared.rows("SELECT charset FROM hl7_sender WHERE application = %s", application.replace("\0", ""))
        return found[0][0] if found else ""

    return charsets.decode(data, charset_of)


def receive(data: bytes, peer: str, problem: Refusal | None = None) -> bytes:
    """The acknowledgment. What it says has been committed."""
    codec = "utf-8"

    def take_if_live() -> tuple[LoggedMessage, Refusal | None, str]:
        live_index.check()
        return take(data, peer, problem)

    try:
        logged, problem, codec = writer.run(take_if_live)
    except Exception as error:
        logger.error("A message from %s could not be taken: %s", peer, type(error).__name__)
        problem = Refusal(Code.APPLICATION_INTERNAL_ERROR, _WHOLE, "The archive cannot take it now. Send it again.")
    else:
        if problem:
            logger.warning("Message %d from %s was refused. %s", logged.pk, peer, problem)
    return _acknowledgment(_header_of(data, codec), problem).encode(codec, "replace")


def take(
    data: bytes, peer: str, problem: Refusal | None = None, replay: bool = False
) -> tuple[LoggedMessage, Refusal | None, str]:
    """Apply and log a message, in the caller's transaction. Return its entry, any refusal, and its codec."""
    logged, codec = LoggedMessage(peer=peer, data=data, is_whole=not problem), "utf-8"
    try:
        if problem:
            raise problem
        text, codec = text_of(data)
        message = parse(text, codec)
        logged.patient_id = message.first("PID")(3).replace("\0", "")[:64]
        logged.digest = blake3(" ".join(text.split()).encode(errors="replace")).hexdigest(16)
        # Taken out here, it outlasts the rollback of a message that is then held.
        identity.lock()
        with corrections.locked():
            logged.outcome, logged.detail = _apply(message, logged.digest, peer, replay)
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
            return take(data, peer, replay=replay)
        problem = holding.keep(problem, message, logged)
    if problem:
        logged.outcome = Outcome.HELD if isinstance(problem, Held) else Outcome.REFUSED
        logged.detail = str(problem)
    logged.save()
    if logged.pk % 100 == 0:
        oldest = timezone.now() - timedelta(Hl7Settings.load().keep_days)
        LoggedMessage.objects.filter(pk__in=LoggedMessage.objects.filter(at__lt=oldest)[:1000]).delete()
    return logged, problem, codec


def replay_held(patient: Patient) -> list[LoggedMessage]:
    """Take each of the patient's held messages again, oldest first. One may be held anew. Call this under the lock."""
    waiting = list(holding.queue_of(patient))
    holding.queue_of(patient).delete()
    return [take(bytes(held.data), held.peer)[0] for held in waiting]


def _replayed_since_out_of_date(patient_key: int) -> bool:
    """Replay the patient's held messages if the record has been changed meanwhile, and return whether it has."""
    patient = identity.with_any_key(patient_key)
    first = holding.queue_of(patient).first() if patient else None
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
    if kind in _IGNORED:
        return Outcome.IGNORED, "The archive keeps nothing that this event changes."
    if kind not in _HANDLERS:
        is_known = header(9).upper() in ("ADT", "ORM", "OMG", "OMI", "SIU")
        code = Code.UNSUPPORTED_EVENT_CODE if is_known else Code.UNSUPPORTED_MESSAGE_TYPE
        raise header.refusal(code, 9, "The archive does not take this kind of message.")
    # A resend that comes late must not undo what later messages did.
    if not replay and prepared.rows(
        "SELECT 1 FROM hl7_loggedmessage WHERE digest = %s AND outcome = 'applied'", digest
    ):
        return Outcome.REPEATED, "The same message was applied before."
    if earlier := holding.ahead_of(message):
        raise holding.behind(earlier, message)
    # The peer of a message that is replayed from the log is a person, and no address.
    address = peer if proxies.parse_address(peer) else ""
    actor = Actor(header(3).replace("\0", "")[:60] or "EMR", Door.HL7, address)
    try:
        return Outcome.APPLIED, _HANDLERS[kind](message, actor)
    except appointments.Ignored:
        return Outcome.IGNORED, "By the rules, such an appointment needs no exam."


def _header_of(data: bytes, codec: str) -> Segment:
    """As much as can be read, also of a message that is refused."""
    with suppress(Refusal, IndexError):
        text = data[:HEAD_SIZE].decode(codec, "replace").lstrip("\ufeff\r\n\t ").replace("\0", "")
        return parse(text.splitlines()[0], codec).first("MSH")
    return parse("MSH|^~\\&", codec).first("MSH")


def new_header(kind: Field, fields: dict[int, Field]) -> str:
    now = f"{timezone.localtime():%Y%m%d%H%M%S%z}"
    return segment("MSH", {3: APPLICATION, 7: now, 9: kind, 10: secrets.token_hex(8), 11: "P", 12: "2.5.1"} | fields)


def _acknowledgment(header: Segment, problem: Refusal | None) -> str:
    turned: dict[int, Field] = {
        ours: [header(theirs, part) for part in (1, 2, 3)]
        for ours, theirs in ((3, 5), (4, 6), (5, 3), (6, 4), (11, 11), (12, 12), (18, 18))
        if header(theirs)
    }
    answer = new_header(["ACK", header(9, 2), "ACK"], turned)
    if not problem:
        return answer + segment("MSA", {1: "AA", 2: header(10)})
    location = [str(part or "") for part in problem.location]
    code, words = str(problem.code.value), problem.code.name.replace("_", " ").capitalize()
    # ERR-1 is for senders before version 2.5.
    error: dict[int, Field] = {1: [*location, code], 2: location, 3: [code, words, "HL70357"], 4: "E", 8: str(problem)}
    return (
        answer
        + segment("MSA", {1: problem.acknowledgment, 2: header(10), 3: str(problem)[:80]})
        + segment("ERR", error)
    )
