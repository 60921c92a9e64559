"""Reads a URL's parameters: the query keys of a search (PS3.18 8.3.4), and how to render (8.3.5)."""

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
# Parameters that are not query keys. Browser libraries add the last one to get past caches.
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
_WINDOW_FUNCTIONS = ("LINEAR", "LINEAR_EXACT", "SIGMOID")
# The VRs whose query keys may list several values.
_LIST_VRS = ("UI", "CS")
_MAX_DECIMAL = 1e12


@cache
def _tags_by_lowercase_keyword() -> dict[str, int]:
    return {keyword.lower(): tag for keyword, tag in keyword_dict.items() if keyword}


def _tag(name: str) -> int:
    """Return the tag for eight hex digits, or for a keyword in any case. Raise a 400 `Problem` for anything else."""
    if re.fullmatch(r"[0-9A-Fa-f]{8}", name):
        return int(name, 16)
    if name.lower() not in _tags_by_lowercase_keyword():
        # Ignoring a misspelt query key would list everybody.
        raise Problem(400, f"{name[:64]!r} is neither an attribute nor a parameter.")
    return _tags_by_lowercase_keyword()[name.lower()]


def add_key(keys: DataSet, name: str, value: str = "") -> None:
    """Add a query key to `keys`. Without a value, it only asks for the attribute to be returned.

    `name` may lead into sequences: `RequestAttributesSequence.RequestedProcedureID`.
    """
    *sequences, tag = map(_tag, name.strip().split("."))
    if len(sequences) > MAX_KEY_DEPTH:
        raise Problem(400, f"A key is nested more than {MAX_KEY_DEPTH} deep.")
    has_bad_step = any(vrs.implied(sequence) not in ("SQ", "UN") for sequence in sequences)
    if has_bad_step or (value and vrs.implied(tag) == "SQ"):
        raise Problem(400, "Dots lead through sequences to an attribute.")
    for sequence in sequences:
        keys[sequence] = ("SQ", items(keys, sequence) or [{}])
        keys = items(keys, sequence)[0]
    vr = vrs.implied(tag).replace(vrs.US_OR_SS, "US")
    if vr == "SQ" or not value:
        keys.setdefault(tag, (vr, [] if vr == "SQ" else b""))
        return
    earlier_value = raw(keys, tag)
    if vr in _LIST_VRS:
        value = value.replace(",", "\\")
    elif earlier_value:
        raise Problem(400, f"{tags.describe(tag)} is given twice.")
    encoded = value.encode(errors="replace")
    keys[tag] = (vr, earlier_value + b"\\" + encoded if earlier_value else encoded)


def search_keys(query: QueryDict) -> tuple[DataSet, bool]:
    """Return the query keys of a search, and whether `includefield=all` asks for every attribute."""
    keys: DataSet = {}
    fields = []
    for name, given in query.lists():
        if name.lower() == "includefield":
            for value in given:
                fields += [field.strip() for field in value.split(",") if field.strip()]
        elif name.lower() not in _NOT_KEYS:
            for value in given:
                add_key(keys, name, value)
    if len(fields) > MAX_KEYS:
        raise Problem(400, f"It asks for more than {MAX_KEYS:,} attributes.")
    named = [field for field in fields if field.lower() != "all"]
    for field in named:
        add_key(keys, field)
    keys[tags.SPECIFIC_CHARACTER_SET] = ("CS", charsets.UTF8.encode())
    wants_all = named != fields
    return keys, wants_all


def option(query: QueryDict, name: str) -> str:
    """Return the value of the parameter with this name in any case, or an empty string if there is none."""
    for given_name, value in query.items():
        if given_name.lower() == name.lower():
            return str(value).strip()
    return ""


def whole_number(query: QueryDict, name: str, default: int, low: int = 0, high: int = 10**15) -> int:
    """Return a parameter as a whole number, or `default` if it is missing. Raise a 400 `Problem` if it is bad."""
    text = option(query, name)
    if not text:
        return default
    if not re.fullmatch(r"\d{1,16}", text, re.ASCII) or not low <= int(text) <= high:
        raise Problem(400, f"{name} must be a whole number from {low} to {high:,}.")
    return int(text)


def decimals(texts: list[str], form: str) -> list[float]:
    """Return the texts as numbers, with 0 for an empty one. If one is bad, raise a 400 `Problem` that says `form`."""
    try:
        numbers = [float(text.strip() or 0) for text in texts]
    except ValueError:
        raise Problem(400, form) from None
    # NaN fails this test too.
    if not all(abs(number) < _MAX_DECIMAL for number in numbers):
        raise Problem(400, form)
    return numbers


def window(centre: str, width: str = "", function: str = "linear", *rest: str) -> Window:
    """Return the window for the comma-separated values of a `window` parameter, or raise a 400 `Problem`."""
    form = "A window is a centre, a positive width and, if you like, linear, linear-exact or sigmoid."
    window_centre, window_width = decimals([centre, width], form)
    function = function.strip().upper().replace("-", "_")
    if rest or window_width <= 0 or function not in _WINDOW_FUNCTIONS:
        raise Problem(400, form)
    return window_centre, window_width, function


def view(query: QueryDict, media_type: str) -> View:
    """Return how to render a picture, from the `viewport`, `window` and `quality` parameters."""
    viewport = option(query, "viewport")
    size, region = _viewport(viewport) if viewport else (None, None)
    quality = whole_number(query, "quality", View().quality, low=1, high=100)
    window_text = option(query, "window")
    asked_window = window(*window_text.split(",")) if window_text else None
    return View(media_type, size, region, asked_window, quality)


def _viewport(text: str) -> tuple[tuple[int, int], tuple[int, int, int, int] | None]:
    """Return the size to fit a picture in, and the region of the source to show, which is None for all of it."""
    form = f"A viewport is a width and a height up to {MAX_VIEWPORT:,}, and then the source's x, y, width, height."
    numbers = [int(number) for number in decimals(text.split(","), form)]
    # Numbers that are left out count as 0.
    width, height, left, top, source_width, source_height, *surplus = [*numbers, 0, 0, 0, 0, 0]
    is_in_range = 0 <= width <= MAX_VIEWPORT and 0 <= height <= MAX_VIEWPORT
    if any(surplus) or not (width or height) or not is_in_range:
        raise Problem(400, form)
    size = (width or MAX_VIEWPORT, height or MAX_VIEWPORT)
    region = (abs(left), abs(top), source_width, source_height)
    return size, region if any(region) else None
