from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("access", "0002_audit_address"),
    ]

    operations = [
        migrations.AlterField(
            model_name="user",
            name="role",
            field=models.CharField(
                choices=[
                    ("admin", "Administrator"),
                    ("clinician", "Clinician"),
                    ("technician", "Technician"),
                    ("reception", "Reception"),
                    ("integration", "Integration"),
                ],
                max_length=16,
            ),
        ),
    ]
