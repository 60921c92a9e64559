"""`/launch`: an EMR opens a record by what it knows. Where that fits two people, a person chooses."""

from django.db.models import Q
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse

from forum.access import audit
from forum.access.audit import Actor
from forum.access.roles import Ability, page
from forum.archive import identity
from forum.archive.errors import AmbiguousPatient
from forum.archive.models import ExpectedStudy, Patient, Study
from forum.imaging import values

_MAX_OWNERS = 50
# The names under which EMRs send each parameter, in lower case and without underscores.
_SPELLINGS = {
    "patient_id": ("patientid",),
    "issuer": ("issuer", "issuerofpatientid"),
    "birth_date": ("birthdate", "patientbirthdate"),
    "accession_number": ("accessionnumber", "accession"),
    "uid": ("studyuid", "studyinstanceuid", "study"),
}


def _parameters(request: HttpRequest) -> dict[str, str]:
    """Return the link's parameters that have a value, under our own names for them."""
    given = {name.lower().replace("_", ""): str(value).replace("\0", "").strip() for name, value in request.GET.items()}
    parameters = {}
    for field, spellings in _SPELLINGS.items():
        for spelling in spellings:
            if given.get(spelling):
                parameters[field] = given[spelling]
    return parameters


def _birth_date(parameters: dict[str, str]) -> str:
    """Return the link's birth date as YYYYMMDD, or empty if it has none that can be read."""
    return values.read_date(parameters.get("birth_date", "")) or ""


def _patients_with_id(parameters: dict[str, str]) -> list[Patient]:
    """Return the people with the link's ID. A birth date must fit, and may single one of them out."""
    patient_id = parameters["patient_id"]
    issuer = parameters.get("issuer", "")
    stated = {"birth_date": _birth_date(parameters)}
    try:
        patient = identity.look_up(patient_id, issuer, stated)
    except AmbiguousPatient:
        return identity.sharing_id(patient_id, issuer)
    return [patient] if patient and not identity.contradiction(patient, stated) else []


def _owners(study_filter: dict[str, str]) -> list[Patient]:
    """Return the patients who have a stored or an ordered study with this UID and accession number."""
    stored = Study.objects.filter(**study_filter).values("patient")
    ordered = ExpectedStudy.objects.filter(**study_filter).values("patient")
    return list(Patient.objects.filter(Q(pk__in=stored) | Q(pk__in=ordered)).order_by("pk")[:_MAX_OWNERS])


def _had_id(owner: Patient, parameters: dict[str, str]) -> bool:
    """Return whether a link to a study has the ID that its patient had when the link was made."""
    if "uid" not in parameters:
        return False
    stated = {
        "patient_id": parameters["patient_id"],
        "issuer": parameters.get("issuer", ""),
        "birth_date": _birth_date(parameters),
    }
    return identity.fits(owner, stated, parameters["uid"], needs_evidence=False)


@page(Ability.PATIENTS)
def launch(request: HttpRequest) -> HttpResponse:
    """Open the record that a link names by patient ID, accession number or Study UID, or list the ones that fit."""
    parameters = _parameters(request)
    study_filter: dict[str, str] = {
        field: parameters[field] for field in ("accession_number", "uid") if field in parameters
    }
    has_id = "patient_id" in parameters
    patients = _patients_with_id(parameters) if has_id else []
    if study_filter:
        patients = [
            owner for owner in _owners(study_filter) if not has_id or owner in patients or _had_id(owner, parameters)
        ]
    if len(patients) == 1:
        study = patients[0].studies.filter(**study_filter).first() if study_filter else None
        return redirect(reverse("record", args=[patients[0].pk], query={"study": study.pk} if study else None))
    audit.listed(Actor.of(request), (patient.pk for patient in patients), "Launch")
    if patients:
        status = 200
    elif has_id or study_filter:
        status = 404
    else:
        status = 400
    context = {"found": patients, "keys": parameters, "target": "record"}
    return render(request, "viewer/launch.html", context, status=status)
