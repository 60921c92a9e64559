import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("nodes", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="SavedSearch",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=100)),
                ("keys", models.JSONField()),
                ("last_days", models.PositiveIntegerField(null=True)),
                ("every_minutes", models.PositiveIntegerField()),
                ("next_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("last_outcome", models.TextField(blank=True)),
                (
                    "node",
                    models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name="+", to="nodes.node"),
                ),
            ],
        ),
        migrations.CreateModel(
            name="PulledRange",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("pull", models.TextField()),
                ("query", models.TextField()),
                ("studies", models.JSONField()),
                ("is_cut", models.BooleanField()),
                (
                    "node",
                    models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name="+", to="nodes.node"),
                ),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("node", "pull", "query"), name="one_pulled_range")],
            },
        ),
        migrations.CreateModel(
            name="Retrieval",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("study_uid", models.TextField(db_index=True)),
                ("series_uid", models.TextField(blank=True)),
                ("instance_uid", models.TextField(blank=True)),
                ("label", models.TextField()),
                ("asked_by", models.TextField()),
                ("is_automatic", models.BooleanField(default=False)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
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
                ("expected", models.PositiveIntegerField(default=0)),
                ("arrived", models.PositiveIntegerField(default=0)),
                ("attempts", models.PositiveIntegerField(default=0)),
                ("last_error", models.TextField(blank=True)),
                (
                    "node",
                    models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name="+", to="nodes.node"),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["node", "state"], name="retrieval_open")],
            },
        ),
    ]
