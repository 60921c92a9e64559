"""The admin pages for patients, studies, series and instances.

They are read-only, because only the archive's own functions may change whose an image is.
"""

from functools import reduce
from operator import attrgetter, or_
from typing import Any

from django.contrib import admin
from django.contrib.admin.views.main import ChangeList
from django.db.models import Model, Q, QuerySet
from django.http import HttpRequest
from django.template.defaultfilters import filesizeformat
from django.urls import reverse
from django.utils.html import format_html

from forum.access import audit
from forum.access.admin_bases import ReadOnlyAdmin, SingletonAdmin, folded, link
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive import audit_admin  # noqa: F401 (Importing it registers its page.)
from forum.archive.attributes import Level
from forum.archive.models import FormerFile, Instance, Patient, Series, StorageSettings, Study
from forum.archive.querying import conditions
from forum.archive.querying.matching import MODELS, path
from forum.db.keys import PrimaryKey
from forum.imaging import names, uids, values

_EYES = {"R": "Right", "L": "Left", "B": "Both"}
_MAX_SEARCH_LENGTH = 200


def _matching_patients(term: str) -> QuerySet[Patient]:
    """Return the patients with this ID, or whose name as it is shown starts so: `Mül` or `Müller, Z`."""
    name = "^".join(f"{part.strip()}*" for part in term.replace(",", "^").split("^"))
    return Patient.objects.filter(Q(patient_id=term) | conditions.patient_name("", name))


def _link_to_children(row: Model, child: str, label: str) -> str:
    """Return a link to the admin list of the model `child`, filtered to the rows below this one."""
    url = reverse(f"admin:archive_{child}_changelist")
    return format_html('<a href="{}?{}={}">{}</a>', url, row._meta.model_name, row.pk, label)


class HierarchyAdmin(ReadOnlyAdmin):
    """The base of the four levels' admin pages. It gives them one search, and audits whose rows are shown."""

    level: Level
    when_empty = "Nothing is stored here. Send images from a registered instrument, or run `forum import`."
    search_fields = ["pk"]
    search_help_text = "The start of a patient's name, or a whole patient ID, accession number or UID."
    list_select_related = ()

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        """Return the rows, with those above them prefetched. A join would fetch those for every match, not one page."""
        rows = super().get_queryset(request)
        if self.level == Level.PATIENT:
            return rows
        return rows.prefetch_related(path(self.level, Level.PATIENT).removesuffix("__"))

    def get_changelist_instance(self, request: HttpRequest) -> ChangeList:
        """Return the list page, and audit the patients who are on it."""
        changelist = super().get_changelist_instance(request)
        audit.listed(Actor.of(request, Door.ADMIN), map(self._patient_key, changelist.result_list), "Admin list")
        return changelist

    def get_object(self, request: HttpRequest, object_id: str, from_field: str | None = None) -> Any:
        """Return one row, and audit that its patient's data was read."""
        row = super().get_object(request, object_id, from_field)
        if row:
            audit.seen(Actor.of(request, Door.ADMIN), Action.READ, [self._patient_key(row)], "Admin page")
        return row

    def _patient_key(self, row: Model) -> PrimaryKey:
        """Return the primary key of the patient to whom a row belongs."""
        dotted_path = path(self.level, Level.PATIENT).replace("__", ".") + "pk"
        return int(attrgetter(dotted_path)(row))

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        """Return the rows that belong to a patient, study, series or instance that the term names.

        Each level is searched by a query of its own, so that each can use its index.
        """
        term = search_term.replace("\0", "").strip()[:_MAX_SEARCH_LENGTH]
        if not term:
            return queryset, False
        searches: list[tuple[Level, QuerySet[Any]]] = [
            (Level.PATIENT, _matching_patients(term)),
            (Level.STUDY, Study.objects.filter(Q(uid=term) | Q(accession_number=term))),
            (Level.SERIES, Series.objects.filter(uid=term)),
            (Level.IMAGE, Instance.objects.filter(uid=term)),
        ]
        filters = [self._related(level, rows) for level, rows in searches if rows.exists()]
        if len(filters) > 1:
            filters = [Q(pk__in=MODELS[self.level]._default_manager.filter(condition)) for condition in filters]
        matches_nothing = Q(pk__in=[])
        return queryset.filter(reduce(or_, filters, matches_nothing)), False

    def _related(self, level: Level, rows: QuerySet[Any]) -> Q:
        """Return a filter for this page's rows that are among, above or below the given rows of `level`."""
        if level <= self.level:
            return Q(**{f"{path(self.level, level)}pk__in": rows})
        return Q(pk__in=rows.values(f"{path(level, self.level)}pk"))


@admin.register(Patient)
class PatientAdmin(HierarchyAdmin):
    level = Level.PATIENT
    list_display = ["patient_name", "born", "sex", "patient_id", "issuer", "status", "contents"]
    fieldsets = [
        (None, {"fields": ["patient_name", "born", "sex", "patient_id", "status", "contents"]}),
        folded("More details", "issuer", "other_ids", "ethnic_group", "comments"),
    ]
    list_filter = ["conflicted"]

    @admin.display(description="Name")
    def patient_name(self, patient: Patient) -> str:
        return names.display(patient.name) or "No name"

    def born(self, patient: Patient) -> str:
        return values.display_date(patient.birth_date)

    def status(self, patient: Patient) -> str:
        """Return a warning if the patient's ID is missing or is someone else's."""
        if not patient.conflicted:
            return ""
        reason = "ID in use" if patient.patient_id else "no ID"
        return format_html('<span class="warning-text">Conflicted: {}</span>', reason)

    def contents(self, patient: Patient) -> str:
        return _link_to_children(patient, "study", "Studies")


@admin.register(Study)
class StudyAdmin(HierarchyAdmin):
    level = Level.STUDY
    list_display = ["when", "owner", "description", "accession_number", "contents"]
    fieldsets = [
        (None, {"fields": ["owner", "when", "description", "accession_number", "contents"]}),
        folded("Identifiers", "study_id", "uid", "received_uid"),
    ]

    @admin.display(description="Date")
    def when(self, study: Study) -> str:
        moment = study.date + study.time if study.date else ""
        return values.display_datetime(moment) or "Undated"

    @admin.display(description="Patient")
    def owner(self, study: Study) -> str:
        return link(study.patient)

    def contents(self, study: Study) -> str:
        return _link_to_children(study, "series", "Series")


@admin.register(Series)
class SeriesAdmin(HierarchyAdmin):
    level = Level.SERIES
    list_display = ["__str__", "owner", "study", "description", "model_name", "contents"]
    fieldsets = [
        (None, {"fields": ["owner", "study", "modality", "description", "model_name", "contents"]}),
        folded("Identifiers", "number", "uid", "received_uid"),
    ]

    @admin.display(description="Patient")
    def owner(self, series: Series) -> str:
        return link(series.study.patient)

    def contents(self, series: Series) -> str:
        return _link_to_children(series, "instance", "Instances")


class FormerFileInline(admin.TabularInline[FormerFile, Instance]):
    model = FormerFile
    fields = ["replaced_at", "path", "size", "sender"]


@admin.register(Instance)
class InstanceAdmin(HierarchyAdmin):
    level = Level.IMAGE
    list_display = ["__str__", "owner", "acquired", "eye", "file_size", "sender", "received_at"]
    fieldsets = [
        (None, {"fields": ["owner", "series", "acquired", "eye", "file_size", "sender", "received_at"]}),
        folded("Identifiers and file", "uid", "sop_class_uid", "encoding", "path", "checksum"),
    ]

    def get_inlines(self, request: HttpRequest, obj: Instance | None = None) -> list[Any]:
        return [FormerFileInline] if obj and obj.former_files.exists() else []

    @admin.display(description="Patient")
    def owner(self, instance: Instance) -> str:
        return link(instance.series.study.patient)

    def acquired(self, instance: Instance) -> str:
        return values.display_datetime(instance.acquired_at)

    def eye(self, instance: Instance) -> str:
        return _EYES.get(instance.laterality or instance.measurement_laterality, "")

    @admin.display(description="Size")
    def file_size(self, instance: Instance) -> str:
        return filesizeformat(instance.size)

    @admin.display(description="Transfer syntax")
    def encoding(self, instance: Instance) -> str:
        return uids.name(instance.syntax)


@admin.register(StorageSettings)
class StorageSettingsAdmin(SingletonAdmin):
    fieldsets = [
        (None, {"fields": ["min_free_mb"]}),
        folded("Largest object, scrub and UID root", "max_object_mb", "scrub_mb", "uid_root"),
    ]
