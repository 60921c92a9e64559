"""Pagination and filtering for the REST API's lists."""

from typing import Any

from django.conf import settings
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework.exceptions import ValidationError
from rest_framework.pagination import PageNumberPagination
from rest_framework.request import Request


class Pages(PageNumberPagination):
    """Pagination by page number, whose links start with the archive's public URL."""

    page_size = 100
    page_size_query_param = "page_size"
    max_page_size = 1000

    def get_next_link(self) -> str | None:
        return _with_public_url(super().get_next_link())

    def get_previous_link(self) -> str | None:
        return _with_public_url(super().get_previous_link())


def _with_public_url(link: str | None) -> str | None:
    """Return an API link that starts with `FORUM_PUBLIC_URL` if that is set, and otherwise the link as it is."""
    if not settings.PUBLIC_URL or not link:
        return link
    path_start = link.index("/api/v1/")
    return settings.PUBLIC_URL + link[path_start:]


class StrictFilters(DjangoFilterBackend):  # type: ignore[misc]
    """A filter backend that refuses unknown and empty parameters.

    A misspelt or empty filter would list everybody, and the caller would take the first.
    """

    def filter_queryset(self, request: Request, queryset: Any, view: Any) -> Any:
        filterset = self.get_filterset_class(view, queryset)
        known = {"page", "page_size", "format"}
        if filterset:
            known.update(filterset.base_filters)
        problems = {name: ["There is no such filter."] for name in request.query_params if name not in known}
        for name, value in request.query_params.items():
            if not str(value).strip():
                problems[name] = ["It needs a value."]
        if problems:
            raise ValidationError(problems)
        return super().filter_queryset(request, queryset, view)
