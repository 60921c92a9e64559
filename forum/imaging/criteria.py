"""Conditions on a header, as an administrator types them: one `Modality=OP*` or `(0008,0060)=OP` to a line."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

from pydicom.datadict import keyword_dict

from forum.imaging import charsets, vrs
from forum.imaging.dataset import DataSet, numbers

HELP = "One to a line, such as Modality=OPT or (0008,1090)=Cam*. A tag alone asks for any value."
MAX_LINES = 200

_TAG = re.compile(r"\(?([0-9a-f]{4}) ?,? ?([0-9a-f]{4})\)?")
_KEYWORDS = {keyword.lower(): tag for keyword, tag in keyword_dict.items() if keyword}


@dataclass(frozen=True, slots=True)
class Criterion:
    tag: int
    pattern: str

    def holds(self, header: DataSet) -> bool:
        """For the whole value or any of its parts, whatever the case."""
        if self.tag in header and header[self.tag][0] in vrs.NUMBERS:
            text = "\\".join(f"{number:g}" for number in numbers(header, self.tag))
        else:
            text = charsets.text(header, self.tag, charsets.of(header)).casefold()
        return any(fnmatchcase(value.strip(), self.pattern) for value in (text, *text.split("\\")))


def parse(text: str) -> list[Criterion]:
    """Raises `ValueError`, with words for the administrator."""
    found = []
    for line in filter(None, map(str.strip, text.splitlines())):
        name, has_value, pattern = line.partition("=")
        key = name.strip().lower()
        if (tag := int(match[1] + match[2], 16) if (match := _TAG.fullmatch(key)) else _KEYWORDS.get(key)) is None:
            raise ValueError(f"“{name.strip()}” is neither a DICOM keyword nor a tag.")
        if vrs.implied(tag) == "SQ":
            raise ValueError(f"“{name.strip()}” is a sequence, which has no value to compare.")
        found.append(Criterion(tag, pattern.strip().casefold().replace("[", "[[]") if has_value else "?*"))
    if len(found) > MAX_LINES:
        raise ValueError(f"There may be up to {MAX_LINES} lines.")
    return found
