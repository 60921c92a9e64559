import django.core.validators
import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import forum.archive.models
import forum.fields


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Correction",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("kind", forum.fields.Text()),
                ("at", models.DateTimeField(default=django.utils.timezone.now)),
                ("actor", forum.fields.Text()),
                ("summary", forum.fields.Text()),
                ("source_key", models.BigIntegerField(db_index=True)),
                ("target_key", models.BigIntegerField(db_index=True)),
                ("before", models.JSONField()),
                ("undone_at", models.DateTimeField(null=True)),
            ],
        ),
        migrations.CreateModel(
            name="Instance",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("path", forum.fields.Text()),
                ("size", models.BigIntegerField()),
                ("checksum", forum.fields.Text(verbose_name="XXH128 of the file")),
                ("content_hash", forum.fields.Text()),
                ("syntax", forum.fields.Text(verbose_name="transfer syntax")),
                ("sender", forum.fields.Text()),
                ("received_at", models.DateTimeField(default=django.utils.timezone.now, verbose_name="received")),
                ("uid", forum.fields.Text(unique=True, verbose_name="SOP Instance UID")),
                ("sop_class_uid", forum.fields.Text(verbose_name="SOP class")),
                ("filing_hash", forum.fields.Text()),
                ("is_refiled", models.BooleanField(db_default=False)),
                ("changed_hands", models.BooleanField(db_default=False)),
                ("number", forum.fields.Text()),
                ("image_type", forum.fields.Text()),
                ("creation_date", forum.fields.Text()),
                ("creation_time", forum.fields.Text()),
                ("acquired_at", forum.fields.Text(verbose_name="acquired")),
                ("laterality", forum.fields.Text()),
                ("series_laterality", forum.fields.Text()),
                ("measurement_laterality", forum.fields.Text()),
                ("document_title", forum.fields.Text()),
                ("creator_version_uid", forum.fields.Text(verbose_name="creator-version UID")),
            ],
        ),
        migrations.CreateModel(
            name="Installation",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("secret", forum.fields.Text()),
                ("lineage", forum.fields.Text()),
                ("store_mark", forum.fields.Text()),
                ("needs_rebuild", models.BooleanField(default=False)),
                ("is_restored", models.BooleanField(default=False)),
            ],
            options={
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="Purged",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("uid", forum.fields.Text(db_index=True)),
                ("changed_hands", models.BooleanField()),
            ],
        ),
        migrations.CreateModel(
            name="Series",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("uid", forum.fields.Text(unique=True, verbose_name="Series Instance UID")),
                ("received_uid", forum.fields.Text(null=True, verbose_name="UID it came with")),
                ("modality", forum.fields.Text()),
                ("number", forum.fields.Text()),
                ("date", forum.fields.Text()),
                ("time", forum.fields.Text()),
                ("description", forum.fields.Text()),
                ("laterality", forum.fields.Text()),
                ("performing_physician", forum.fields.Text()),
                ("performing_physician_key", forum.fields.Text()),
                ("model_name", forum.fields.Text()),
                ("step_start_date", forum.fields.Text()),
                ("step_start_time", forum.fields.Text()),
            ],
            options={
                "verbose_name_plural": "series",
            },
        ),
        migrations.CreateModel(
            name="StorageSettings",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "min_free_mb",
                    models.PositiveIntegerField(
                        default=3072,
                        help_text="Below this, new objects are refused (status A700).",
                        verbose_name="free space to keep, in MB",
                    ),
                ),
                (
                    "max_object_mb",
                    models.PositiveIntegerField(
                        default=32768,
                        validators=[django.core.validators.MinValueValidator(1)],
                        verbose_name="largest object, in MB",
                    ),
                ),
                (
                    "scrub_mb",
                    models.PositiveIntegerField(
                        default=200,
                        help_text="This finds damage. A round starts 30 days after the last. 0 is off.",
                        verbose_name="MB a minute to read back",
                    ),
                ),
                (
                    "uid_root",
                    models.CharField(
                        default="2.25",
                        help_text="UIDs that the archive makes start with this. Change it only to a root that your site owns.",
                        max_length=36,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[012](\\.(0|[1-9][0-9]*))+\\Z", "A root is numbers with dots between."
                            )
                        ],
                        verbose_name="UID root",
                    ),
                ),
            ],
            options={
                "verbose_name": "storage settings",
                "verbose_name_plural": "storage settings",
            },
        ),
        migrations.CreateModel(
            name="Header",
            fields=[
                (
                    "instance",
                    forum.archive.models.RowKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        serialize=False,
                        to="archive.instance",
                    ),
                ),
                ("data", models.BinaryField()),
                ("bulk", forum.fields.Text()),
            ],
        ),
        migrations.CreateModel(
            name="Recall",
            fields=[
                (
                    "instance",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        serialize=False,
                        to="archive.instance",
                    ),
                ),
                ("senders", forum.fields.Text()),
                ("held_until", models.DateTimeField()),
                ("is_same", models.BooleanField(null=True)),
                ("error", forum.fields.Text()),
            ],
        ),
        migrations.CreateModel(
            name="Thumbnail",
            fields=[
                (
                    "instance",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        serialize=False,
                        to="archive.instance",
                    ),
                ),
                ("data", models.BinaryField()),
            ],
        ),
        migrations.CreateModel(
            name="FormerFile",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("path", forum.fields.Text()),
                ("size", models.BigIntegerField()),
                ("checksum", forum.fields.Text(verbose_name="XXH128 of the file")),
                ("content_hash", forum.fields.Text()),
                ("syntax", forum.fields.Text(verbose_name="transfer syntax")),
                ("sender", forum.fields.Text()),
                ("received_at", models.DateTimeField(default=django.utils.timezone.now, verbose_name="received")),
                ("replaced_at", models.DateTimeField(default=django.utils.timezone.now, verbose_name="replaced")),
                (
                    "instance",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="former_files",
                        to="archive.instance",
                    ),
                ),
            ],
            options={
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="HeldKind",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("sop_class_uid", forum.fields.Text()),
                ("syntax", forum.fields.Text()),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("sop_class_uid", "syntax"), name="one_kind")],
            },
        ),
        migrations.CreateModel(
            name="Patient",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("words", forum.fields.Text()),
                ("patient_id", forum.fields.Text(verbose_name="patient ID")),
                ("issuer", forum.fields.Text(verbose_name="issuer of the ID")),
                ("name", forum.fields.Text()),
                ("birth_date", forum.fields.Text()),
                ("sex", forum.fields.Text()),
                ("other_ids", forum.fields.Text(verbose_name="other IDs")),
                ("ethnic_group", forum.fields.Text()),
                ("comments", forum.fields.Text()),
                ("conflicted", models.BooleanField(default=False)),
                ("kept_apart", models.BooleanField(db_default=False)),
                ("name_key_1", forum.fields.Text()),
                ("name_key_2", forum.fields.Text(null=True)),
                ("name_key_3", forum.fields.Text(null=True)),
            ],
            options={
                "indexes": [
                    models.Index(fields=["patient_id"], name="patient_id"),
                    models.Index(fields=["birth_date"], name="patient_birth_date"),
                    models.Index(fields=["name_key_1"], name="patient_name_1"),
                    models.Index(
                        condition=models.Q(("name_key_2__isnull", False)), fields=["name_key_2"], name="patient_name_2"
                    ),
                    models.Index(
                        condition=models.Q(("name_key_3__isnull", False)), fields=["name_key_3"], name="patient_name_3"
                    ),
                    models.Index(
                        condition=models.Q(("conflicted", True), ("kept_apart", False)),
                        fields=["id"],
                        name="patient_conflicted",
                    ),
                ],
                "constraints": [
                    models.UniqueConstraint(
                        condition=models.Q(("conflicted", False)), fields=("patient_id", "issuer"), name="one_id"
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="Binned",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("path", forum.fields.Text()),
                ("size", models.BigIntegerField()),
                ("checksum", forum.fields.Text(verbose_name="XXH128 of the file")),
                ("content_hash", forum.fields.Text()),
                ("syntax", forum.fields.Text(verbose_name="transfer syntax")),
                ("sender", forum.fields.Text()),
                ("received_at", models.DateTimeField(default=django.utils.timezone.now, verbose_name="received")),
                ("instance_key", models.BigIntegerField(unique=True)),
                ("uid", forum.fields.Text(db_index=True)),
                ("changed_hands", models.BooleanField()),
                ("label", forum.fields.Text()),
                ("rows", models.JSONField()),
                ("header", models.BinaryField()),
                ("thumbnail", models.BinaryField(null=True)),
                ("deleted_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("deleted_by", forum.fields.Text()),
                (
                    "patient",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT, related_name="binned", to="archive.patient"
                    ),
                ),
            ],
            options={
                "abstract": False,
            },
        ),
        migrations.AddField(
            model_name="instance",
            name="series",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT, related_name="instances", to="archive.series"
            ),
        ),
        migrations.CreateModel(
            name="SeriesRequest",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("requested_procedure_id", forum.fields.Text()),
                ("scheduled_step_id", forum.fields.Text()),
                (
                    "series",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="requests", to="archive.series"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Study",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("uid", forum.fields.Text(unique=True, verbose_name="Study Instance UID")),
                ("received_uid", forum.fields.Text(null=True, verbose_name="UID it came with")),
                ("study_id", forum.fields.Text(verbose_name="study ID")),
                ("accession_number", forum.fields.Text()),
                ("date", forum.fields.Text()),
                ("time", forum.fields.Text()),
                ("description", forum.fields.Text()),
                ("referring_physician", forum.fields.Text()),
                ("referring_physician_key", forum.fields.Text()),
                ("admitting_diagnoses", forum.fields.Text()),
                ("patient_age", forum.fields.Text()),
                (
                    "patient",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT, related_name="studies", to="archive.patient"
                    ),
                ),
            ],
            options={
                "verbose_name_plural": "studies",
            },
        ),
        migrations.AddField(
            model_name="series",
            name="study",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT, related_name="series", to="archive.study"
            ),
        ),
        migrations.CreateModel(
            name="FormerIdentity",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("former_key", models.BigIntegerField(db_index=True)),
                ("patient_id", forum.fields.Text()),
                ("issuer", forum.fields.Text()),
                ("name", forum.fields.Text()),
                ("birth_date", forum.fields.Text()),
                ("sex", forum.fields.Text()),
                (
                    "holder",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="former_identities",
                        to="archive.patient",
                    ),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["patient_id"], name="former_patient_id")],
            },
        ),
        migrations.CreateModel(
            name="ExpectedStudy",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("uid", forum.fields.Text(unique=True, verbose_name="Study Instance UID")),
                ("accession_number", forum.fields.Text()),
                (
                    "patient",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="expected_studies",
                        to="archive.patient",
                    ),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["accession_number"], name="expected_accession")],
            },
        ),
        migrations.CreateModel(
            name="Reference",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("sequence", models.BigIntegerField()),
                ("uid", forum.fields.Text()),
                ("sop_class_uid", forum.fields.Text()),
                ("code_value", forum.fields.Text()),
                ("coding_scheme", forum.fields.Text()),
                ("coding_scheme_version", forum.fields.Text()),
                (
                    "instance",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="references", to="archive.instance"
                    ),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["uid"], name="reference_uid")],
            },
        ),
        migrations.AddIndex(
            model_name="instance",
            index=models.Index(fields=["acquired_at", "id"], name="instance_acquired"),
        ),
        migrations.AddIndex(
            model_name="instance",
            index=models.Index(condition=models.Q(("path", "")), fields=["series"], name="instance_nearline"),
        ),
        migrations.AddIndex(
            model_name="seriesrequest",
            index=models.Index(fields=["requested_procedure_id"], name="request_procedure"),
        ),
        migrations.AddIndex(
            model_name="seriesrequest",
            index=models.Index(fields=["scheduled_step_id"], name="request_step"),
        ),
        migrations.AddIndex(
            model_name="study",
            index=models.Index(fields=["date", "time", "id"], name="study_date"),
        ),
        migrations.AddIndex(
            model_name="study",
            index=models.Index(fields=["accession_number"], name="study_accession"),
        ),
        migrations.AddIndex(
            model_name="study",
            index=models.Index(
                condition=models.Q(("received_uid__isnull", False)), fields=["received_uid"], name="study_received_uid"
            ),
        ),
        migrations.AddIndex(
            model_name="series",
            index=models.Index(
                condition=models.Q(("received_uid__isnull", False)), fields=["received_uid"], name="series_received_uid"
            ),
        ),
    ]
