import django.db.models.deletion
from django.db import migrations, models

import forum.fields


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("archive", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="Measurement",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("kind", models.TextField()),
                ("eye", models.CharField(blank=True, max_length=1)),
                ("value", models.FloatField()),
                ("unit", models.TextField(blank=True)),
                ("method", models.TextField()),
                ("at", forum.fields.Text()),
                ("is_unreliable", models.BooleanField(default=False)),
                (
                    "instance",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="measurements",
                        to="archive.instance",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Unread",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "instance",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="unread",
                        to="archive.instance",
                    ),
                ),
            ],
        ),
    ]
