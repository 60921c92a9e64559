"""DIMSE statuses (PS3.7 annex C; PS3.4 B.2.3, C.4 and J.3), and the one that each refusal gets."""

from forum.archive import errors
from forum.imaging.errors import Unreadable

SUCCESS = 0x0000
INVALID_ATTRIBUTE_VALUE = 0x0106
PROCESSING_FAILURE = 0x0110
DUPLICATE_SOP_INSTANCE = 0x0111
NO_SUCH_OBJECT_INSTANCE = 0x0112
INVALID_ARGUMENT_VALUE = 0x0115
INVALID_OBJECT_INSTANCE = 0x0117
NO_SUCH_SOP_CLASS = 0x0118
CLASS_INSTANCE_CONFLICT = 0x0119
MISSING_ATTRIBUTE = 0x0120
MISSING_ATTRIBUTE_VALUE = 0x0121
SOP_CLASS_NOT_SUPPORTED = 0x0122
NO_SUCH_ACTION = 0x0123
NOT_AUTHORIZED = 0x0124
UNRECOGNIZED_OPERATION = 0x0211
OUT_OF_RESOURCES = 0xA700
ALL_SUB_OPERATIONS_FAILED = 0xA702
MOVE_DESTINATION_UNKNOWN = 0xA801
IDENTIFIER_DOES_NOT_MATCH = 0xA900
SOME_SUB_OPERATIONS_FAILED = 0xB000
DATA_SET_DOES_NOT_MATCH = 0xB007
UNABLE_TO_PROCESS = 0xC000
TOO_MANY_RESULTS = 0xC001
CANCEL = 0xFE00
PENDING = 0xFF00
PENDING_KEYS_IGNORED = 0xFF01

_FOR_ERROR: dict[type[Exception], int] = {
    errors.OutOfSpace: OUT_OF_RESOURCES,
    errors.Duplicate: DUPLICATE_SOP_INSTANCE,
    errors.SeriesInAnotherStudy: INVALID_OBJECT_INSTANCE,
    errors.MissingUid: MISSING_ATTRIBUTE_VALUE,
    errors.InvalidValue: INVALID_ATTRIBUTE_VALUE,
    errors.UnsupportedClass: SOP_CLASS_NOT_SUPPORTED,
    errors.NotAnInstance: SOP_CLASS_NOT_SUPPORTED,
    errors.AmbiguousPatient: UNABLE_TO_PROCESS,
    errors.Unknown: NO_SUCH_OBJECT_INSTANCE,
    errors.WrongState: PROCESSING_FAILURE,
    Unreadable: UNABLE_TO_PROCESS,
}


class Failure(Exception):
    """An error that ends a request with this status.

    The message goes to the peer and the log, so it must hold no patient data.
    """

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def for_error(error: Exception) -> int | None:
    """Return the status that answers an error, or None for an error that we did not expect."""
    return error.status if isinstance(error, Failure) else _FOR_ERROR.get(type(error))


def is_warning(status: int) -> bool:
    """Return whether a status is a warning: any Bxxx, or one of the three others in PS3.7 annex C."""
    return status >> 12 == 0xB or status in (0x0001, 0x0107, 0x0116)
