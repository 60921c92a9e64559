from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="AssociationRecord",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("key", models.UUIDField(unique=True)),
                ("started_at", models.DateTimeField(verbose_name="started")),
                ("ended_at", models.DateTimeField(null=True, verbose_name="ended")),
                ("ae_title", models.CharField(db_index=True, max_length=16, verbose_name="caller")),
                ("called_title", models.CharField(max_length=16, verbose_name="called")),
                ("address", models.CharField(max_length=64)),
                ("implementation", models.TextField(verbose_name="its software")),
                ("requests", models.TextField()),
                ("notes", models.JSONField(default=list)),
                ("has_notes", models.BooleanField(default=False)),
            ],
            options={
                "verbose_name": "association",
                "verbose_name_plural": "recent associations",
            },
        ),
        migrations.CreateModel(
            name="Gateway",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("machine", models.TextField()),
                ("host", models.TextField()),
                ("port", models.PositiveIntegerField()),
                ("started_at", models.DateTimeField(auto_now_add=True)),
            ],
        ),
        migrations.CreateModel(
            name="RefusedCaller",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("ae_title", models.CharField(max_length=16, verbose_name="AE title")),
                ("address", models.CharField(max_length=64)),
                ("reason", models.TextField()),
                ("count", models.PositiveIntegerField(default=0, verbose_name="calls")),
                ("last_at", models.DateTimeField(verbose_name="last call")),
            ],
            options={
                "constraints": [models.UniqueConstraint(fields=("ae_title", "address"), name="one_refused_caller")],
            },
        ),
    ]
