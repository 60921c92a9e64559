"""Reads what a page's request holds."""

import re
from typing import Any

from django.http import HttpRequest, QueryDict

MAX_CHOSEN = 900


def keys_in(query: QueryDict, name: str) -> list[int]:
    """Return the whole numbers, usually primary keys, that a parameter lists.

    Repeats and other values are left out, and so is everything after the first `MAX_CHOSEN`.
    """
    numbers = [int(text) for text in query.getlist(name) if re.fullmatch(r"\d{1,18}", text, re.ASCII)]
    return list(dict.fromkeys(numbers))[:MAX_CHOSEN]


def posted(request: HttpRequest) -> Any:
    """Return the data to bind a form to: that of a POST, or None for any other method."""
    return request.POST if request.method == "POST" else None
