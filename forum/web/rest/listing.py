from typing import Any

from django.conf import settings
from django_filters.rest_framework import DjangoFilterBackend
from rest_framework.exceptions import ValidationError
from rest_framework.pagination import PageNumberPagination
from rest_framework.request import Request


class Pages(PageNumberPagination):
    page_size = 100
    page_size_query_param = "page_size"
    max_page_size = 1000

    def get_next_link(self) -> str | None:
        return _public(super().get_next_link())

    def get_previous_link(self) -> str | None:
        return _public(super().get_previous_link())


def _public(link: str | None) -> str | None:
    return settings.PUBLIC_URL + link[link.index("/api/v1/") :] if settings.PUBLIC_URL and link else link


class StrictFilters(DjangoFilterBackend):  # type: ignore[misc]
    """A misspelt or empty filter would list everybody, and the caller would take the first."""

    def filter_queryset(self, request: Request, queryset: Any, view: Any) -> Any:
        filterset = self.get_filterset_class(view, queryset)
        known = {"page", "page_size", "format", *(filterset.base_filters if filterset else ())}
        problems = {name: ["There is no such filter."] for name in request.query_params if name not in known}
        problems |= {
            name: ["It needs a value."] for name, value in request.query_params.items() if not str(value).strip()
        }
        if problems:
            raise ValidationError(problems)
        return super().filter_queryset(request, queryset, view)
