from django.core.management import CommandError

from forum.archive import identity
from forum.archive.errors import AmbiguousPatient
from forum.archive.models import Patient


def patient_named(patient_id: str, issuer: str) -> Patient:
    """For a command's --patient-id."""
    patient_id, issuer = (text.strip().encode(errors="replace").decode() for text in (patient_id, issuer))
    try:
        patient = identity.look_up(patient_id, issuer)
    except AmbiguousPatient as error:
        raise CommandError(f"{error} Give --issuer, or settle the conflict first.") from None
    if not patient:
        raise CommandError("No patient has this ID. Register the patient first.")
    return patient
