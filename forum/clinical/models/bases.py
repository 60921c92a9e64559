"""What all entries share: an author, a time and a history, and either a patient or a document to belong to."""

import json
import uuid
from collections.abc import Iterator
from datetime import datetime
from typing import Any, ClassVar, NamedTuple, Self

from django.apps import apps
from django.core.serializers.json import DjangoJSONEncoder
from django.db import models
from django.utils import timezone

from forum.archive.models import Instance, Patient


class Version(NamedTuple):
    """An entry as it once was, with who made it so and when."""

    entry: "Entry"
    by: str
    at: datetime


def _shown_name(username: str) -> str:
    """Return what pages call an account. That of a token is `token:NAME:RANDOM`, and is shown as its NAME."""
    if username.startswith("token:"):
        return username.removeprefix("token:").rpartition(":")[0]
    return username


class Entry(models.Model):
    """Something that a person or a program has written into a record.

    It is never deleted or overwritten. A change keeps the earlier version in `history`, and removing sets a flag.
    """

    # The fields that its author fills in, and that a version consists of.
    CONTENT: ClassVar[tuple[str, ...]] = ()

    # Unlike a serial number, this stays the same through a rebuild.
    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    author = models.TextField()
    created_at = models.DateTimeField(default=timezone.now)
    changed_by = models.TextField(default="")
    changed_at = models.DateTimeField(null=True)
    is_removed = models.BooleanField(default=False)
    # The earlier versions, oldest first. Each has "content", "by" and "at".
    history = models.JSONField(default=list)

    class Meta:
        abstract = True

    @classmethod
    def subclasses(cls) -> list[type[Self]]:
        """Return the models, in any app, that are entries of this kind."""
        return [model for model in apps.get_models() if issubclass(model, cls)]

    @property
    def version(self) -> int:
        """How often it has been changed. A form sends this back, so that it never overwrites a colleague's change."""
        return len(self.history)

    @property
    def author_name(self) -> str:
        return _shown_name(self.author)

    @property
    def editor_name(self) -> str:
        """Who changed or removed it last."""
        return _shown_name(self.changed_by)

    @property
    def model_name(self) -> str:
        """The kind of entry, as URLs and templates name it."""
        return str(self._meta.model_name)

    def content(self) -> dict[str, Any]:
        """Return the present values of the `CONTENT` fields, as JSON would hold them."""
        values = {name: getattr(self, name) for name in self.CONTENT}
        return dict(json.loads(json.dumps(values, cls=DjangoJSONEncoder)))

    def earlier_versions(self) -> Iterator[Version]:
        """Yield what the entry said before each change, newest first. The copies are only for showing."""
        for earlier in reversed(self.history):
            fields = [field for field in self._meta.fields if field.name in earlier["content"]]
            values = {field.name: field.to_python(earlier["content"][field.name]) for field in fields}
            yield Version(type(self)(**values), _shown_name(earlier["by"]), datetime.fromisoformat(earlier["at"]))

    def check_content(self, patient: Patient) -> None:
        """Tidy the `CONTENT` fields, and raise `BadField` for one that cannot be right."""

    def save_derived_rows(self) -> None:
        """Bring into line any rows that are worked out from this entry. This is called whenever it has been saved."""


class PatientEntry(Entry):
    """An entry about a patient. It follows a merge and its undoing, and stays when documents are reassigned."""

    # Tells `forum.archive.identity` that these rows are part of what a patient owns.
    belongs_to_record = True

    patient = models.ForeignKey(Patient, models.PROTECT, related_name="%(class)ss")
    # It was written while two records were merged that have since been parted, so it may be the other person's.
    is_in_doubt = models.BooleanField(default=False)

    class Meta:
        abstract = True

    @classmethod
    def of(cls, patient: Patient) -> "models.QuerySet[Self]":
        """Return the patient's entries of this kind, without the removed ones."""
        return cls.ever_of(patient).filter(is_removed=False)

    @classmethod
    def ever_of(cls, patient: Patient) -> "models.QuerySet[Self]":
        return cls._default_manager.filter(patient=patient)


class DocumentEntry(Entry):
    """An entry on one document. It goes wherever that goes, waits while it is in the bin, and is purged with it."""

    instance = models.ForeignKey(Instance, models.DO_NOTHING, db_constraint=False, related_name="%(class)ss")

    class Meta:
        abstract = True

    @classmethod
    def of(cls, patient: Patient) -> "models.QuerySet[Self]":
        """Return the entries of this kind on the patient's documents, without the removed ones."""
        return cls._default_manager.filter(instance__series__study__patient=patient, is_removed=False)

    @classmethod
    def ever_of(cls, patient: Patient) -> "models.QuerySet[Self]":
        return cls._default_manager.filter(instance__series__study__patient=patient).select_related("instance__series")
