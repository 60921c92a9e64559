"""Exceptions for bad DICOM data. Their messages name tags and limits, never values, so they may be logged."""


class Unreadable(Exception):
    """The bytes are not a whole DICOM data set, or they pass one of our limits."""


class Undecodable(Exception):
    """The pixels, or the pages, cannot be decoded."""


class NoSuchFrame(Undecodable):
    """The image has no frame, or the PDF no page, with the number that was asked for."""
