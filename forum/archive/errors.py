"""The exceptions with which the archive refuses something. Each door maps these to its own statuses.

Messages name no patient, so they may be logged and sent to peers. The docstrings of the errors that have a DIMSE
status are printed in the conformance statement.
"""


class Refused(Exception):
    """The archive will not do what was asked. This is the base of all its errors."""


class OutOfSpace(Refused):
    """The disk is full, or the bucket is away."""


class Duplicate(Refused):
    """The SOP Instance UID is already in the archive."""


class SeriesInAnotherStudy(Refused):
    """The series belongs to another study."""


class WrongStudy(Refused):
    """The object belongs to another study than the one that the request names."""


class MissingUid(Refused):
    """There is no SOP Instance UID."""


class InvalidValue(Refused):
    """A value is unusable, or the object is too large."""


class UnsupportedClass(Refused):
    """The class is not a storage class."""


class NotAnInstance(UnsupportedClass):
    """The data set is a worklist entry or a query."""


class AmbiguousPatient(Refused):
    """A patient ID fits more than one person."""


class Unavailable(Refused):
    """An instance cannot be sent: its file is lost or damaged, or the receiver takes none of its forms."""


class NoFittingSyntax(Unavailable):
    """The instance cannot be put into any transfer syntax that the receiver accepts."""


class FileLost(Unavailable):
    """The file is not in the store: it is missing, or another archive keeps it."""


class FileWithheld(Unavailable):
    """The file is in cold storage, or we may not read it. It may well be whole, so it is never treated as damaged."""


class StoreAway(Unavailable):
    """The whole store cannot be used at the moment. This says nothing about the state of any one file."""


class NotLive(Refused):
    """The database is behind the store, has been moved away from, or belongs to another store."""


class BadField(Refused):
    """A value that a person or an EMR gave cannot be used. Each door has its own name for the field."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class MissingField(BadField):
    """A required value was not given."""


class Taken(BadField):
    """The value must be unique, and something else has it."""


class Unknown(BadField):
    """The value names something that does not exist."""


class WrongState(Refused):
    """What was asked for no longer makes sense, such as moving an exam that has been done."""
