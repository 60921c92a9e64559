"""CSV answers, in which no text can turn into a spreadsheet's formula."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

from rest_framework.renderers import BaseRenderer


def as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([*map(_without_formulas, row)] for row in rows)
    return text.getvalue().encode()


def _without_formulas(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    It would do so at the start of a cell, and also after anything that it takes for a separator.
    """
    if not isinstance(cell, str):
        return cell
    return re.sub(r"(^|[;\t\r\n])(?=\s*\"*[=+\-@])", r"\1'", cell)


class CsvRenderer(BaseRenderer):
    """The renderer for `format=csv`. It only ever renders errors, because results are streamed past it."""

    media_type = "text/csv"
    format = "csv"

    def render(self, data: Any, accepted_media_type: str | None = None, renderer_context: Any = None) -> bytes:
        return as_csv(
            (name, " ".join(problem) if isinstance(problem, list) else problem) for name, problem in data.items()
        )
