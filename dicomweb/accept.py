"""Media types as clients write them, with or without quotes (PS3.18 section 8.7)."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

from django.http import HttpRequest

from dicomweb.endpoints import Problem

MULTIPART = "multipart/related"
DICOM = "application/dicom"
OCTETS = "application/octet-stream"
MAX_RANGES = 100

_ENTRY = re.compile(r'(?:"[^"]*"|[^,"])+')
_PARAMETER = re.compile(r';\s*([\w-]+)\s*=\s*(?:"([^"]*)"|([^;]*))')


@dataclass(frozen=True, slots=True)
class Wish:
    """One entry of an Accept header. In a multipart wish, `pattern` is that of the parts."""

    pattern: str
    is_multipart: bool
    syntax: str

    def takes(self, media_type: str) -> bool:
        # Before 2016, some types of frames had an `x-` in their name.
        return fnmatchcase(
            media_type, self.pattern.replace("/x-", "/").replace("dicom+", "", self.pattern[:5] == "image")
        )


def parse(text: str) -> tuple[str, dict[str, str]]:
    found = {name.lower(): quoted or bare.strip() for name, quoted, bare in _PARAMETER.findall(text)}
    return text.partition(";")[0].strip().lower(), found


def wishes(request: HttpRequest) -> list[Wish]:
    """The most wanted first. The `accept` parameter, for links, takes the header's place."""
    text = request.GET.get("accept", "").replace("dicom ", "dicom+") or request.headers.get("Accept") or "*/*"
    ranked = []
    for entry in _ENTRY.findall(text)[:MAX_RANGES]:
        kind, parameters = parse(entry)
        weight = float(q) if re.fullmatch(r"[01]?(\.\d+)|[01]\.?", q := parameters.get("q", "1")) else 1
        is_multipart = kind.startswith("multipart/")
        pattern = parameters.get("type", "*/*").lower() if is_multipart else kind
        if weight:
            ranked.append(
                (-weight, pattern.count("*"), Wish(pattern, is_multipart, parameters.get("transfer-syntax", "")))
            )
    return [wish for *_, wish in sorted(ranked, key=lambda entry: entry[:2])]


def choose(request: HttpRequest, *offered: str) -> tuple[str, bool]:
    """The media type to answer in, and whether as multipart. Of those that a wish takes, the first is used."""
    for wish in wishes(request):
        if found := next(filter(wish.takes, offered), None):
            return found, wish.is_multipart
    raise Problem(406, f"This resource comes as {' or '.join(offered)}.")
