"""Bases for every app's admin pages, which limit what an administrator may add, change and delete."""

from functools import cached_property
from typing import Any

from django.contrib import admin
from django.core.paginator import Paginator
from django.db.models import Model
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.html import format_html

from forum.db.singleton import Singleton

COUNT_LIMIT = 10_000


class CappedPaginator(Paginator[Any]):
    """Counts no further than people page, because counting a million rows takes seconds."""

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.order_by().values("pk")[:COUNT_LIMIT].count())


class ReadOnlyAdmin(admin.ModelAdmin[Any]):
    """For rows that only the archive's own functions may change."""

    paginator = CappedPaginator
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    sortable_by = ()
    ordering = ("-pk",)
    list_per_page = 50

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return False

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> HttpResponse:
        title = str(self.opts.verbose_name_plural)
        context = {"title": title[0].upper() + title[1:], "count_limit": COUNT_LIMIT}
        return super().changelist_view(request, context | (extra_context or {}))


class SingletonAdmin(admin.ModelAdmin[Singleton]):
    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return False

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> HttpResponse:
        return HttpResponseRedirect(change_url(self.get_object(request, "1")))

    def get_object(self, request: HttpRequest, object_id: str, from_field: str | None = None) -> Singleton:
        row = self.model.load()
        row.pk = 1
        return row


def change_url(row: Model) -> str:
    return reverse(f"admin:{row._meta.app_label}_{row._meta.model_name}_change", args=[row.pk])


def link(row: Model) -> str:
    return format_html('<a href="{}">{}</a>', change_url(row), row)


def row_button(url: str, label: str) -> str:
    """Posts the list's own form, with its CSRF token, to another address."""
    return format_html('<button class="button" formaction="{}" formmethod="post">{}</button>', url, label)
