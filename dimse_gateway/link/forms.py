from collections.abc import Iterable
from typing import Any

from django import forms
from django.core import signing
from django.core.exceptions import ValidationError
from django.http import QueryDict
from django.utils import timezone

from dimse_gateway.link import entries
from dimse_gateway.link.models import Station
from dimse_gateway.link.subjects import Subject
from forum.archive.attributes import STORED, Level
from forum.archive.forms import ArchiveForm, NamePartField, PatientForm
from forum.archive.identity import validation
from forum.db.keys import PrimaryKey
from forum.web.requests import keys_in

# A choice that was left on screen overnight may be out of date.
MAX_AGE_SECONDS = 12 * 3600
NOT_STATED = "-"


def token_of(subject: Subject) -> str:
    """Return the subject as a signed string, which a page posts back to say who was chosen."""
    return signing.dumps(subject, salt=__name__)


class SendForm(ArchiveForm):
    """The operator's choice of files, their eyes, and the patient or order to send them for."""

    subject = forms.CharField(required=False)
    acquired_at = forms.DateTimeField(
        label="Taken",
        required=False,
        widget=forms.DateTimeInput({"type": "datetime-local"}),
        help_text="If empty, when each file was saved.",
    )
    # Lets through an eye that was not ordered. It must equal `contradiction`, so it confirms that one choice only.
    confirmed = forms.CharField(required=False)

    def __init__(self, station: Station, data: Any) -> None:
        super().__init__(data)
        self.station = station
        self.ticked = keys_in(data, "f") if isinstance(data, QueryDict) else []
        self.contradiction = ""
        if station.eyes:
            # `eye` is for every file that has no field of its own.
            for name in ("eye", *(f"eye-{file_key}" for file_key in self.ticked)):
                self.fields[name] = forms.ChoiceField(
                    choices=[*station.eyes, (NOT_STATED, "Not stated")], required=False
                )

    def _chosen_eye(self, file_key: PrimaryKey) -> str:
        """Return the eye that was chosen for this file, or else the one for all files."""
        return str(self.cleaned_data.get(f"eye-{file_key}") or self.cleaned_data.get("eye", ""))

    def eyes(self) -> dict[PrimaryKey, str]:
        """Return the eye of each ticked file, by its primary key. An eye that is not stated is an empty string."""
        return {file_key: self._chosen_eye(file_key).replace(NOT_STATED, "") for file_key in self.ticked}

    def clean(self) -> None:
        """Check that each file has an eye, that the order still holds, and that the eyes are the ordered ones."""
        without_eye = [file_key for file_key in self.ticked if not self._chosen_eye(file_key)]
        if self.station.eyes and without_eye:
            self.add_error(None, f"Choose the eye for {self._file_names(without_eye)}.")
        subject = self.cleaned_data.get("subject")
        if not subject:
            return
        reason = entries.why_outdated(self.station, subject)
        if reason:
            self.add_error(None, f"{reason} Nothing was sent: choose the patient again.")
            self.cleaned_data["subject"] = None
            return
        self._check_ordered_eye(subject)

    def _check_ordered_eye(self, subject: Subject) -> None:
        """Add an error if a file's eye is not the ordered one, unless the operator has confirmed this very choice."""
        other_eyes = {file_key: eye for file_key, eye in self.eyes().items() if entries.contradicts(subject, eye)}
        if not other_eyes:
            return
        choices = [f"{file_key}{eye}" for file_key, eye in other_eyes.items()]
        self.contradiction = " ".join([entries.key_of(subject), *choices])
        if self.cleaned_data.get("confirmed") != self.contradiction:
            ordered = entries.EYE_NAMES[entries.eye_of(subject)]
            names = self._file_names(other_eyes)
            self.add_error(None, f"The order is for {ordered} only. Check the patient, and the eye of {names}.")

    def _file_names(self, file_keys: Iterable[PrimaryKey]) -> str:
        """Return the names of these files, for an error message."""
        names = self.station.files.filter(pk__in=list(file_keys)).order_by("pk").values_list("name", flat=True)
        return ", ".join(names) or "each file"

    def clean_subject(self) -> Subject | None:
        """Return the subject in the posted token, or None if a new patient is being entered or the token is bad."""
        if self.data.get("tab") == "new":
            return None
        try:
            return dict(signing.loads(self.cleaned_data["subject"], salt=__name__, max_age=MAX_AGE_SECONDS))
        except signing.BadSignature:
            self.add_error(None, "Choose the patient.")
            return None

    def clean_acquired_at(self) -> Any:
        moment = self.cleaned_data["acquired_at"]
        if moment and (moment.year <= 1900 or moment.date() > timezone.localdate()):
            raise ValidationError("It is in the future, or too long ago.")
        return moment


class NewPatientForm(PatientForm):
    """A patient whom the operator types in at the station."""

    use_required_attribute = False
    family_name = NamePartField()
    accession_number = forms.CharField(required=False)
    middle_name = NamePartField(required=False)
    title = NamePartField(required=False)
    suffix = NamePartField(required=False)
    other_ids = forms.CharField(label="Other ID", required=False)
    ethnic_group = forms.CharField(required=False)
    comments = forms.CharField(required=False)

    def subject(self) -> Subject | None:
        """Return the typed patient as a subject, or None if the form has errors."""
        if not self.is_valid():
            return None
        with self.refusals_shown():
            # A DICOM name is family^given^middle^title^suffix, and `patient_values` fills in the first two.
            later_parts = "^".join(self.cleaned_data[part] for part in ("middle_name", "title", "suffix"))
            fields = validation.patient_values(self.patient_values(f"^^{later_parts}"))
            accession = validation.text("accession_number", self.cleaned_data["accession_number"], limit=16)
            patient = {attribute.keyword: fields[attribute.field] for attribute in STORED[Level.PATIENT]}
            return patient | {"AccessionNumber": accession}
        return None
