import django.core.validators
import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import forum.fields


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("archive", "0001_initial"),
        ("nodes", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Order",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("origin", forum.fields.Text()),
                ("placer_number", forum.fields.Text()),
                ("filler_number", forum.fields.Text()),
                ("part", models.PositiveIntegerField(default=0)),
                ("ticket", forum.fields.Text()),
                ("expires", models.BooleanField(default=False)),
                ("requested_procedure_id", forum.fields.Text()),
                ("description", forum.fields.Text()),
                ("code", forum.fields.Text()),
                ("coding_scheme", forum.fields.Text()),
                ("coding_scheme_version", forum.fields.Text()),
                ("step_id", forum.fields.Text()),
                ("step_description", forum.fields.Text()),
                ("protocol_code", forum.fields.Text()),
                ("protocol_scheme", forum.fields.Text()),
                ("modality", forum.fields.Text()),
                ("stations", forum.fields.Text()),
                ("eye", forum.fields.Text(choices=[("R", "Right eye"), ("L", "Left eye"), ("B", "Both eyes")])),
                ("date", forum.fields.Text()),
                ("time", forum.fields.Text()),
                ("requesting_physician", forum.fields.Text()),
                ("referring_physician", forum.fields.Text()),
                ("performing_physician", forum.fields.Text()),
                ("performing_physician_key", forum.fields.Text()),
                ("comments", forum.fields.Text()),
                (
                    "state",
                    forum.fields.Text(
                        choices=[
                            ("scheduled", "Scheduled"),
                            ("in_progress", "In progress"),
                            ("completed", "Completed"),
                            ("discontinued", "Discontinued"),
                            ("cancelled", "Cancelled"),
                            ("expired", "Expired"),
                        ],
                        default="scheduled",
                    ),
                ),
                ("results_at", models.DateTimeField(null=True)),
                ("listed_until", forum.fields.Text()),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "study",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.PROTECT, related_name="order", to="archive.expectedstudy"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="PerformedStep",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("uid", forum.fields.Text(unique=True)),
                ("station", forum.fields.Text()),
                (
                    "state",
                    forum.fields.Text(
                        choices=[
                            ("scheduled", "Scheduled"),
                            ("in_progress", "In progress"),
                            ("completed", "Completed"),
                            ("discontinued", "Discontinued"),
                            ("cancelled", "Cancelled"),
                            ("expired", "Expired"),
                        ]
                    ),
                ),
                ("started_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("ended_at", models.DateTimeField(null=True)),
                ("orders", models.ManyToManyField(related_name="performed_steps", to="worklist.order")),
            ],
        ),
        migrations.CreateModel(
            name="Procedure",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "name",
                    models.CharField(
                        max_length=64,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                (
                    "code",
                    models.CharField(
                        help_text="As the EMR orders it.",
                        max_length=16,
                        unique=True,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                (
                    "coding_scheme",
                    models.CharField(
                        default="99LOCAL",
                        max_length=16,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                (
                    "coding_scheme_version",
                    models.CharField(
                        blank=True,
                        max_length=16,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\\\\\x00-\\x1f]*\\Z", "It cannot hold a backslash or a line break."
                            )
                        ],
                    ),
                ),
                (
                    "modality",
                    models.CharField(
                        help_text="For example: OP or OPT.",
                        max_length=16,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[A-Za-z0-9_]{1,16}\\Z", "A modality is a code such as OP or OPT."
                            )
                        ],
                    ),
                ),
                ("active", models.BooleanField(default=True, verbose_name="offered at reception")),
                (
                    "stations",
                    models.ManyToManyField(
                        blank=True, help_text="With none, every node of its modality gets it.", to="nodes.node"
                    ),
                ),
            ],
            options={
                "ordering": ["name"],
            },
        ),
        migrations.AddField(
            model_name="order",
            name="procedure",
            field=models.ForeignKey(null=True, on_delete=django.db.models.deletion.SET_NULL, to="worklist.procedure"),
        ),
        migrations.CreateModel(
            name="AutomaticOrder",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "event",
                    models.CharField(
                        choices=[("registered", "A new patient is registered"), ("checked_in", "A patient checks in")],
                        max_length=16,
                        verbose_name="when",
                    ),
                ),
                ("enabled", models.BooleanField(default=True)),
                (
                    "stations",
                    models.ManyToManyField(
                        blank=True, help_text="With none, the procedure's own apply.", to="nodes.node"
                    ),
                ),
                ("procedure", models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, to="worklist.procedure")),
            ],
        ),
        migrations.AddIndex(
            model_name="order",
            index=models.Index(fields=["date", "time"], name="order_date"),
        ),
        migrations.AddIndex(
            model_name="order",
            index=models.Index(fields=["listed_until"], name="order_listed"),
        ),
        migrations.AddIndex(
            model_name="order",
            index=models.Index(fields=["placer_number"], name="order_placer"),
        ),
        migrations.AddIndex(
            model_name="order",
            index=models.Index(fields=["filler_number"], name="order_filler"),
        ),
        migrations.AddConstraint(
            model_name="order",
            constraint=models.UniqueConstraint(
                condition=models.Q(("placer_number", ""), _negated=True),
                fields=("placer_number", "origin", "part"),
                name="one_order_number",
            ),
        ),
    ]
