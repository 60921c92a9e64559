import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Job",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("kind", models.CharField(max_length=40)),
                ("subject", models.CharField(blank=True, max_length=100)),
                ("summary", models.CharField(max_length=200)),
                ("payload", models.JSONField()),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("waiting", "Waiting"),
                            ("running", "Running"),
                            ("done", "Done"),
                            ("failed", "Failed"),
                            ("cancelled", "Cancelled"),
                        ],
                        default="waiting",
                        max_length=10,
                    ),
                ),
                ("attempts", models.PositiveIntegerField(default=0)),
                (
                    "next_attempt_at",
                    models.DateTimeField(default=django.utils.timezone.now, null=True, verbose_name="next attempt"),
                ),
                ("last_error", models.TextField(blank=True)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now, verbose_name="created")),
                ("give_up_at", models.DateTimeField(verbose_name="tried until")),
                ("finished_at", models.DateTimeField(null=True, verbose_name="finished")),
                ("is_standing", models.BooleanField(default=False, verbose_name="recurring")),
                ("is_woken", models.BooleanField(default=False)),
            ],
            options={
                "indexes": [
                    models.Index(fields=["next_attempt_at"], name="job_due"),
                    models.Index(fields=["state", "finished_at"], name="job_state"),
                    models.Index(fields=["subject", "kind"], name="job_subject"),
                ],
                "constraints": [
                    models.UniqueConstraint(
                        condition=models.Q(("is_standing", True)), fields=("kind", "subject"), name="one_standing"
                    )
                ],
            },
        ),
    ]
