"""Lays out a document's frames for paper: in true proportions, with their marks and a scale bar."""

import math
from typing import Any, NamedTuple

from forum.imaging import geometry
from forum.viewer import marks
from forum.viewer.panes import Pane

# The room for a picture in millimetres. It fits on A4 and on Letter, with the captions.
_WIDTH = 180
_HEIGHT = 205
# A scale bar takes at most this share of the picture's width.
_LONGEST_BAR = 0.2


class Page(NamedTuple):
    """One frame or page as it is printed."""

    number: int
    # The width and height in millimetres, or None for a page of a PDF, which brings its own.
    size: tuple[float, float] | None
    # The scale bar's text and its share of the width in percent, or None where there is no scale.
    bar: tuple[str, float] | None
    # Whether it is a B-scan that does not state the shape of its pixels.
    is_shape_unknown: bool
    since_injection: str
    marks: list[dict[str, Any]]


def pages(pane: Pane, numbers: list[int]) -> list[Page]:
    """Return the pages for these frames of a document. The first frame is 1."""
    all_marks = marks.on(pane.instance, pane.header) if numbers else []
    return [_page(pane, number, [one for one in all_marks if one.mark.frame == number]) for number in numbers]


def _page(pane: Pane, number: int, on_frame: list[marks.Shown]) -> Page:
    spacing = geometry.spacing(pane.header, number - 1)
    columns, rows = geometry.pixel_counts(pane.header)
    size = None
    bar = None
    if columns and rows and not pane.image["isPaged"]:
        shape = columns / rows * geometry.pixel_shape(pane.header, number - 1)
        width = min(_WIDTH, _HEIGHT * shape)
        size = (round(width, 2), round(width / shape, 2))
        if spacing and pane.image["hasRuler"]:
            bar = _scale_bar(columns * spacing[0])
    times = pane.image.get("times", [])
    return Page(
        number,
        size,
        bar,
        is_shape_unknown=pane.image["isScan"] and not spacing,
        since_injection=times[number - 1] if number <= len(times) else "",
        marks=[_drawn(one) for one in on_frame],
    )


def _scale_bar(width_in_mm: float) -> tuple[str, float] | None:
    """Return the text and the share in percent of the longest round length that fits."""
    longest = width_in_mm * _LONGEST_BAR
    if not 0.001 <= longest < math.inf:
        return None
    power = 10 ** math.floor(math.log10(longest))
    length = max(step * power for step in (1, 2, 5) if step == 1 or step * power <= longest)
    text = f"{length * 1000:g} µm" if length < 1 else f"{length:g} mm"
    return text, round(100 * length / width_in_mm, 3)


def _drawn(shown: marks.Shown) -> dict[str, Any]:
    """Return a mark with its ends in percent of the picture."""
    ends = [f"{100 * part:.3f}%" for point in shown.mark.points for part in point]
    return {"mark": shown.mark, "length": shown.length, "ends": ends}
