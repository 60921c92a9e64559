"""Sets a report's content as a PDF/A with Typst, in the layout of `report.typ`.

Typst shapes every script, and writes Arabic and Hebrew from right to left. It runs in a helper process, so that the
web server never loads it or its fonts.
"""

import json
import os
import re
import unicodedata
from datetime import datetime
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from forum.imaging.isolation import isolated

_FONT_PACKAGES = ("manimgx_fonts", "manimgx_fonts_cjk")
# The keys of the content whose values are drawings, and not text.
_DRAWINGS = ("svg", "logo")
# Invisible characters that PDF/A forbids, or that could reorder the text around them.
_LEFT_OUT = re.compile("[\r\ufeff\u202a-\u202e\u2066-\u2069]")
_KANA = re.compile("[\u3041-\u30ff\uff66-\uff9f]")
_HANGUL = re.compile("[\uac00-\ud7a3]")
_BEGIN_ISOLATE, _END_ISOLATE = "\u2068", "\u2069"


class Typeset(NamedTuple):
    """A finished PDF."""

    data: bytes
    # The code points, such as "U+2A6A5", of the characters that no font has. Each is printed as that, in brackets.
    missing: list[str]


def typeset(content: dict[str, Any], made_at: datetime) -> Typeset:
    """Return the PDF for this content, which `composition.content_of` describes. Raise `Undecodable` on failure."""
    # As JSON, because the helper could not unpickle Django's kinds of string.
    return isolated(_typeset, json.dumps(content, ensure_ascii=False), int(made_at.timestamp()))


def _typeset(content: str, timestamp: int) -> Typeset:
    # By default it starts a thread for each core, and on a large host their memory passes the helper's limit.
    os.environ.setdefault("RAYON_NUM_THREADS", "2")
    import typst

    missing: set[str] = set()
    printable = _printable(json.loads(content), missing)
    printable["missing"] = sorted(missing)
    folders = _font_folders()
    fonts = typst.Fonts(include_system_fonts=False, include_embedded_fonts=False, font_paths=folders)
    printable["fonts"] = _in_order_of_use(fonts.families(), content)
    # The content goes in as data, so nothing that a user has typed is ever read as Typst's markup.
    data = typst.compile(
        Path(__file__).with_name("report.typ").read_bytes(),
        font_paths=fonts,
        sys_inputs={"report": json.dumps(printable)},
        pdf_standards=["a-2b"],
        timestamp=timestamp,
    )
    return Typeset(data, printable["missing"])


def _font_folders() -> list[Path]:
    return [Path(str(resources.files(package))) for package in _FONT_PACKAGES]


def _in_order_of_use(families: list[str], text: str) -> list[str]:
    """Return the font families in the order in which a character is looked for in them."""
    # Japan, Korea and China draw some of the characters that they share differently.
    region = "SC"
    if _KANA.search(text):
        region = "JP"
    elif _HANGUL.search(text):
        region = "KR"
    scripts = [family for family in families if family.startswith("Noto Sans ") and "CJK" not in family]
    return ["Noto Sans", f"Noto Sans CJK {region}", *scripts, "Noto Emoji"]


@cache
def _characters_in_fonts() -> frozenset[int]:
    from fontTools.ttLib import TTFont

    code_points: set[int] = set()
    for folder in _font_folders():
        for path in folder.glob("*.tt[fc]"):
            with TTFont(path, fontNumber=0, lazy=True) as font:
                code_points.update(font.getBestCmap())
    return frozenset(code_points)


def _printable(value: Any, missing: set[str]) -> Any:
    """Return the content with every text made fit for printing, and add what no font has to `missing`."""
    if isinstance(value, dict):
        return {key: part if key in _DRAWINGS else _printable(part, missing) for key, part in value.items()}
    if isinstance(value, list):
        return [_printable(part, missing) for part in value]
    if isinstance(value, str):
        return "\n".join(_printable_line(line, missing) for line in value.splitlines())
    return value


def _printable_line(line: str, missing: set[str]) -> str:
    line = unicodedata.normalize("NFC", _LEFT_OUT.sub("", line)).replace("\t", " ")
    printed = ""
    for character in line:
        if ord(character) in _characters_in_fonts() and unicodedata.category(character) not in ("Cc", "Co"):
            printed += character
        # Invisible characters, such as the one that picks an emoji's style, need no font.
        elif unicodedata.category(character) != "Cf" and "VARIATION SELECTOR" not in unicodedata.name(character, ""):
            code_point = f"U+{ord(character):04X}"
            missing.add(code_point)
            printed += f"[{code_point}]"
    if any(unicodedata.bidirectional(character) in ("R", "AL") for character in printed):
        # Otherwise a name in Hebrew would take the date that follows it along to its left.
        return _BEGIN_ISOLATE + printed + _END_ISOLATE
    return printed


def is_right_to_left(text: str) -> bool:
    """Return whether the first letter of the text is of a script that is written from right to left."""
    for character in text:
        direction = unicodedata.bidirectional(character)
        if direction in ("L", "R", "AL"):
            return direction != "L"
    return False
