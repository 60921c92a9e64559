"""Finds the patient whom a command's options name."""

from django.core.management import CommandError

from forum.archive import identity
from forum.archive.errors import AmbiguousPatient
from forum.archive.models import Patient


def patient_named(patient_id: str, issuer: str) -> Patient:
    """Return the patient for a command's `--patient-id` and `--issuer`. Raise `CommandError` unless just one fits."""
    try:
        patient = identity.look_up(_cleaned(patient_id), _cleaned(issuer))
    except AmbiguousPatient as error:
        raise CommandError(f"{error} Give --issuer, or settle the conflict first.") from None
    if not patient:
        raise CommandError("No patient has this ID. Register the patient first.")
    return patient


def _cleaned(argument: str) -> str:
    """Strip an argument, and put `?` for any bytes that were not valid text, which the database would refuse."""
    return argument.strip().encode(errors="replace").decode()
