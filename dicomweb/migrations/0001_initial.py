from django.db import migrations, models

import dicomweb.models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="WebSettings",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "origins",
                    models.TextField(
                        blank=True,
                        help_text="Viewers on other sites that browsers may let call us, one to a line. They still need a token.",
                        validators=[dicomweb.models.validate_origins],
                    ),
                ),
            ],
            options={
                "verbose_name": "DICOMweb settings",
                "verbose_name_plural": "DICOMweb settings",
            },
        ),
    ]
