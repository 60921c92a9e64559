import django.core.validators
import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import forum.nodes.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("nodes", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Station",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "name",
                    models.CharField(
                        max_length=16,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                        verbose_name="station name",
                    ),
                ),
                (
                    "ae_title",
                    models.CharField(
                        max_length=16,
                        unique=True,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[!-\\[\\]-~]([ -\\[\\]-~]*[!-\\[\\]-~])?\\Z",
                                "An AE title has only ASCII letters, digits and signs, and no backslash.",
                            )
                        ],
                        verbose_name="AE title",
                    ),
                ),
                (
                    "folder",
                    models.CharField(
                        max_length=500,
                        unique=True,
                        validators=[forum.nodes.models.validate_folder],
                        verbose_name="watched folder",
                    ),
                ),
                (
                    "modality",
                    models.CharField(
                        choices=[
                            ("AR", "AR: Autorefraction"),
                            ("DOC", "DOC: Document"),
                            ("GM", "GM: Microscopy"),
                            ("IOL", "IOL: Lens calculation"),
                            ("IOP", "IOP: Eye pressure"),
                            ("KER", "KER: Keratometry"),
                            ("LEN", "LEN: Lensometry"),
                            ("OAM", "OAM: Biometry"),
                            ("OP", "OP: Photograph"),
                            ("OPM", "OPM: Map"),
                            ("OPT", "OPT: OCT"),
                            ("OPV", "OPV: Visual field"),
                            ("OT", "OT: Other"),
                            ("SRF", "SRF: Refraction"),
                            ("US", "US: Ultrasound"),
                            ("VA", "VA: Visual acuity"),
                            ("XC", "XC: External photograph"),
                        ],
                        max_length=16,
                    ),
                ),
                ("shows_previews", models.BooleanField(default=True, verbose_name="show previews without being asked")),
                (
                    "settle_seconds",
                    models.PositiveIntegerField(
                        default=2,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(600),
                        ],
                        verbose_name="seconds that a file must stay unchanged",
                    ),
                ),
                (
                    "pattern",
                    models.CharField(
                        blank=True,
                        help_text="Such as {accession}_{eye}*. A file that fits exactly one of today's orders needs no operator.",
                        max_length=100,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\{(accession|patient_id)\\}", "It needs {accession} or {patient_id}."
                            )
                        ],
                        verbose_name="send by file name",
                    ),
                ),
                (
                    "max_responses",
                    models.PositiveIntegerField(
                        default=100,
                        validators=[
                            django.core.validators.MinValueValidator(10),
                            django.core.validators.MaxValueValidator(999),
                        ],
                        verbose_name="most results of a query",
                    ),
                ),
                (
                    "response_timeout",
                    models.PositiveIntegerField(
                        default=20,
                        validators=[
                            django.core.validators.MinValueValidator(10),
                            django.core.validators.MaxValueValidator(60),
                        ],
                        verbose_name="seconds to wait for a response",
                    ),
                ),
                (
                    "network_timeout",
                    models.PositiveIntegerField(
                        default=5,
                        validators=[
                            django.core.validators.MinValueValidator(5),
                            django.core.validators.MaxValueValidator(20),
                        ],
                        verbose_name="seconds to connect",
                    ),
                ),
                (
                    "idle_timeout",
                    models.PositiveIntegerField(
                        default=30,
                        validators=[
                            django.core.validators.MinValueValidator(10),
                            django.core.validators.MaxValueValidator(60),
                        ],
                        verbose_name="seconds that an association may stall",
                    ),
                ),
                (
                    "log_level",
                    models.PositiveIntegerField(
                        choices=[(10, "DEBUG"), (20, "INFO"), (30, "WARNING"), (40, "ERROR"), (50, "FATAL")],
                        default=20,
                        verbose_name="network log level",
                    ),
                ),
                (
                    "institution_name",
                    models.CharField(
                        blank=True,
                        max_length=64,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                (
                    "department",
                    models.CharField(
                        blank=True,
                        max_length=64,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                ("institution_address", models.TextField(blank=True, max_length=1024)),
                (
                    "manufacturer",
                    models.CharField(
                        blank=True,
                        max_length=64,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                (
                    "model_name",
                    models.CharField(
                        blank=True,
                        max_length=64,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                (
                    "laterality",
                    models.CharField(
                        choices=[
                            ("series", "Laterality of the series (right or left)"),
                            ("image", "Image Laterality (right, left or both)"),
                            ("none", "No laterality"),
                        ],
                        default="series",
                        max_length=6,
                    ),
                ),
                (
                    "series_description",
                    models.CharField(
                        blank=True,
                        max_length=64,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                ("document_title", models.CharField(blank=True, max_length=1024, verbose_name="PDF document title")),
                (
                    "document_type",
                    models.CharField(
                        blank=True,
                        max_length=64,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                        verbose_name="PDF document type",
                    ),
                ),
                ("image_comments", models.TextField(blank=True, max_length=10240)),
                ("problem", models.TextField(blank=True, editable=False)),
                (
                    "node",
                    models.OneToOneField(editable=False, on_delete=django.db.models.deletion.CASCADE, to="nodes.node"),
                ),
                (
                    "storage",
                    models.ForeignKey(
                        blank=True,
                        help_text="Empty is this archive.",
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="storage and query provider",
                    ),
                ),
                (
                    "worklist",
                    models.ForeignKey(
                        blank=True,
                        help_text="Empty is this archive.",
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="nodes.node",
                        verbose_name="worklist provider",
                    ),
                ),
            ],
            options={
                "ordering": ["name"],
            },
        ),
        migrations.CreateModel(
            name="Send",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("subject", models.JSONField()),
                ("seed", models.TextField()),
                ("study_uid", models.TextField(db_index=True)),
                ("eye", models.CharField(blank=True, max_length=1)),
                ("acquired_at", models.DateTimeField(null=True)),
                ("last_series_number", models.PositiveIntegerField()),
                ("sent_by", models.TextField()),
                ("created_at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
                (
                    "station",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="sends", to="link.station"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="File",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.TextField()),
                ("place", models.TextField()),
                ("target", models.TextField(blank=True)),
                ("is_in_folder", models.BooleanField(default=True)),
                ("size", models.BigIntegerField()),
                ("modified_ns", models.BigIntegerField()),
                ("seen_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("arriving", "Arriving"),
                            ("ready", "Ready"),
                            ("sending", "Sending"),
                            ("discarding", "Discarding"),
                            ("returning", "Returning"),
                            ("transmitted", "Transmitted"),
                            ("failed", "Failed"),
                            ("discarded", "Discarded"),
                        ],
                        default="arriving",
                        max_length=12,
                    ),
                ),
                ("error", models.TextField(blank=True)),
                ("digest", models.TextField(blank=True)),
                ("is_pdf", models.BooleanField(default=False)),
                ("instances", models.PositiveIntegerField(default=0)),
                ("preview", models.BinaryField(null=True)),
                ("rotation", models.PositiveIntegerField(default=0)),
                ("is_name_checked", models.BooleanField(default=False)),
                ("series_number", models.PositiveIntegerField(default=0)),
                ("first_number", models.PositiveIntegerField(default=0)),
                (
                    "send",
                    models.ForeignKey(
                        null=True, on_delete=django.db.models.deletion.CASCADE, related_name="files", to="link.send"
                    ),
                ),
                (
                    "station",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="files", to="link.station"
                    ),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["state", "station"], name="file_state")],
                "constraints": [
                    models.UniqueConstraint(
                        condition=models.Q(("is_in_folder", True)), fields=("station", "place"), name="one_file"
                    )
                ],
            },
        ),
    ]
