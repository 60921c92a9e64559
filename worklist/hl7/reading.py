"""HL7's data types as the archive's values, remembering which field each came from."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from forum.archive import errors
from forum.archive.indexing import Fields
from worklist import orders
from worklist.hl7.errors import Code, Location, Refusal
from worklist.hl7.message import NULL, Segment, Value

_TIME = re.compile(r"(\d{8})(\d\d)?(\d\d)?(\d\d)?(?:\.\d{1,6})?(Z|[+-]\d{4})?", re.ASCII)
_ISO_TIME = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d))?)?(?:\.\d+)?(?:(Z|[+-]\d\d):?(\d\d)?)?")
_CODES: dict[type[Exception], Code] = {
    errors.MissingField: Code.REQUIRED_FIELD_MISSING,
    errors.Taken: Code.DUPLICATE_KEY_IDENTIFIER,
    errors.AmbiguousPatient: Code.DUPLICATE_KEY_IDENTIFIER,
    errors.Unknown: Code.UNKNOWN_KEY_IDENTIFIER,
    errors.WrongState: Code.APPLICATION_RECORD_LOCKED,
}


class Stated:
    """What a message says. A field that is left empty says nothing, and `""` says that there is no value."""

    def __init__(self, whole: Location) -> None:
        self.values: Fields = {}
        self.places: dict[str, Location] = {}
        self._whole = whole

    def take(self, name: str, segment: Segment, field: int, value: str | None = None) -> None:
        """The first field that says anything counts."""
        value = segment(field) if value is None else value
        if value and name not in self.values:
            self.values[name], self.places[name] = "" if value == NULL else value, segment.at(field)
        self.places.setdefault(name, segment.at(field))

    def take_start(self, segment: Segment, field: int, component: int = 1) -> None:
        if (text := segment(field, component)) not in ("", NULL) and "date" not in self.values:
            self.places["date"] = segment.at(field)
            with self.blamed():
                self.values |= orders.moment(moment(text, segment.at(field)))

    def only(self, *names: str) -> dict[str, Any]:
        return {name: self.values.get(name, "") for name in names}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Gives the archive's refusals the field that caused them."""
        try:
            yield
        except errors.Refused as error:
            place = self.places.get(getattr(error, "field", ""), self._whole)
            raise Refusal(_CODES.get(type(error), Code.DATA_TYPE_ERROR), place, str(error)) from None


def moment(text: str, place: Location) -> datetime:
    if written_out := _ISO_TIME.fullmatch(text):
        text = "".join(written_out.groups(""))
    if match := _TIME.fullmatch(text):
        digits, zone = "".join(match.groups("")[:4]).ljust(14, "0"), match[5] or ""
        try:
            return datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}{zone}")
        except ValueError:
            pass
    raise Refusal(Code.DATA_TYPE_ERROR, place, "It is not a whole date as YYYYMMDD, with or without a time.")


def _name(parts: list[str]) -> str:
    """HL7 ends with suffix and prefix, and DICOM the other way round."""
    if parts[0] == NULL and not any(parts[1:]):
        return NULL
    family, given, middle, suffix, prefix = (re.sub(r"[\^=]", " ", part.replace(NULL, "")) for part in parts)
    return "^".join((family, given, middle, prefix, suffix)).rstrip("^")


def patient_name(repeats: list[Value]) -> str:
    """The legal name, else the first. Its ideographic and phonetic forms become further groups."""
    forms: dict[str, str] = {}
    for value in sorted(repeats, key=lambda value: value(7).upper() != "L"):
        form = value(8).upper() if value(8).upper() in ("I", "P") else "A"
        forms.setdefault(form, _name([value(number) for number in range(1, 6)]))
    return "=".join(forms.get(form, "") for form in "AIP").rstrip("=")


def physician(value: Value) -> str:
    """A doctor's name starts with an ID."""
    return NULL if value.raw == NULL else _name([value(number) for number in range(2, 7)])


def technician(value: Value) -> str:
    """In OBR-34 the ID and the name are parts of the first component. Some send a plain name."""
    if value.syntax.subcomponent in value.raw.partition(value.syntax.component)[0]:
        return _name([value(1, number) for number in range(2, 7)])
    if not value(1):
        return physician(value)
    return "" if any(character.isdigit() for character in value(1)) else _name([value(n) for n in range(1, 6)])
