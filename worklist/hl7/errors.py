"""The exceptions that refuse or hold a message, with their error codes (HL7 table 0357)."""

from enum import IntEnum
from typing import Any

from forum.db.keys import PrimaryKey


class Code(IntEnum):
    """An error code of HL7 table 0357, which the sender gets in the ERR segment."""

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


# A place in a message: the segment's name, its number among those of that name, and the field's number.
# ("OBR", 2, 4) is field 4 of the second OBR. Field 0 stands for the whole segment.
Location = tuple[str, int, int]


def located(location: Location, message: str) -> str:
    """Return a message with its field in front, as in `PID-7: It is not a date`."""
    name, _, field = location
    return f"{name}-{field}: {message}" if field else f"{name}: {message}"


class Refusal(Exception):
    """The reason why a message is not applied, with the error code and the field that the sender is told.

    Its text must name no patient, because it is logged.
    """

    def __init__(self, code: Code, location: Location, message: str) -> None:
        super().__init__(located(location, message))
        self.code = code
        self.location = location

    @property
    def acknowledgment(self) -> str:
        """The code for MSA-1: AR (reject) if the message's content was not judged, and otherwise AE (error)."""
        segment_name, _, _ = self.location
        return "AR" if segment_name == "MSH" and self.code != Code.DATA_TYPE_ERROR else "AE"


class Held(Refusal):
    """A refusal after which the message is kept, until staff decide on it.

    The message may be about another person than the record with its ID, or it waits behind such a message. The
    attributes mean the same as the fields of `HeldMessage`.
    """

    def __init__(
        self,
        location: Location,
        message: str,
        patient_key: PrimaryKey,
        stated: dict[str, Any],
        is_update: bool,
        is_waiting: bool = False,
    ) -> None:
        super().__init__(Code.DUPLICATE_KEY_IDENTIFIER, location, message)
        self.patient_key = patient_key
        self.stated = stated
        self.is_update = is_update
        self.is_waiting = is_waiting
