"""What can be wrong with DICOM data. Messages name tags and limits, never values, so they may be logged."""


class Unreadable(Exception):
    """The bytes are not a whole DICOM data set, or they pass one of our limits."""


class Undecodable(Exception):
    """The pixels, or the pages, cannot be decoded."""


class NoSuchFrame(Undecodable):
    pass
