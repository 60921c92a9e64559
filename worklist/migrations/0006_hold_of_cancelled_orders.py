from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("worklist", "0005_steps_and_holds"),
    ]

    operations = [
        migrations.AddField(
            model_name="order",
            name="was_on_hold",
            field=models.BooleanField(db_default=False, default=False),
        ),
    ]
