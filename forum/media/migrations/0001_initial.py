import django.core.validators
import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import forum.nodes.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("jobs", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Burner",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=100)),
                (
                    "folder",
                    models.CharField(
                        help_text="Where the burner or robot picks them up.",
                        max_length=500,
                        validators=[forum.nodes.models.validate_folder],
                    ),
                ),
                (
                    "profile",
                    models.CharField(
                        choices=[
                            ("auto", "DVD, whichever changes least"),
                            ("STD-GEN-DVD-JPEG", "DVD, with JPEG (STD-GEN-DVD-JPEG)"),
                            ("STD-GEN-DVD-J2K", "DVD, with JPEG 2000 (STD-GEN-DVD-J2K)"),
                            ("STD-GEN-CD", "CD, uncompressed (STD-GEN-CD)"),
                        ],
                        default="auto",
                        max_length=20,
                    ),
                ),
                (
                    "capacity_mb",
                    models.PositiveIntegerField(
                        blank=True,
                        help_text="Empty is the profile's.",
                        null=True,
                        validators=[
                            django.core.validators.MinValueValidator(2),
                            django.core.validators.MaxValueValidator(200000),
                        ],
                        verbose_name="size of a disc, in MB",
                    ),
                ),
                ("as_folders", models.BooleanField(default=False, verbose_name="write folders in place of ISO files")),
                (
                    "trigger",
                    models.CharField(
                        choices=[
                            ("request", "Only when somebody asks"),
                            ("delay", "Some time after a study has arrived: a disc for each patient"),
                            ("daily", "At a time of day: all new studies together"),
                            ("full", "When new studies fill a disc"),
                        ],
                        default="request",
                        max_length=10,
                        verbose_name="write discs",
                    ),
                ),
                (
                    "delay_minutes",
                    models.PositiveIntegerField(
                        default=30,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(1000000),
                        ],
                        verbose_name="minutes after a study's last image",
                    ),
                ),
                ("time", models.TimeField(blank=True, null=True, verbose_name="time of day")),
                ("last_key", models.BigIntegerField(editable=False, null=True)),
                ("last_at", models.DateTimeField(default=django.utils.timezone.now, editable=False)),
            ],
        ),
        migrations.CreateModel(
            name="DiscOrder",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("asked_by", models.TextField()),
                ("patient_key", models.BigIntegerField(null=True)),
                ("total", models.PositiveIntegerField()),
                ("written", models.PositiveIntegerField(default=0)),
                ("outcome", models.TextField(blank=True)),
                ("burner", models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, to="media.burner")),
                ("job", models.OneToOneField(on_delete=django.db.models.deletion.CASCADE, to="jobs.job")),
            ],
        ),
        migrations.CreateModel(
            name="Ordered",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("instance_key", models.BigIntegerField()),
                (
                    "order",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="instances", to="media.discorder"
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Waiting",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("instance_key", models.BigIntegerField()),
                ("burner", models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, to="media.burner")),
            ],
        ),
    ]
