"""Instances, and what the index keeps beside each one."""

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Q
from django.utils import timezone

from forum.archive.models.studies import Series
from forum.db.fields import Text, index_where_set
from forum.imaging import kinds, uids


class StoredFile(models.Model):
    """The columns that describe one file in the store."""

    # Relative to the store's `objects/`. Empty while another archive keeps the file for us.
    path = Text()
    size = models.BigIntegerField()
    checksum = Text("XXH128 of the file")
    content_hash = Text()
    syntax = Text("transfer syntax")
    sender = Text()
    received_at = models.DateTimeField("received", default=timezone.now)

    class Meta:
        abstract = True


class Instance(StoredFile):
    """One stored DICOM object, such as a photograph, a scan or a report."""

    EYE_FIELDS = ("laterality", "series_laterality", "measurement_laterality", "corrected_eye")

    series = models.ForeignKey(Series, models.PROTECT, related_name="instances")
    uid = Text("SOP Instance UID", unique=True)
    sop_class_uid = Text("SOP class")
    # `indexing.filing_hash` of the file's own values. While the rows give the same hash, the file is sent unparsed.
    filing_hash = Text()
    # A hash for each large value that the content hash leaves out, such as a private block: `00731010:9f…`.
    # Null for an instance from the first data format, until it is compared with a copy.
    bulk_hashes = Text(null=True)
    # Moved to another study, so that the rows also decide the study's date, accession number and so on.
    is_refiled = models.BooleanField(db_default=False)
    # Moved to another patient, so that all that its file says of a person is about someone else.
    changed_hands = models.BooleanField(db_default=False)
    number = Text()
    image_type = Text()
    creation_date = Text()
    creation_time = Text()
    acquired_at = Text("acquired")
    laterality = Text()
    # Laterality (0020,0060) as this instance states it, since a series often holds both eyes.
    series_laterality = Text()
    measurement_laterality = Text()
    # The eye that a person has put in place of the file's. The three columns above follow it.
    corrected_eye = Text(null=True)
    document_title = Text()
    creator_version_uid = Text("creator-version UID")

    class Meta:
        indexes = [
            models.Index(fields=["acquired_at", "id"], name="instance_acquired"),
            models.Index(fields=["series"], name="instance_nearline", condition=Q(path="")),
        ]

    def __str__(self) -> str:
        return f"{uids.name(self.sop_class_uid).removesuffix(' Storage')} {self.number}".strip()

    @staticmethod
    def of_eye(eye: str) -> Q:
        """Return a filter for the instances of this eye: R, L or B."""
        return Q(laterality=eye) | Q(laterality="", measurement_laterality=eye)

    @staticmethod
    def of_day(day: str) -> Q:
        """Return a filter for the instances that were acquired on this day, given as YYYYMMDD, or else are undated."""
        # A tilde sorts after every time of day.
        return Q(acquired_at__range=(day, f"{day}~")) if day else Q(acquired_at="")

    @property
    def eye(self) -> str:
        """The eye that the instance shows: R, L, B for both, or empty if it is not known."""
        eye = self.laterality or self.measurement_laterality
        return eye if eye in ("R", "L", "B") else ""

    @property
    def label(self) -> str:
        """The name that a clinic would use: the document's title, the series' description, or the kind of exam."""
        kind = kinds.MODALITIES.get(self.series.modality) or uids.name(self.sop_class_uid).removesuffix(" Storage")
        return self.document_title or self.series.description or kind


class RowKey(models.OneToOneField):
    """A one-to-one primary key whose column has the type `integer` on SQLite.

    SQLite keeps no second index for such a column, so each stored object writes one page fewer.
    """

    def db_type(self, connection: BaseDatabaseWrapper) -> str | None:
        return "integer" if connection.vendor == "sqlite" else super().db_type(connection)


class Header(models.Model):
    """An instance's data set without its large values, so that queries never need the file."""

    instance = RowKey(Instance, models.CASCADE, primary_key=True)
    # Explicit VR little endian, compressed with zlib.
    data = models.BinaryField()
    # The path and VR of each value that is left out: `7FE00010:OB`, with spaces between.
    bulk = Text()

    def __str__(self) -> str:
        return f"Header {self.pk}"


class HeldKind(models.Model):
    """A pair of SOP class and transfer syntax that the archive has stored.

    C-GET needs these, because it must agree on a syntax before it knows which instances are wanted.
    """

    sop_class_uid = Text()
    syntax = Text()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["sop_class_uid", "syntax"], name="one_kind")]

    def __str__(self) -> str:
        return f"{uids.name(self.sop_class_uid)}, {uids.name(self.syntax)}"

    @staticmethod
    def note(sop_class_uid: str, syntax: str) -> None:
        """Record that the archive holds this class in this syntax, unless it has already."""
        HeldKind.objects.bulk_create([HeldKind(sop_class_uid=sop_class_uid, syntax=syntax)], ignore_conflicts=True)


class Thumbnail(models.Model):
    """The cached thumbnail of an instance.

    It is in the database so that every host has it, even while another archive keeps the file.
    """

    instance = models.OneToOneField(Instance, models.CASCADE, primary_key=True)
    # A JPEG, or empty if the instance cannot be shown.
    data = models.BinaryField()

    def __str__(self) -> str:
        return f"Thumbnail {self.pk}"


class Recall(models.Model):
    """A request to another archive for its copy of an instance, and the outcome.

    The copy is compared with our record. It may restore a lost or offloaded file, but never replaces a sound one.
    """

    instance = models.OneToOneField(Instance, models.CASCADE, primary_key=True)
    # The AE titles that the copy may come from, with backslashes between.
    senders = Text()
    # Until then, others who want the instance wait for this one's outcome.
    held_until = models.DateTimeField()
    # Whether the copy matched. Null until one has come.
    is_same = models.BooleanField(null=True)
    error = Text()
    # The scrub only wants to know that the copy is whole.
    only_compares = models.BooleanField(db_default=False)
    # Why the last fetch failed, if the other archive answered. It stays until a fetch succeeds.
    missing_reason = Text(null=True)

    class Meta:
        indexes = [index_where_set("missing_reason", "recall_missing")]

    def __str__(self) -> str:
        return f"Recall {self.pk}"


class Departure(models.Model):
    """A notice that an instance's file is about to be deleted here, so queries already answer NEARLINE."""

    instance = models.OneToOneField(Instance, models.CASCADE, primary_key=True)
    # Names the pass that may delete the file, since two may run at once.
    token = Text()
    announced_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return f"Departure {self.pk}"


class Reference(models.Model):
    """A sequence item that points to another instance. An item with several purposes has a row for each."""

    instance = models.ForeignKey(Instance, models.CASCADE, related_name="references")
    # The tag of the sequence.
    sequence = models.BigIntegerField()
    uid = Text()
    sop_class_uid = Text()
    code_value = Text()
    coding_scheme = Text()
    coding_scheme_version = Text()

    class Meta:
        indexes = [models.Index(fields=["uid"], name="reference_uid")]

    def __str__(self) -> str:
        return self.uid


class FormerFile(StoredFile):
    """A file that a resend took the place of. It is kept, because it was once acknowledged."""

    # The row stays while its instance is in the bin.
    instance = models.ForeignKey(Instance, models.DO_NOTHING, db_constraint=False, related_name="former_files")
    replaced_at = models.DateTimeField("replaced", default=timezone.now)

    def __str__(self) -> str:
        return self.path
