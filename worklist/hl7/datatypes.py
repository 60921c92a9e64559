"""Converts HL7's dates, names and texts to the archive's values, and remembers which field each came from."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from forum.archive import errors
from forum.archive.indexing import Fields
from worklist import orders
from worklist.hl7.charsets import BROKEN
from worklist.hl7.errors import Code, Location, Refusal
from worklist.hl7.message import NULL, Group, Segment, Value
from worklist.models import today

_TIME = re.compile(r"(\d{8})(\d\d)?(\d\d)?(\d\d)?(?:\.\d{1,6})?(Z|[+-]\d{4})?", re.ASCII)
_ISO_TIME = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d))?)?(?:\.\d+)?(?:(Z|[+-]\d\d):?(\d\d)?)?")
_PART_OF_A_DATE = re.compile(r"(\d{4})(?:-?(0[1-9]|1[0-2]))?(?:-?00){0,2}0*", re.ASCII)
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")
# DICOM's limit for a long text.
_MAX_TEXT = 10_240
# The HL7 error code for each of the archive's errors.
_CODES: dict[type[Exception], Code] = {
    errors.MissingField: Code.REQUIRED_FIELD_MISSING,
    errors.Taken: Code.DUPLICATE_KEY_IDENTIFIER,
    errors.AmbiguousPatient: Code.DUPLICATE_KEY_IDENTIFIER,
    errors.Unknown: Code.UNKNOWN_KEY_IDENTIFIER,
    errors.WrongState: Code.APPLICATION_RECORD_LOCKED,
}


class BrokenText(Refusal):
    """The refusal of a value that must be kept exactly, such as an ID or a name, and holds undecodable bytes."""

    def __init__(self, location: Location) -> None:
        super().__init__(Code.DATA_TYPE_ERROR, location, "It holds bytes that are no characters, and must be whole.")


class Stated:
    """The values that a message states, under the archive's field names, with the HL7 field that each came from.

    An empty field states nothing, so it is not in `values`. HL7's null (`""`) states that there is no value, and
    becomes an empty string. `places` has each value's location, and `whole` is blamed for an error that has none.
    """

    def __init__(self, whole: Location) -> None:
        self.values: Fields = {}
        self.places: dict[str, Location] = {}
        self._whole = whole

    def take(self, name: str, segment: Segment, field: int, value: str | None = None) -> None:
        """Store a field's text, or the given value, under `name`, unless an earlier field has stated one.

        The value must be kept exactly, so undecodable bytes in it raise `BrokenText`.
        """
        if value is None:
            value = segment(field)
        if value and name not in self.values:
            if BROKEN in value:
                raise BrokenText(segment.at(field))
            self.values[name] = "" if value == NULL else value
            self.places[name] = segment.at(field)
        self.places.setdefault(name, segment.at(field))

    def take_if_usable(
        self, name: str, segment: Segment, field: int, value: str, check: Callable[[Fields], Fields] = orders.check
    ) -> None:
        """Store a value that the message can do without. One that DICOM cannot hold is left out, with a warning."""
        if name not in self.values and is_usable(name, segment, field, value, check):
            self.take(name, segment, field, value)

    def take_text(self, name: str, segment: Segment, field: int, value: str) -> None:
        """Store free text, without control characters and cut to DICOM's limit. Warn of what was left out."""
        if name in self.values:
            return
        value, control_count = _CONTROL.subn(" ", value.replace(BROKEN, "\ufffd"))
        if control_count:
            segment.warn(field, "Its control characters were left out.")
        value = unicodedata.normalize("NFC", value).strip()
        if len(value) > _MAX_TEXT:
            segment.warn(field, f"What follows its first {_MAX_TEXT - 3:,} characters was left out.")
            value = value[: _MAX_TEXT - 3] + "..."
        self.take(name, segment, field, value)

    def take_notes(self, group: Group, *after: str) -> None:
        """Store as `comments` the notes (NTE) that follow the segments named in `after`."""
        notes = group.notes_after(*after)
        if notes is not None:
            self.take_text("comments", group.first("NTE"), 3, notes or NULL)

    def take_start(self, segment: Segment, field: int, component: int = 1) -> None:
        """Store the `date` and `time` in a field, unless an earlier field has stated a start."""
        if "date" in self.values:
            return
        date_and_time = start(segment, field, component)
        if date_and_time:
            self.places["date"] = segment.at(field)
            self.values |= date_and_time

    def only(self, *names: str) -> dict[str, Any]:
        """Return the values with these names. One that was not stated is an empty string."""
        return {name: self.values.get(name, "") for name in names}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn an archive error in the block into a `Refusal` that points at the HL7 field of the offending value."""
        try:
            yield
        except errors.Refused as error:
            place = self.places.get(getattr(error, "field", ""), self._whole)
            raise Refusal(_CODES.get(type(error), Code.DATA_TYPE_ERROR), place, str(error)) from None


def is_usable(name: str, segment: Segment, field: int, value: str, check: Callable[[Fields], Fields]) -> bool:
    """Return whether the archive can keep a value, and warn if it cannot."""
    if BROKEN in value:
        segment.warn(field, "It was left out.")
        return False
    try:
        if value not in ("", NULL):
            check({name: value})
    except errors.BadField as error:
        segment.warn(field, f"{error} It was left out.")
        return False
    return True


def start(segment: Segment, field: int, component: int = 1) -> Fields:
    """Return the `date` and `time` in a field, in clinic time, or nothing if it is empty, null or all zeros."""
    text = segment(field, component)
    # Some senders write a bare time in a quantity/timing (TQ) field, and not in the component for the start.
    if not text and _TIME.fullmatch(segment(field)):
        text = segment(field)
    if text == NULL or not text.strip("0"):
        return {}
    stated = moment(text, segment.at(field))
    # A day without a time is the same day in every zone.
    if re.fullmatch(r"(\d{8}|\d{4}-\d\d-\d\d)(Z|[+-][\d:]+)", text):
        stated = stated.replace(tzinfo=None)
    with Stated(segment.at(field)).blamed():
        return orders.moment(stated)


def birth_date(segment: Segment, field: int) -> str:
    """Return a birth date as YYYYMMDD, or as much of that as is stated. A placeholder such as 00000000 gives ""."""
    text = segment(field)
    if text in ("", NULL):
        return text
    if re.fullmatch(r"(0000|0001|1800|9999)[\d:T -]*|0+|U|UNK|UNKNOWN|N/?A", text.upper()):
        segment.warn(field, "It stands for an unknown date, and was left out.")
        return ""
    partial = _PART_OF_A_DATE.fullmatch(text)
    if partial and "1850" <= partial[1] <= today()[:4]:
        segment.warn(field, "It is not a whole date, and was left out.")
        return "".join(partial.groups(""))
    return f"{moment(text, segment.at(field)):%Y%m%d}"


def moment(text: str, place: Location) -> datetime:
    """Parse a timestamp in HL7's or in ISO 8601's form. Refuse the field at `place` if it has no whole date."""
    iso_match = _ISO_TIME.fullmatch(text)
    if iso_match:
        text = "".join(iso_match.groups(""))
    match = _TIME.fullmatch(text)
    if match:
        day, hour, minute, second, zone = match.groups("")
        time = f"{hour}{minute}{second}".ljust(len("HHMMSS"), "0")
        try:
            return datetime.fromisoformat(f"{day}T{time}{zone}")
        except ValueError:
            pass
    raise Refusal(Code.DATA_TYPE_ERROR, place, "It is not a whole date as YYYYMMDD, with or without a time.")


def _dicom_name(parts: list[str]) -> str:
    """Join the five parts of an HL7 name into a DICOM name, which has the prefix and the suffix the other way round."""
    if parts[0] == NULL and not any(parts[1:]):
        return NULL
    family, given, middle, suffix, prefix = (re.sub(r"[\^=]", " ", part.replace(NULL, "")) for part in parts)
    return "^".join((family, given, middle, prefix, suffix)).rstrip("^")


def patient_name(repeats: list[Value]) -> str:
    """Return the patient's name in DICOM's form: the legal name if one is marked so, and otherwise the first.

    Its ideographic and phonetic forms become the further groups of the DICOM name.
    """
    # Component 7 is L for the legal name. Component 8 is the form: alphabetic, ideographic or phonetic.
    by_form: dict[str, str] = {}
    for value in sorted(repeats, key=lambda value: value(7).upper() != "L"):
        form = value(8).upper() if value(8).upper() in ("I", "P") else "A"
        # The surname may come only in its parts: a prefix such as "van", the own name, and the partner's two.
        family = value(1) or " ".join(filter(None, (value(1, part) for part in range(2, 6))))
        by_form.setdefault(form, _dicom_name([family, *(value(number) for number in range(2, 6))]))
    return "=".join(by_form.get(form, "") for form in "AIP").rstrip("=")


def physician(value: Value) -> str:
    """Return a doctor's name in DICOM's form, without the ID that HL7 puts in the first component."""
    return NULL if value.raw == NULL else _dicom_name([value(number) for number in range(2, 7)])


def technician(value: Value) -> str:
    """Return the name in OBR-34 in DICOM's form, or "" if it starts with what looks like an ID.

    By the standard, the ID and the name are subcomponents of the first component. Some senders write a plain name.
    """
    first_component = value.raw.partition(value.syntax.component)[0]
    if value.syntax.subcomponent in first_component:
        return _dicom_name([value(1, number) for number in range(2, 7)])
    if not value(1):
        return physician(value)
    if any(character.isdigit() for character in value(1)):
        return ""
    return _dicom_name([value(number) for number in range(1, 6)])
