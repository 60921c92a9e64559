from django.db import migrations, models

import forum.db.fields


class Migration(migrations.Migration):
    dependencies = [
        ("archive", "0004_evidence_and_live_index"),
    ]

    operations = [
        migrations.AddIndex(
            model_name="patient",
            index=models.Index(
                models.Func(
                    "patient_id",
                    output_field=forum.db.fields.Text(),
                    template="LTRIM(%(expressions)s, '0-_./# abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ')",
                ),
                name="patient_id_number",
            ),
        ),
    ]
