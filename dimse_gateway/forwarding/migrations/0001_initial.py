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
            name="Rule",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("enabled", models.BooleanField(default=True)),
                (
                    "senders",
                    models.CharField(
                        blank=True, help_text="AE titles, with commas between. Empty is all.", max_length=500
                    ),
                ),
                (
                    "modalities",
                    models.CharField(blank=True, help_text="Such as OP, OPT. Empty is all.", max_length=200),
                ),
                (
                    "sop_classes",
                    models.TextField(blank=True, help_text="UIDs. Empty is all.", verbose_name="SOP classes"),
                ),
                (
                    "attributes",
                    models.TextField(
                        blank=True,
                        help_text="All must hold. One to a line, such as Modality=OPT or (0008,1090)=Cam*. A tag alone asks for any value.",
                        validators=[forum.nodes.models.validate_criteria],
                    ),
                ),
                (
                    "includes_retrieved",
                    models.BooleanField(default=False, verbose_name="also what we retrieve from other archives"),
                ),
                (
                    "delay_minutes",
                    models.PositiveIntegerField(
                        default=0,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(1000000),
                        ],
                        verbose_name="delay, in minutes",
                    ),
                ),
                (
                    "not_before",
                    models.TimeField(
                        blank=True, help_text="Empty is at any time.", null=True, verbose_name="each day from"
                    ),
                ),
                (
                    "not_after",
                    models.TimeField(blank=True, help_text="It may be past midnight.", null=True, verbose_name="until"),
                ),
                (
                    "destination",
                    models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name="+", to="nodes.node"),
                ),
            ],
            options={
                "verbose_name": "forwarding rule",
            },
        ),
        migrations.CreateModel(
            name="Transfer",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("study_key", models.BigIntegerField(db_index=True, null=True)),
                ("asked_by", models.TextField()),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "node",
                    models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name="+", to="nodes.node"),
                ),
                (
                    "rule",
                    models.ForeignKey(null=True, on_delete=django.db.models.deletion.SET_NULL, to="forwarding.rule"),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Item",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("instance_key", models.BigIntegerField()),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("waiting", "Waiting"),
                            ("done", "Done"),
                            ("failed", "Failed"),
                            ("cancelled", "Cancelled"),
                        ],
                        default="waiting",
                        max_length=10,
                    ),
                ),
                ("due_at", models.DateTimeField(null=True)),
                ("attempts", models.PositiveIntegerField(default=0)),
                ("last_error", models.TextField(blank=True)),
                (
                    "node",
                    models.ForeignKey(
                        db_index=False, on_delete=django.db.models.deletion.CASCADE, related_name="+", to="nodes.node"
                    ),
                ),
                (
                    "transfer",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="items", to="forwarding.transfer"
                    ),
                ),
            ],
            options={
                "indexes": [
                    models.Index(fields=["node", "due_at"], name="item_due"),
                    models.Index(
                        condition=models.Q(("state__in", ["waiting", "failed"])), fields=["transfer"], name="item_open"
                    ),
                ],
            },
        ),
    ]
