import django.core.validators
import django.utils.timezone
from django.db import migrations, models

import forum.nodes.models
import worklist.hl7.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("worklist", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Hl7Settings",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "addresses",
                    models.TextField(
                        blank=True,
                        default="127.0.0.0/8\n::1",
                        help_text="IP addresses or networks, one to a line.",
                        validators=[worklist.hl7.models.validate_networks],
                        verbose_name="accept messages from",
                    ),
                ),
                ("requires_tls", models.BooleanField(default=False, verbose_name="refuse connections without TLS")),
                (
                    "certificate_name",
                    models.CharField(
                        blank=True,
                        help_text="If set, senders must show a certificate for this name.",
                        max_length=253,
                        validators=[forum.nodes.models.validate_host],
                    ),
                ),
                (
                    "keep_days",
                    models.PositiveIntegerField(
                        default=90,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(3650),
                        ],
                        verbose_name="days to keep the message log",
                    ),
                ),
                (
                    "emr_host",
                    models.CharField(
                        blank=True,
                        help_text="Empty for no messages.",
                        max_length=253,
                        validators=[forum.nodes.models.validate_host],
                        verbose_name="host",
                    ),
                ),
                (
                    "emr_port",
                    models.PositiveIntegerField(
                        default=2575,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(65535),
                        ],
                        verbose_name="port",
                    ),
                ),
                ("emr_uses_tls", models.BooleanField(default=False, verbose_name="use TLS")),
                ("emr_application", models.CharField(blank=True, max_length=60, verbose_name="receiving application")),
                ("emr_facility", models.CharField(blank=True, max_length=60, verbose_name="receiving facility")),
                (
                    "emr_charset",
                    models.CharField(
                        default="UNICODE UTF-8",
                        max_length=20,
                        validators=[worklist.hl7.models.validate_charset],
                        verbose_name="character set",
                    ),
                ),
                (
                    "gather_seconds",
                    models.PositiveIntegerField(
                        default=2,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(3600),
                        ],
                        verbose_name="seconds to wait for the rest of a study",
                    ),
                ),
            ],
            options={
                "verbose_name": "HL7 settings",
                "verbose_name_plural": "HL7 settings",
            },
        ),
        migrations.CreateModel(
            name="LoggedMessage",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now, verbose_name="time")),
                ("is_outgoing", models.BooleanField(default=False, verbose_name="outgoing")),
                ("peer", models.TextField()),
                ("kind", models.TextField(verbose_name="type")),
                ("control_id", models.TextField(verbose_name="control ID")),
                ("patient_id", models.TextField(verbose_name="patient ID")),
                (
                    "outcome",
                    models.CharField(
                        choices=[
                            ("applied", "Applied"),
                            ("repeated", "Applied before"),
                            ("ignored", "Ignored"),
                            ("refused", "Refused"),
                            ("sent", "Sent"),
                        ],
                        max_length=10,
                    ),
                ),
                ("detail", models.TextField()),
                ("data", models.BinaryField()),
                ("is_whole", models.BooleanField(default=True)),
                ("digest", models.CharField(db_index=True, max_length=32)),
            ],
            options={
                "verbose_name": "message",
            },
        ),
        migrations.CreateModel(
            name="Sender",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("application", models.CharField(help_text="As in MSH-3.", max_length=60, unique=True)),
                (
                    "charset",
                    models.CharField(
                        help_text="For messages without MSH-18.",
                        max_length=20,
                        validators=[worklist.hl7.models.validate_charset],
                        verbose_name="character set",
                    ),
                ),
            ],
            options={
                "verbose_name": "sender's character set",
                "verbose_name_plural": "senders' character sets",
            },
        ),
        migrations.CreateModel(
            name="AppointmentRule",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "code",
                    models.CharField(
                        help_text="An appointment's service (AIS-3), reason (SCH-7), type (SCH-8), resource (AIG-3) or place (AIL-3), by its code or its text. * stands for anything.",
                        max_length=100,
                    ),
                ),
                (
                    "procedures",
                    models.ManyToManyField(
                        blank=True, help_text="With none, such appointments are ignored.", to="worklist.procedure"
                    ),
                ),
            ],
        ),
    ]
