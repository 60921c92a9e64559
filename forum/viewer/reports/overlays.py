"""Lays out the rulers and arrows on a report's pictures. Positions are in the units of the drawing."""

import math
from collections.abc import Sequence
from typing import Any

from forum.clinical.models import Mark

# The width of every drawing.
WIDTH = 1000
_ARROW_HEAD = 26
_RULER_END = 10
_MAX_LISTED_MARKS = 12


def drawn(mark: Mark, number: int, height: float, extent: tuple[float, float] | None) -> dict[str, Any]:
    """Return a ruler or an arrow for the template: its path, and its text with the place for that."""
    (x1, y1), (x2, y2) = ((x * WIDTH, y * height) for x, y in mark.points)
    angle = math.atan2(y2 - y1, x2 - x1)

    def towards(x: float, y: float, turn: float, distance: float) -> str:
        return f"{x + distance * math.cos(angle + turn):.1f} {y + distance * math.sin(angle + turn):.1f}"

    path = f"M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}"
    length = ""
    if mark.kind == Mark.Kind.ARROW:
        path += f"M{towards(x2, y2, 0.45, -_ARROW_HEAD)}L{x2:.1f} {y2:.1f}L{towards(x2, y2, -0.45, -_ARROW_HEAD)}"
        text_x, text_y = x1, y1 + (-24 if y2 >= y1 else 24)
    else:
        for x, y in ((x1, y1), (x2, y2)):
            path += f"M{towards(x, y, math.pi / 2, _RULER_END)}L{towards(x, y, math.pi / 2, -_RULER_END)}"
        length = _length(mark, extent)
        text_x, text_y = (x1 + x2) / 2, min(y1, y2) - 32
    # A label may be long, and in any script. So the picture has its number, and the legend its text.
    text = f"({number}) {length}".strip() if mark.label else length
    half_width = 9 * len(text) + 6
    return {
        "path": path,
        "length": length,
        "text": text,
        "half_width": half_width,
        "x": min(max(text_x, half_width), WIDTH - half_width),
        "y": min(max(text_y, 20), height - 20),
    }


def _length(ruler: Mark, extent: tuple[float, float] | None) -> str:
    """Format a ruler's length as the viewer does. It is empty if the image has no scale."""
    if not extent:
        return ""
    (x1, y1), (x2, y2) = ruler.points
    millimetres = math.hypot((x2 - x1) * extent[0], (y2 - y1) * extent[1])
    return f"{millimetres * 1000:.0f} µm" if millimetres < 1 else f"{millimetres:.2f} mm"


def legend(marks: Sequence[Mark], drawings: list[dict[str, Any]]) -> list[str]:
    """Return the lines below a picture that give the labels of its marks."""
    lines = []
    for number, (mark, drawing) in enumerate(zip(marks, drawings, strict=True), 1):
        if mark.label:
            lines.append(f"({number}) {mark.label}" + (f": {drawing['length']}" if drawing["length"] else ""))
    if len(lines) > _MAX_LISTED_MARKS:
        lines[_MAX_LISTED_MARKS:] = [f"The other {len(lines) - _MAX_LISTED_MARKS} labels are in the record."]
    has_lengths = any(drawing["length"] for drawing in drawings)
    if not has_lengths and any(mark.kind == Mark.Kind.RULER for mark in marks):
        lines.append("A ruler has no length here, because the image has no scale that holds across it.")
    return lines
