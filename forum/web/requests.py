"""Reads what a page's request holds."""

import re
from typing import Any

from django.http import HttpRequest, QueryDict

MAX_CHOSEN = 900


def keys_in(query: QueryDict, name: str) -> list[int]:
    found = [int(text) for text in query.getlist(name) if re.fullmatch(r"\d{1,18}", text, re.ASCII)]
    return list(dict.fromkeys(found))[:MAX_CHOSEN]


def posted(request: HttpRequest) -> Any:
    return request.POST if request.method == "POST" else None
