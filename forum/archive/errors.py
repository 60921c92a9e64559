"""Why the archive refuses something. Each door maps these to its own statuses.

Messages name no patient, so they may be logged and sent to peers.
"""


class Refused(Exception):
    pass


class OutOfSpace(Refused):
    pass


class Duplicate(Refused):
    """The SOP Instance UID is already in the archive."""


class SeriesInAnotherStudy(Refused):
    pass


class MissingUid(Refused):
    pass


class InvalidValue(Refused):
    pass


class UnsupportedClass(Refused):
    pass


class AmbiguousPatient(Refused):
    """A patient ID fits more than one person."""


class Unavailable(Refused):
    """An instance cannot be sent: its file is lost or damaged, or the receiver takes none of its forms."""


class FileLost(Unavailable):
    pass
