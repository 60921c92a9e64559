import django.core.validators
from django.db import migrations, models

import forum.nodes.models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="NetworkSettings",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "archive_title",
                    models.CharField(
                        default="CZMA",
                        max_length=16,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[!-\\[\\]-~]([ -\\[\\]-~]*[!-\\[\\]-~])?\\Z",
                                "An AE title has only ASCII letters, digits and signs, and no backslash.",
                            )
                        ],
                        verbose_name="archive's AE title",
                    ),
                ),
                (
                    "worklist_title",
                    models.CharField(
                        blank=True,
                        default="CZMAMWL",
                        help_text="Either title serves every service. Leave this one empty to have only one.",
                        max_length=16,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[!-\\[\\]-~]([ -\\[\\]-~]*[!-\\[\\]-~])?\\Z",
                                "An AE title has only ASCII letters, digits and signs, and no backslash.",
                            )
                        ],
                        verbose_name="worklist's AE title",
                    ),
                ),
                (
                    "requires_tls",
                    models.BooleanField(
                        default=False,
                        help_text="Except from this machine itself.",
                        verbose_name="refuse calls without TLS",
                    ),
                ),
                (
                    "max_associations",
                    models.PositiveIntegerField(
                        default=200,
                        help_text="For each of our AE titles.",
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(1000),
                        ],
                        verbose_name="associations at once",
                    ),
                ),
                (
                    "max_matches",
                    models.PositiveIntegerField(
                        default=5000,
                        help_text="Status C001 follows them.",
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(100000),
                        ],
                        verbose_name="matches for a query",
                    ),
                ),
                (
                    "max_worklist_matches",
                    models.PositiveIntegerField(
                        default=1000,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(100000),
                        ],
                        verbose_name="matches for a worklist query",
                    ),
                ),
                (
                    "max_references",
                    models.PositiveIntegerField(
                        default=10000,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(50000),
                        ],
                        verbose_name="instances in a commitment request",
                    ),
                ),
                (
                    "connect_timeout",
                    models.PositiveIntegerField(
                        default=10,
                        help_text="Seconds to set up an association, in either direction.",
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(300),
                        ],
                    ),
                ),
                (
                    "network_timeout",
                    models.PositiveIntegerField(
                        default=60,
                        help_text="Seconds to wait within a message, or for an answer.",
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(3600),
                        ],
                    ),
                ),
                (
                    "idle_timeout",
                    models.PositiveIntegerField(
                        default=900,
                        help_text="Seconds that an association may stay open unused.",
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(86400),
                        ],
                    ),
                ),
            ],
            options={
                "verbose_name": "network settings",
                "verbose_name_plural": "network settings",
            },
        ),
        migrations.CreateModel(
            name="Node",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "ae_title",
                    models.CharField(
                        help_text="As set on the instrument. Upper and lower case differ.",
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
                ("description", models.CharField(blank=True, help_text="For example: OCT, room 2.", max_length=100)),
                (
                    "modality",
                    models.CharField(
                        blank=True,
                        help_text="For example: OP, OPT or OPV.",
                        max_length=16,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[A-Za-z0-9_]{1,16}\\Z", "A modality is a code such as OP or OPT."
                            )
                        ],
                    ),
                ),
                (
                    "host",
                    models.CharField(
                        blank=True,
                        help_text="Name or IP address.",
                        max_length=253,
                        validators=[forum.nodes.models.validate_host],
                    ),
                ),
                (
                    "port",
                    models.PositiveIntegerField(
                        blank=True,
                        help_text="Where it listens. Needed for Echo, C-MOVE and storage commitment.",
                        null=True,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(65535),
                        ],
                    ),
                ),
                ("pinned", models.BooleanField(default=False, verbose_name="accept calls from this host only")),
                (
                    "uses_tls",
                    models.BooleanField(
                        default=False,
                        help_text="We call it with TLS, and refuse its calls without.",
                        verbose_name="use TLS",
                    ),
                ),
                (
                    "certificate_name",
                    models.CharField(
                        blank=True,
                        help_text="If set, it must show a certificate for this name, also when it calls.",
                        max_length=253,
                        validators=[forum.nodes.models.validate_host],
                    ),
                ),
                ("enabled", models.BooleanField(default=True)),
                ("last_contact_at", models.DateTimeField(editable=False, null=True, verbose_name="last contact")),
                ("may_store", models.BooleanField(default=True, verbose_name="store")),
                ("may_find", models.BooleanField(default=True, verbose_name="find")),
                ("may_retrieve", models.BooleanField(default=True, verbose_name="retrieve")),
                ("may_commit", models.BooleanField(default=True, verbose_name="ask for storage commitment")),
                (
                    "may_worklist",
                    models.BooleanField(default=True, verbose_name="read the worklist and report progress (MPPS)"),
                ),
                (
                    "duplicates",
                    models.CharField(
                        choices=[
                            ("refuse", "Refuse it (status 0111)"),
                            ("identical", "Answer Success if it is an identical copy"),
                            ("replace", "Replace the stored one, and keep the former file"),
                        ],
                        default="refuse",
                        max_length=10,
                        verbose_name="when it sends a stored SOP Instance UID",
                    ),
                ),
                (
                    "latin1",
                    models.BooleanField(
                        default=False,
                        help_text="Always on if its AE title contains IR100. Other characters become question marks.",
                        verbose_name="send it Latin-1 in place of UTF-8",
                    ),
                ),
            ],
            options={
                "ordering": ["ae_title"],
            },
        ),
    ]
