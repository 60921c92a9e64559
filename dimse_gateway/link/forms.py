from typing import Any

from django import forms
from django.core import signing
from django.core.exceptions import ValidationError
from django.utils import timezone

from dimse_gateway.link.models import Station
from dimse_gateway.link.subjects import Subject
from forum.archive import entry
from forum.archive.attributes import STORED, Level
from forum.viewer.forms import ArchiveForm, NamePartField, PatientForm

# A choice that was left on screen overnight may be out of date.
MAX_AGE_SECONDS = 12 * 3600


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

    def __init__(self, station: Station, data: Any) -> None:
        super().__init__(data)
        if station.eyes:
            self.fields["eye"] = forms.ChoiceField(
                choices=[*station.eyes, ("-", "Not stated")], widget=forms.RadioSelect
            )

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
                given = entry.patient_values(self.patient_values(f"^^{rest}"))
                accession = entry.text("accession_number", self.cleaned_data["accession_number"], 16)
                return {one.keyword: given[one.field] for one in STORED[Level.PATIENT]} | {"AccessionNumber": accession}
        return None
