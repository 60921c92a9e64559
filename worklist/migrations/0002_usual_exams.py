from django.apps.registry import Apps
from django.db import migrations

EXAMS = [
    ("FUNDUS", "Fundus photography", "OP"),
    ("OCT-MACULA", "OCT of the macula", "OPT"),
    ("OCT-DISC", "OCT of the optic disc", "OPT"),
    ("FIELD", "Visual field", "OPV"),
    ("BIOMETRY", "Biometry", "OAM"),
    ("REFRACTION", "Autorefraction", "AR"),
    ("KERATOMETRY", "Keratometry", "KER"),
]


def add_usual_exams(apps: Apps, schema_editor: object) -> None:
    """So that reception can order on the first day."""
    procedure = apps.get_model("worklist", "Procedure")
    procedure.objects.bulk_create(procedure(code=code, name=name, modality=modality) for code, name, modality in EXAMS)


class Migration(migrations.Migration):
    dependencies = [("worklist", "0001_initial")]
    operations = [migrations.RunPython(add_usual_exams, migrations.RunPython.noop)]
