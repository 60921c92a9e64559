"""Why a message is refused (HL7 table 0357)."""

from enum import IntEnum
from typing import Any


class Code(IntEnum):
    SEGMENT_SEQUENCE_ERROR = 100
    REQUIRED_FIELD_MISSING = 101
    DATA_TYPE_ERROR = 102
    TABLE_VALUE_NOT_FOUND = 103
    UNSUPPORTED_MESSAGE_TYPE = 200
    UNSUPPORTED_EVENT_CODE = 201
    UNSUPPORTED_VERSION_ID = 203
    UNKNOWN_KEY_IDENTIFIER = 204
    DUPLICATE_KEY_IDENTIFIER = 205
    APPLICATION_RECORD_LOCKED = 206
    APPLICATION_INTERNAL_ERROR = 207


# Segment name, which of its kind, and field number. Zero stands for the whole segment.
Location = tuple[str, int, int]


def located(location: Location, message: str) -> str:
    """Return a message with its field in front, as in `PID-7: It is not a date.`"""
    name, _, field = location
    return f"{name}-{field}: {message}" if field else f"{name}: {message}"


class Refusal(Exception):
    """The message names no patient, so it may be logged."""

    def __init__(self, code: Code, location: Location, message: str) -> None:
        super().__init__(located(location, message))
        self.code, self.location = code, location

    @property
    def acknowledgment(self) -> str:
        """AR says that the message's content was not judged."""
        return "AR" if self.location[0] == "MSH" and self.code != Code.DATA_TYPE_ERROR else "AE"


class Held(Refusal):
    """The message may be about another person than its record, or waits behind one that may. A person decides."""

    def __init__(
        self,
        location: Location,
        message: str,
        patient_key: int,
        stated: dict[str, Any],
        is_update: bool,
        is_waiting: bool = False,
    ) -> None:
        super().__init__(Code.DUPLICATE_KEY_IDENTIFIER, location, message)
        self.patient_key, self.stated, self.is_update, self.is_waiting = patient_key, stated, is_update, is_waiting
