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

_SPELLINGS = {
    "patient_id": ("patientid",),
    "issuer": ("issuer", "issuerofpatientid"),
    "birth_date": ("birthdate", "patientbirthdate"),
    "accession_number": ("accessionnumber", "accession"),
    "uid": ("studyuid", "studyinstanceuid", "study"),
}


def _with_id(keys: dict[str, str]) -> list[Patient]:
    """Return the people with this ID. A birth date must fit, and may single one of them out."""
    patient_id, issuer = keys["patient_id"], keys.get("issuer", "")
    stated = {"birth_date": values.read_date(keys.get("birth_date", "")) or ""}
    try:
        patient = identity.look_up(patient_id, issuer, stated)
    except AmbiguousPatient:
        return identity.sharing_id(patient_id, issuer)
    return [patient] if patient and not identity.contradiction(patient, stated) else []


def _had_id(owner: Patient, keys: dict[str, str]) -> bool:
    """Whether a link to a study has the ID that its patient had when the link was made."""
    stated = {"patient_id": keys["patient_id"], "issuer": keys.get("issuer", "")}
    stated["birth_date"] = values.read_date(keys.get("birth_date", "")) or ""
    return "uid" in keys and identity.fits(owner, stated, keys["uid"], needs_evidence=False)


@page(Ability.PATIENTS)
def launch(request: HttpRequest) -> HttpResponse:
    given = {name.lower().replace("_", ""): str(value).replace("\0", "").strip() for name, value in request.GET.items()}
    keys = {field: given[name] for field, names in _SPELLINGS.items() for name in names if given.get(name)}
    of_study = {field: keys[field] for field in ("accession_number", "uid") if field in keys}
    found = _with_id(keys) if "patient_id" in keys else []
    if of_study:
        stored, ordered = (model.objects.filter(**of_study).values("patient") for model in (Study, ExpectedStudy))
        owners = Patient.objects.filter(Q(pk__in=stored) | Q(pk__in=ordered)).order_by("pk")[:50]
        found = [owner for owner in owners if owner in found or "patient_id" not in keys or _had_id(owner, keys)]
    if len(found) == 1:
        study = found[0].studies.filter(**of_study).first() if of_study else None
        return redirect(reverse("record", args=[found[0].pk], query={"study": study.pk} if study else None))
    audit.listed(Actor.of(request), (patient.pk for patient in found), "Launch")
    status = 200 if found else 404 if keys.keys() - {"issuer", "birth_date"} else 400
    return render(request, "viewer/launch.html", {"found": found, "keys": keys, "target": "record"}, status=status)
