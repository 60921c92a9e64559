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
from forum.web.requests import keys_in

# A choice that was left on screen overnight may be out of date.
MAX_AGE_SECONDS = 12 * 3600
NOT_STATED = "-"


def token_of(subject: Subject) -> str:
    return signing.dumps(subject, salt=__name__)


class SendForm(ArchiveForm):
    subject = forms.CharField(required=False)
    acquired_at = forms.DateTimeField(
        label="Taken",
        required=False,
        widget=forms.DateTimeInput({"type": "datetime-local"}),
        help_text="If empty, when each file was saved.",
    )
    # Lets through an eye that was not ordered. It holds `contradiction`, so it is good for that one choice only.
    confirmed = forms.CharField(required=False)

    def __init__(self, station: Station, data: Any) -> None:
        super().__init__(data)
        self.station = station
        self.ticked = keys_in(data, "f") if isinstance(data, QueryDict) else []
        self.contradiction = ""
        if station.eyes:
            # `eye` is for every file that has no field of its own.
            for name in ("eye", *(f"eye-{key}" for key in self.ticked)):
                self.fields[name] = forms.ChoiceField(
                    choices=[*station.eyes, (NOT_STATED, "Not stated")], required=False
                )

    def _chosen_eye(self, key: int) -> str:
        return str(self.cleaned_data.get(f"eye-{key}") or self.cleaned_data.get("eye", ""))

    def eyes(self) -> dict[int, str]:
        """Return the eye of each ticked file, by its key."""
        return {key: self._chosen_eye(key).replace(NOT_STATED, "") for key in self.ticked}

    def clean(self) -> None:
        without_eye = [key for key in self.ticked if not self._chosen_eye(key)]
        if self.station.eyes and without_eye:
            self.add_error(None, f"Choose the eye for {self._names(without_eye)}.")
        subject = self.cleaned_data.get("subject")
        if not subject:
            return
        if reason := entries.why_outdated(self.station, subject):
            self.add_error(None, f"{reason} Nothing was sent: choose the patient again.")
            self.cleaned_data["subject"] = None
            return
        other_eyes = {key: eye for key, eye in self.eyes().items() if entries.contradicts(subject, eye)}
        if other_eyes:
            self.contradiction = " ".join(
                [entries.key_of(subject), *(f"{key}{eye}" for key, eye in other_eyes.items())]
            )
            if self.cleaned_data.get("confirmed") != self.contradiction:
                ordered = entries.EYE_NAMES[entries.eye_of(subject)]
                self.add_error(
                    None,
                    f"The order is for {ordered} only. Check the patient, and the eye of {self._names(other_eyes)}.",
                )

    def _names(self, keys: Iterable[int]) -> str:
        names = self.station.files.filter(pk__in=list(keys)).order_by("pk").values_list("name", flat=True)
        return ", ".join(names) or "each file"

    def clean_subject(self) -> Subject | None:
        if self.data.get("tab") == "new":
            return None
        try:
            return dict(signing.loads(self.cleaned_data["subject"], salt=__name__, max_age=MAX_AGE_SECONDS))
        except signing.BadSignature:
            self.add_error(None, "Choose the patient.")
            return None

    def clean_acquired_at(self) -> Any:
        if (moment := self.cleaned_data["acquired_at"]) and not (
            moment.year > 1900 and moment.date() <= timezone.localdate()
        ):
            raise ValidationError("It is in the future, or too long ago.")
        return moment


class NewPatientForm(PatientForm):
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
        if self.is_valid():
            with self.refusals_shown():
                rest = "^".join(self.cleaned_data[part] for part in ("middle_name", "title", "suffix"))
                given = validation.patient_values(self.patient_values(f"^^{rest}"))
                accession = validation.text("accession_number", self.cleaned_data["accession_number"], 16)
                return {one.keyword: given[one.field] for one in STORED[Level.PATIENT]} | {"AccessionNumber": accession}
        return None
