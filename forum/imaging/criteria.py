"""Conditions on a header, as an administrator types them: one `Modality=OP*` or `(0008,0060)=OP` to a line."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

from pydicom.datadict import keyword_dict

from forum.imaging import charsets, vrs
from forum.imaging.dataset import DataSet, numbers

HELP = "One to a line, such as Modality=OPT or (0008,1090)=Cam*. A tag alone asks for any value."
MAX_LINES = 200

_ANY_VALUE = "?*"
_TAG = re.compile(r"\(?([0-9a-f]{4}) ?,? ?([0-9a-f]{4})\)?")
_KEYWORDS = {keyword.lower(): tag for keyword, tag in keyword_dict.items() if keyword}


@dataclass(frozen=True, slots=True)
class Criterion:
    """One condition: an attribute, and a wildcard pattern in lower case that its value must match."""

    tag: int
    pattern: str

    def holds(self, header: DataSet) -> bool:
        """Return whether the pattern matches the header's whole value or one of its parts, whatever the case."""
        if self.tag in header and header[self.tag][0] in vrs.NUMBERS:
            text = "\\".join(f"{number:g}" for number in numbers(header, self.tag))
        else:
            text = charsets.text(header, self.tag, charsets.of(header)).casefold()
        return any(fnmatchcase(value.strip(), self.pattern) for value in (text, *text.split("\\")))


def parse(text: str) -> list[Criterion]:
    """Parse one criterion from each line. Raise `ValueError`, with a message for the administrator, if one is wrong."""
    criteria = [_parse_line(line.strip()) for line in text.splitlines() if line.strip()]
    if len(criteria) > MAX_LINES:
        raise ValueError(f"There may be up to {MAX_LINES} lines.")
    return criteria


def _parse_line(line: str) -> Criterion:
    """Read `Name=pattern`, with `*` and `?` as wildcards and case ignored, or a bare name, which takes any value."""
    name, equals_sign, pattern = line.partition("=")
    name = name.strip()
    tag = _tag_for(name.lower())
    if tag is None:
        raise ValueError(f"“{name}” is neither a DICOM keyword nor a tag.")
    if vrs.implied(tag) == "SQ":
        raise ValueError(f"“{name}” is a sequence, which has no value to compare.")
    if not equals_sign:
        return Criterion(tag, _ANY_VALUE)
    # Only `*` and `?` are wildcards, so a bracket is escaped for `fnmatch`.
    return Criterion(tag, pattern.strip().casefold().replace("[", "[[]"))


def _tag_for(name: str) -> int | None:
    """Return the tag for a keyword or a tag number in lower case, or None if it is neither."""
    match = _TAG.fullmatch(name)
    if match:
        return int(match[1] + match[2], 16)
    return _KEYWORDS.get(name)
