"""The index. These rows, and not the files, say whose an instance is.

Values are text in DICOM's own form, and empty when unknown. Mind that `patient.patient_id` and
`study.study_id` are DICOM attributes, while `study.patient_id` and `series.study_id` are Django's row keys.
"""

from django.core.validators import MinValueValidator, RegexValidator
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Q
from django.utils import timezone

from forum.db.fields import Text
from forum.db.singleton import Singleton
from forum.imaging import kinds, names, uids, values


def _where_set(field: str, name: str) -> models.Index:
    """Most rows leave such a field null, and then cost the index nothing."""
    return models.Index(fields=[field], name=name, condition=Q(**{f"{field}__isnull": False}))


class Patient(models.Model):
    # As `names.search_words` gives them. A search reads this in every row, which is quickest in the first column.
    words = Text()
    patient_id = Text("patient ID")
    issuer = Text("issuer of the ID")
    name = Text()
    birth_date = Text()
    sex = Text()
    other_ids = Text("other IDs")
    ethnic_group = Text()
    comments = Text()
    # Has no ID, or one that somebody else had first. A person must decide who this is.
    conflicted = models.BooleanField(default=False)
    # A person has decided that this is someone else, so the conflict has left the queue.
    kept_apart = models.BooleanField(db_default=False)
    # The name's groups, as `names.search_keys` gives them.
    name_key_1 = Text()
    name_key_2 = Text(null=True)
    name_key_3 = Text(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["patient_id", "issuer"], condition=Q(conflicted=False), name="one_id")
        ]
        indexes = [
            models.Index(fields=["patient_id"], name="patient_id"),
            models.Index(fields=["birth_date"], name="patient_birth_date"),
            models.Index(fields=["name_key_1"], name="patient_name_1"),
            _where_set("name_key_2", "patient_name_2"),
            _where_set("name_key_3", "patient_name_3"),
            models.Index(fields=["id"], name="patient_conflicted", condition=Q(conflicted=True, kept_apart=False)),
        ]

    def __str__(self) -> str:
        return f"{names.display(self.name) or 'No name'} · {self.patient_id or 'no ID'}"


class FormerIdentity(models.Model):
    """How a patient was known before an edit or a merge. Instruments go on sending under it for a while."""

    holder = models.ForeignKey(Patient, models.CASCADE, related_name="former_identities")
    # The row that it was. After a merge that row is gone, and the audit trail still names it.
    former_key = models.BigIntegerField(db_index=True)
    patient_id = Text()
    issuer = Text()
    name = Text()
    birth_date = Text()
    sex = Text()
    # Null if it is the same person. If it may be another, the Study UIDs for which it still leads to the holder,
    # with backslashes between.
    study_uids = Text(null=True)

    class Meta:
        indexes = [models.Index(fields=["patient_id"], name="former_patient_id")]

    def __str__(self) -> str:
        return f"{names.display(self.name)} · {self.patient_id}"

    def leads_for(self, study_uid: str) -> bool:
        return self.study_uids is None or (bool(study_uid) and study_uid in self.study_uids.split("\\"))


class ExpectedStudy(models.Model):
    """An ordered study. Its UID is this patient's before any image has come."""

    patient = models.ForeignKey(Patient, models.PROTECT, related_name="expected_studies")
    uid = Text("Study Instance UID", unique=True)
    accession_number = Text()
    # Whom the order named, if that is not how the record read. Undoing a merge goes by it.
    ordered_for = models.JSONField(null=True)

    class Meta:
        indexes = [models.Index(fields=["accession_number"], name="expected_accession")]

    def __str__(self) -> str:
        return self.uid


class Study(models.Model):
    patient = models.ForeignKey(Patient, models.PROTECT, related_name="studies")
    uid = Text("Study Instance UID", unique=True)
    # Set if the study came with a UID that was another patient's, so that the rest of it finds this row.
    received_uid = Text("UID it came with", null=True)
    study_id = Text("study ID")
    accession_number = Text()
    date = Text()
    time = Text()
    description = Text()
    referring_physician = Text()
    referring_physician_key = Text()
    admitting_diagnoses = Text()
    patient_age = Text()

    class Meta:
        verbose_name_plural = "studies"
        indexes = [
            models.Index(fields=["date", "time", "id"], name="study_date"),
            models.Index(fields=["accession_number"], name="study_accession"),
            _where_set("received_uid", "study_received_uid"),
        ]

    def __str__(self) -> str:
        return f"{self.description or 'Study'}, {values.display_date(self.date) or 'undated'}"


class Series(models.Model):
    study = models.ForeignKey(Study, models.PROTECT, related_name="series")
    uid = Text("Series Instance UID", unique=True)
    received_uid = Text("UID it came with", null=True)
    modality = Text()
    number = Text()
    date = Text()
    time = Text()
    description = Text()
    laterality = Text()
    performing_physician = Text()
    performing_physician_key = Text()
    model_name = Text()
    step_start_date = Text()
    step_start_time = Text()

    class Meta:
        verbose_name_plural = "series"
        indexes = [_where_set("received_uid", "series_received_uid")]

    def __str__(self) -> str:
        return f"{self.modality} series {self.number}".strip()


class SeriesRequest(models.Model):
    """An item of Request Attributes Sequence."""

    series = models.ForeignKey(Series, models.CASCADE, related_name="requests")
    requested_procedure_id = Text()
    scheduled_step_id = Text()

    class Meta:
        indexes = [
            models.Index(fields=["requested_procedure_id"], name="request_procedure"),
            models.Index(fields=["scheduled_step_id"], name="request_step"),
        ]

    def __str__(self) -> str:
        return self.requested_procedure_id


class StoredFile(models.Model):
    # Below the store's `objects`. Empty while another archive keeps the file for us.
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
    EYE_FIELDS = ("laterality", "series_laterality", "measurement_laterality", "corrected_eye")

    series = models.ForeignKey(Series, models.PROTECT, related_name="instances")
    uid = Text("SOP Instance UID", unique=True)
    sop_class_uid = Text("SOP class")
    # `indexing.filing_hash` of what the file says, so that it can leave unread while the rows agree.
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
        return Q(laterality=eye) | Q(laterality="", measurement_laterality=eye)

    @property
    def eye(self) -> str:
        eye = self.laterality or self.measurement_laterality
        return eye if eye in ("R", "L", "B") else ""

    @property
    def label(self) -> str:
        """What a clinic would call it."""
        kind = kinds.MODALITIES.get(self.series.modality) or uids.name(self.sop_class_uid).removesuffix(" Storage")
        return self.document_title or self.series.description or kind


class RowKey(models.OneToOneField):
    """SQLite keeps no second index for a key of the type `integer`, which is one page fewer in every store."""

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
    """The archive has stored this class in this syntax. C-GET must agree on a syntax before it knows the instance."""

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
    """A cache. It is in the database so that every host has it, also while the file is away."""

    instance = models.OneToOneField(Instance, models.CASCADE, primary_key=True)
    # A JPEG, or empty if the instance cannot be shown.
    data = models.BinaryField()

    def __str__(self) -> str:
        return f"Thumbnail {self.pk}"


class Recall(models.Model):
    """We have asked another archive for a copy. What comes is compared, may restore the file, but replaces none."""

    instance = models.OneToOneField(Instance, models.CASCADE, primary_key=True)
    # The AE titles that the copy may come from.
    senders = Text()
    # Until then, others who want the instance wait for this one's outcome.
    held_until = models.DateTimeField()
    is_same = models.BooleanField(null=True)
    error = Text()
    # The scrub only wants to know that the copy is whole.
    only_compares = models.BooleanField(db_default=False)
    # Why the last fetch failed, if the other archive answered. It stays until a fetch succeeds.
    missing_reason = Text(null=True)

    class Meta:
        indexes = [_where_set("missing_reason", "recall_missing")]

    def __str__(self) -> str:
        return f"Recall {self.pk}"


class Departure(models.Model):
    """We are about to give up this instance's file, so queries already answer NEARLINE."""

    instance = models.OneToOneField(Instance, models.CASCADE, primary_key=True)
    # Names the pass that may delete the file, since two may run at once.
    token = Text()
    announced_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return f"Departure {self.pk}"


class Reference(models.Model):
    """An item of a sequence that points to another instance, once for each of its purposes."""

    instance = models.ForeignKey(Instance, models.CASCADE, related_name="references")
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


class Binned(StoredFile):
    """A deleted instance. Its rows are packed away here, so that no query can find it, and its file stays."""

    patient = models.ForeignKey(Patient, models.PROTECT, related_name="binned")
    instance_key = models.BigIntegerField(unique=True)
    uid = Text(db_index=True)
    # Its file names the wrong patient or eye, so it is refused if it is sent again.
    changed_hands = models.BooleanField()
    label = Text()
    rows = models.JSONField()
    header = models.BinaryField()
    thumbnail = models.BinaryField(null=True)
    deleted_at = models.DateTimeField(default=timezone.now)
    deleted_by = Text()

    def __str__(self) -> str:
        return self.label


class Purged(models.Model):
    """Another archive may still have it, and nothing must bring it back unasked."""

    uid = Text(db_index=True)
    changed_hands = models.BooleanField()

    def __str__(self) -> str:
        return self.uid


class Correction(models.Model):
    """A merge, a reassignment or a change of eye, with what it takes to undo it."""

    MERGE, REASSIGNMENT, EYE = "merge", "reassignment", "eye"

    kind = Text()
    at = models.DateTimeField(default=timezone.now)
    actor = Text()
    summary = Text()
    # Rows of patients, which a merge may since have removed.
    source_key = models.BigIntegerField(db_index=True)
    target_key = models.BigIntegerField(db_index=True)
    before = models.JSONField()
    undone_at = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return self.summary


class Installation(Singleton):
    """What all hosts of one archive share."""

    secret = Text()
    # Changes when the index is rebuilt, since patients may then get other keys.
    lineage = Text()
    # For each lineage that this one was made from, the highest patient and instance keys that it took over.
    ancestors = models.JSONField(default=dict)
    # Changes when `forum move` gives the archive another database or store.
    home = Text(default="")
    # The highest key of an instance that has been deleted. Deleting the newest does not put the index behind.
    deleted_key = models.BigIntegerField(default=0)
    # The last restore or rebuild. What the index knew of other archives before that may be out of date.
    recovered_at = models.DateTimeField(null=True)
    # What the store says of itself. Empty until the two have met.
    store_mark = Text()
    # This database is new, although the store has files.
    needs_rebuild = models.BooleanField(default=False)
    # Its rows came from a backup, so the journal must be of the same lineage.
    is_restored = models.BooleanField(default=False)


class StorageSettings(Singleton):
    min_free_mb = models.PositiveIntegerField(
        "free space to keep, in MB",
        default=3072,
        help_text="Below this, new objects are refused (status A700).",
    )
    max_object_mb = models.PositiveIntegerField(
        "largest object, in MB", default=32_768, validators=[MinValueValidator(1)]
    )
    scrub_mb = models.PositiveIntegerField(
        "MB a minute to read back",
        default=200,
        help_text="This finds damage. A round starts 30 days after the last. 0 is off.",
    )
    uid_root = models.CharField(
        "UID root",
        max_length=36,
        default=uids.UUID_ROOT,
        validators=[RegexValidator(r"\A[012](\.(0|[1-9][0-9]*))+\Z", "A root is numbers with dots between.")],
        help_text="UIDs that the archive makes start with this. Change it only to a root that your site owns.",
    )

    class Meta:
        verbose_name = verbose_name_plural = "storage settings"
