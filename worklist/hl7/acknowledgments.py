"""Builds the acknowledgments (ACK) of a message, in original and in enhanced mode (HL7 chapter 2.9)."""

import secrets
from collections.abc import Sequence

from django.utils import timezone

from worklist.hl7.errors import Code, Location, Refusal, located
from worklist.hl7.message import NULL, Field, Segment, segment

APPLICATION = "FORUM_ARCHIVE"

Warnings = Sequence[tuple[Location, str]]

# In enhanced mode these get a commit reject (CR), and other errors a commit error (CE).
_REJECTIONS = (Code.UNSUPPORTED_MESSAGE_TYPE, Code.UNSUPPORTED_EVENT_CODE, Code.UNSUPPORTED_VERSION_ID)
# These versions have one ERR segment at most, and it cannot say that it is only a warning.
_WITHOUT_SEVERITY = ("2.0", "2.1", "2.2", "2.3", "2.4")
# Each MSH field of an answer, with the field of the message that it repeats. Sender and receiver change places, and
# the processing ID, the version and the character set stay.
_ECHOED_FIELDS = {3: 5, 4: 6, 5: 3, 6: 4, 11: 11, 12: 12, 18: 18}
# HL7's limit for MSA-3.
_MAX_SUMMARY = 80


def new_header(kind: Field, fields: dict[int, Field]) -> str:
    """Return the MSH segment for a message of this kind that we send. The `fields` override the defaults."""
    now = f"{timezone.localtime():%Y%m%d%H%M%S%z}"
    return segment("MSH", {3: APPLICATION, 7: now, 9: kind, 10: secrets.token_hex(8), 11: "P", 12: "2.5.1"} | fields)


def answers(header: Segment, problem: Refusal | None, warnings: Warnings, may_be_enhanced: bool) -> list[str]:
    """Return the acknowledgments of the message with this header, in the order in which they are sent."""
    # Two systems that acknowledged acknowledgments would never stop.
    if header(9).upper() == "ACK":
        return []
    code = problem.acknowledgment if problem else "AA"
    on_commit, on_application = (header(field).upper().replace(NULL, "") for field in (15, 16))
    if not may_be_enhanced or not (on_commit or on_application):
        return [_ack(header, code, problem, warnings)]
    wants_result = _is_wanted(on_application, is_success=not problem)
    texts = []
    # A refusal that no application acknowledgment will report must not hide behind a CA.
    if problem and (code == "AR" or not wants_result):
        if _is_wanted(on_commit, is_success=False):
            commit_code = "CR" if problem.code in _REJECTIONS else "CE"
            return [_ack(header, commit_code, problem, (), is_enhanced=True)]
    elif _is_wanted(on_commit, is_success=True):
        texts.append(_ack(header, "CA", None, () if wants_result else warnings, is_enhanced=True))
    if wants_result:
        texts.append(_ack(header, code, problem, warnings, is_enhanced=True))
    return texts


def _is_wanted(condition: str, is_success: bool) -> bool:
    """Return whether the condition in MSH-15 or MSH-16 asks for an acknowledgment of a success, or of a failure.

    HL7 table 0155 has NE (never), ER (on error), SU (on success) and AL (always). An unknown one counts as AL.
    """
    if condition in ("", "NE"):
        return False
    if condition == "ER":
        return not is_success
    if condition == "SU":
        return is_success
    return True


def _ack(header: Segment, code: str, problem: Refusal | None, warnings: Warnings, is_enhanced: bool = False) -> str:
    """Return one acknowledgment: its MSH, an MSA with this code, and ERR segments for the problem or the warnings."""
    header_fields: dict[int, Field] = {
        ours: [header(theirs, part) for part in (1, 2, 3)] for ours, theirs in _ECHOED_FIELDS.items() if header(theirs)
    }
    if is_enhanced:
        header_fields |= {15: "NE", 16: "NE"}
    summary = ""
    errors = []
    if problem:
        summary = str(problem)
        code_name = problem.code.name.replace("_", " ").capitalize()
        errors = [_err_segment(problem.location, str(problem.code.value), code_name, "E", summary)]
    elif warnings:
        summary = located(*warnings[0])
        if not header(12).startswith(_WITHOUT_SEVERITY):
            errors = [
                _err_segment(place, "0", "Message accepted", "W", located(place, text)) for place, text in warnings
            ]
    verdict = segment("MSA", {1: code, 2: header(10), 3: summary[:_MAX_SUMMARY]})
    return "".join([new_header(["ACK", header(9, 2), "ACK"], header_fields), verdict, *errors])


def _err_segment(location: Location, code: str, code_name: str, severity: str, text: str) -> str:
    place = [str(part or "") for part in location]
    # ERR-1 is for senders before version 2.5.
    return segment("ERR", {1: [*place, code], 2: place, 3: [code, code_name, "HL70357"], 4: severity, 8: text})
