"""Query parameters: a search's keys (PS3.18 8.3.4), and how to render (8.3.5)."""

import math
import re
from functools import cache

from django.http import QueryDict
from pydicom.datadict import keyword_dict

from dicomweb.endpoints import Problem
from forum.imaging import charsets, tags, vrs
from forum.imaging.dataset import DataSet, items, raw
from forum.imaging.rendering import View, Window

MAX_KEY_DEPTH = 8
MAX_KEYS = 2000
MAX_VIEWPORT = 8192
# The last is what browser libraries add to get past caches.
_NOT_KEYS = (
    "limit",
    "offset",
    "fuzzymatching",
    "emptyvaluematching",
    "multiplevaluematching",
    "accept",
    "charset",
    "_",
)
_FUNCTIONS = ("LINEAR", "LINEAR_EXACT", "SIGMOID")


@cache
def _keywords() -> dict[str, int]:
    return {keyword.lower(): tag for keyword, tag in keyword_dict.items() if keyword}


def _tag(name: str) -> int:
    if re.fullmatch(r"[0-9A-Fa-f]{8}", name):
        return int(name, 16)
    if name.lower() not in _keywords():
        # Ignoring a misspelt key would list everybody.
        raise Problem(400, f"{name[:64]!r} is neither an attribute nor a parameter.")
    return _keywords()[name.lower()]


def add_key(keys: DataSet, name: str, value: str = "") -> None:
    """`name` may lead into sequences: `RequestAttributesSequence.RequestedProcedureID`."""
    *sequences, tag = map(_tag, name.strip().split("."))
    if len(sequences) > MAX_KEY_DEPTH:
        raise Problem(400, f"A key is nested more than {MAX_KEY_DEPTH} deep.")
    if any(vrs.implied(one) not in ("SQ", "UN") for one in sequences) or (value and vrs.implied(tag) == "SQ"):
        raise Problem(400, "Dots lead through sequences to an attribute.")
    for sequence in sequences:
        keys[sequence] = ("SQ", items(keys, sequence) or [{}])
        keys = items(keys, sequence)[0]
    vr = vrs.implied(tag).replace(vrs.US_OR_SS, "US")
    if vr == "SQ" or not value:
        keys.setdefault(tag, (vr, [] if vr == "SQ" else b""))
        return
    value = value.replace(",", "\\") if vr in ("UI", "CS") else value
    if (before := raw(keys, tag)) and vr not in ("UI", "CS"):
        raise Problem(400, f"{tags.describe(tag)} is given twice.")
    keys[tag] = (vr, b"\\".join(filter(None, (before, value.encode(errors="replace")))))


def search_keys(query: QueryDict) -> tuple[DataSet, bool]:
    """The keys, and whether all attributes are asked for."""
    keys: DataSet = {}
    fields = []
    for name, given in query.lists():
        if name.lower() == "includefield":
            fields += [field.strip() for value in given for field in value.split(",") if field.strip()]
        elif name.lower() not in _NOT_KEYS:
            for value in given:
                add_key(keys, name, value)
    if len(fields) > MAX_KEYS:
        raise Problem(400, f"It asks for more than {MAX_KEYS:,} attributes.")
    named = [field for field in fields if field.lower() != "all"]
    for field in named:
        add_key(keys, field)
    return keys | {tags.SPECIFIC_CHARACTER_SET: ("CS", charsets.UTF8.encode())}, named != fields


def option(query: QueryDict, name: str) -> str:
    return next((str(value).strip() for key, value in query.items() if key.lower() == name.lower()), "")


def whole_number(query: QueryDict, name: str, default: int, low: int = 0, high: int = 10**15) -> int:
    if not (text := option(query, name)):
        return default
    if not re.fullmatch(r"\d{1,16}", text, re.ASCII) or not low <= int(text) <= high:
        raise Problem(400, f"{name} must be a whole number from {low} to {high:,}.")
    return int(text)


def decimals(texts: list[str], form: str) -> list[float]:
    try:
        found = [float(text.strip() or 0) for text in texts]
    except ValueError:
        found = [math.nan]
    if not all(abs(number) < 1e12 for number in found):
        raise Problem(400, form)
    return found


def window(centre: str, width: str = "", function: str = "linear", *rest: str) -> Window:
    form = "A window is a centre, a positive width and, if you like, linear, linear-exact or sigmoid."
    numbers, function = decimals([centre, width], form), function.strip().upper().replace("-", "_")
    if rest or numbers[1] <= 0 or function not in _FUNCTIONS:
        raise Problem(400, form)
    return numbers[0], numbers[1], function


def view(query: QueryDict, media_type: str) -> View:
    size = region = None
    if text := option(query, "viewport"):
        form = f"A viewport is a width and a height up to {MAX_VIEWPORT:,}, and then the source's x, y, width, height."
        width, height, left, top, across, down, *rest = [*map(int, decimals(text.split(","), form)), 0, 0, 0, 0, 0]
        if any(rest) or not (width or height) or not 0 <= min(width, height) <= max(width, height) <= MAX_VIEWPORT:
            raise Problem(400, form)
        size, region = (width or MAX_VIEWPORT, height or MAX_VIEWPORT), (abs(left), abs(top), across, down)
    asked = option(query, "window")
    quality = whole_number(query, "quality", View().quality, 1, 100)
    return View(
        media_type, size, region if any(region or ()) else None, window(*asked.split(",")) if asked else None, quality
    )
