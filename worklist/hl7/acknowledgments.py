"""The answers to a message, in original and in enhanced mode (HL7 chapter 2.9)."""

import secrets
from collections.abc import Sequence

from django.utils import timezone

from worklist.hl7.errors import Code, Location, Refusal, located
from worklist.hl7.message import NULL, Field, Segment, segment

APPLICATION = "FORUM_ARCHIVE"

Warnings = Sequence[tuple[Location, str]]

_REJECTIONS = (Code.UNSUPPORTED_MESSAGE_TYPE, Code.UNSUPPORTED_EVENT_CODE, Code.UNSUPPORTED_VERSION_ID)
# These versions have one ERR segment at most, and it cannot say that it is only a warning.
_WITHOUT_SEVERITY = ("2.0", "2.1", "2.2", "2.3", "2.4")


def new_header(kind: Field, fields: dict[int, Field]) -> str:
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
        return [_text(header, code, problem, warnings)]
    wants_result = _is_wanted(on_application, is_success=not problem)
    # A refusal that no application acknowledgment will report must not hide behind a CA.
    if problem and (code == "AR" or not wants_result):
        if _is_wanted(on_commit, is_success=False):
            return [_text(header, "CR" if problem.code in _REJECTIONS else "CE", problem, (), is_enhanced=True)]
        found = []
    elif _is_wanted(on_commit, is_success=True):
        found = [_text(header, "CA", None, () if wants_result else warnings, is_enhanced=True)]
    else:
        found = []
    if wants_result:
        found.append(_text(header, code, problem, warnings, is_enhanced=True))
    return found


def _is_wanted(condition: str, is_success: bool) -> bool:
    """Judge a condition of HL7 table 0155. One that is not in the table counts as AL."""
    return condition not in ("", "NE", "ER" if is_success else "SU")


def _text(header: Segment, code: str, problem: Refusal | None, warnings: Warnings, is_enhanced: bool = False) -> str:
    turned: dict[int, Field] = {
        ours: [header(theirs, part) for part in (1, 2, 3)]
        for ours, theirs in ((3, 5), (4, 6), (5, 3), (6, 4), (11, 11), (12, 12), (18, 18))
        if header(theirs)
    }
    if is_enhanced:
        turned |= {15: "NE", 16: "NE"}
    summary, errors = "", []
    if problem:
        summary = str(problem)
        words = problem.code.name.replace("_", " ").capitalize()
        errors = [_error(problem.location, str(problem.code.value), words, "E", summary)]
    elif warnings:
        summary = located(*warnings[0])
        if not header(12).startswith(_WITHOUT_SEVERITY):
            errors = [_error(place, "0", "Message accepted", "W", located(place, text)) for place, text in warnings]
    verdict = segment("MSA", {1: code, 2: header(10), 3: summary[:80]})
    return "".join([new_header(["ACK", header(9, 2), "ACK"], turned), verdict, *errors])


def _error(location: Location, code: str, words: str, severity: str, text: str) -> str:
    place = [str(part or "") for part in location]
    # ERR-1 is for senders before version 2.5.
    return segment("ERR", {1: [*place, code], 2: place, 3: [code, words, "HL70357"], 4: severity, 8: text})
