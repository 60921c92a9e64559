"""Bases for every app's admin pages, which limit what an administrator may add, change and delete."""

from functools import cached_property
from typing import Any, TypeVar

from django import forms
from django.contrib import admin, messages
from django.core.paginator import Paginator
from django.db.models import Field, ManyToManyField, Model, TimeField
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import reverse
from django.utils.html import format_html

from forum.db.singleton import Singleton

COUNT_LIMIT = 10_000

Row = TypeVar("Row", bound=Model)


def folded(title: str, *fields: str) -> tuple[str, Any]:
    """Return a fieldset of rarely used fields. It stays closed until it is clicked, or one of them has an error."""
    return title, {"fields": fields, "classes": ["collapse"]}


class FormAdmin(admin.ModelAdmin[Row]):
    """Admin pages whose forms use checkboxes for a choice of several, and the browser's own field for a time."""

    formfield_overrides = {
        TimeField: {"widget": forms.TimeInput({"type": "time"}, format="%H:%M")},
    }

    def formfield_for_dbfield(self, db_field: "Field[Any, Any]", request: HttpRequest, **kwargs: Any) -> Any:
        if isinstance(db_field, ManyToManyField):
            return db_field.formfield(widget=forms.CheckboxSelectMultiple)
        return super().formfield_for_dbfield(db_field, request, **kwargs)


class CappedPaginator(Paginator[Any]):
    """A paginator that stops counting at `COUNT_LIMIT`, because counting a million rows takes seconds."""

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.order_by().values("pk")[:COUNT_LIMIT].count())


class ReadOnlyAdmin(admin.ModelAdmin[Any]):
    """Admin pages that only show rows, for models that only the archive's own functions may change."""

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
        """Show the list, which says so if it has more rows than were counted."""
        return super().changelist_view(request, {"count_limit": COUNT_LIMIT} | (extra_context or {}))


class SingletonAdmin(admin.ModelAdmin[Singleton]):
    """The admin page for a settings model with one row, which can be changed but not added or deleted."""

    change_form_template = "admin/settings_form.html"

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Model | None = None) -> bool:
        return False

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> HttpResponse:
        """Redirect from the list to the form of the only row."""
        return HttpResponseRedirect(change_url(self.get_object(request, "1")))

    def get_object(self, request: HttpRequest, object_id: str, from_field: str | None = None) -> Singleton:
        """Return the only row whatever ID is asked for, with its defaults if it has never been saved."""
        row = self.model.load()
        row.pk = 1
        return row

    def response_change(self, request: HttpRequest, obj: Singleton) -> HttpResponse:
        """Say that the settings were saved, and show them again."""
        self.message_user(request, "Saved.", messages.SUCCESS)
        return HttpResponseRedirect(change_url(obj))


def change_url(row: Model) -> str:
    """Return the URL of a row's page on the admin site."""
    return reverse(f"admin:{row._meta.app_label}_{row._meta.model_name}_change", args=[row.pk])


def link(row: Model) -> str:
    """Return an HTML link to a row's page on the admin site."""
    return format_html('<a href="{}">{}</a>', change_url(row), row)


def row_button(url: str, label: str) -> str:
    """Return an HTML button for a row of an admin list. It posts the list's own form, with its CSRF token, to `url`."""
    return format_html('<button class="button" formaction="{}" formmethod="post">{}</button>', url, label)
