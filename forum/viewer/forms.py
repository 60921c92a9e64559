"""Forms for what staff type about a patient."""

from typing import Any

from blake3 import blake3
from django import forms
from django.http import QueryDict
from django.utils import timezone

from forum.archive.errors import BadField
from forum.archive.forms import ArchiveForm, PatientForm
from forum.archive.identity import validation
from forum.archive.identity.corrections import values_of
from forum.archive.indexing import Fields
from forum.archive.models import Patient
from forum.archive.secondary_capture import IMAGE_TYPES, Details
from forum.imaging import kinds, names, values

_MOMENT = forms.DateTimeInput({"type": "datetime-local"})


def _fingerprint(value: object) -> str:
    """Return a short hash of a value, which a page can send back in a hidden field."""
    return blake3(repr(value).encode()).hexdigest(8)


class EditForm(PatientForm):
    """The form for editing a patient. It notices if someone else has changed the patient since the page was opened."""

    other_ids = forms.CharField(label="Other IDs", required=False, help_text="With \\ between them.")
    ethnic_group = forms.CharField(required=False)
    comments = forms.CharField(required=False, widget=forms.Textarea({"rows": 2}))
    # A fingerprint of the values that the page showed.
    shown = forms.CharField(required=False, widget=forms.HiddenInput)

    @classmethod
    def of(cls, patient: Patient, data: QueryDict | None) -> "EditForm":
        """Return the form with the patient's present values as its initial ones."""
        family, given, *_ = names.components(patient.name.partition("=")[0])
        born = values.display_date(patient.birth_date)
        form = cls(data, initial=values_of(patient) | {"family_name": family, "given_name": given, "birth_date": born})
        form.initial["shown"] = _fingerprint(values_of(patient))
        return form

    def clean_shown(self) -> str:
        """Refuse the form if the patient has changed since the page showed it."""
        if self.cleaned_data["shown"] not in ("", self.initial["shown"]):
            self.add_error(None, "Someone else has just changed this patient. Open this page again to see how.")
        return ""

    def question_on(self, changes: Fields) -> str:
        """Return a fingerprint of this record and these changes, which ties an answer to the question it was for."""
        return _fingerprint((self.initial["shown"], sorted(changes.items())))

    def changes(self, patient: Patient) -> Fields:
        """Return only the values that were typed anew, so that an instrument's odd spelling in another field stays."""
        changed = {"name" if field.endswith("_name") else field for field in self.changed_data}
        return {field: value for field, value in self.patient_values(patient.name).items() if field in changed}


class EyeForm(ArchiveForm):
    """The form that asks which eye some documents show. "Not known" is cleaned to an empty string."""

    eye = forms.ChoiceField(
        label="They show",
        choices=[("R", "The right eye (OD)"), ("L", "The left eye (OS)"), ("B", "Both eyes (OU)"), ("-", "Not known")],
        widget=forms.RadioSelect,
    )

    def clean_eye(self) -> str:
        return str(self.cleaned_data["eye"]).strip("-")


class PhysicianField(forms.CharField):
    """A field that takes "family name, given name, title", and cleans it to a DICOM person name."""

    def __init__(self) -> None:
        super().__init__(required=False, widget=forms.TextInput({"placeholder": "Family name, given name, title"}))

    def clean(self, value: Any) -> str:
        family, _, rest = super().clean(value).partition(",")
        given, _, title = rest.partition(",")
        return f"{family.strip()}^{given.strip()}^^{title.strip()}".rstrip("^")


class ReassignForm(ArchiveForm):
    """The form that asks where documents are to go: to one of the `destinations`, or to a new study with details."""

    accession_number = forms.CharField(required=False)
    description = forms.CharField(label="Study description", required=False)
    referring_physician = PhysicianField()
    admitting_diagnoses = forms.CharField(label="Admitting diagnosis", required=False)

    def __init__(self, data: QueryDict | None, destinations: list[tuple[str, str]]) -> None:
        super().__init__(data)
        choices = [("new", "A new study"), *destinations]
        self.fields["destination"] = forms.ChoiceField(
            label="Move to", choices=choices, widget=forms.RadioSelect, initial="new"
        )


class ImportForm(ArchiveForm):
    """The form for what a picture or a PDF cannot say about itself when it is imported into a record."""

    batch = forms.CharField(widget=forms.HiddenInput, max_length=64)
    eye = forms.ChoiceField(
        required=False, choices=[("", "Not stated"), ("R", "Right (OD)"), ("L", "Left (OS)"), ("B", "Both (OU)")]
    )
    modality = forms.ChoiceField(
        label="Kind of exam", required=False, choices=[("", "Other, or document"), *kinds.MODALITIES.items()]
    )
    taken_at = forms.DateTimeField(label="Date and time", required=False, widget=_MOMENT, help_text="If empty, now.")
    acquired_at = forms.DateTimeField(label="Acquired", required=False, widget=_MOMENT, help_text="If not then.")
    title = forms.CharField(label="PDF title", required=False, help_text="If empty, the file's name.")
    image_type = forms.ChoiceField(
        required=False, choices=[("", "Not stated"), *((kind, kind) for kind in IMAGE_TYPES)]
    )
    field_of_view = forms.FloatField(label="Field of view, in degrees", required=False, min_value=1, max_value=360)
    accession_number = forms.CharField(required=False)
    referring_physician = PhysicianField()
    comments = forms.CharField(required=False)
    shows_identity = forms.BooleanField(label="The patient's name shows in it", required=False, initial=True)

    def details_for(self, patient: Patient) -> Details | None:
        """Return the details with which to import files for this patient, or None if the form has errors."""
        if self.is_valid():
            with self.refusals_shown():
                return Details(patient, **self._checked_values())
        return None

    def _checked_values(self) -> Fields:
        """Return the values that were given. Raise `BadField` for an unlikely date, or text that DICOM cannot hold."""
        given = {field: value for field, value in self.cleaned_data.items() if value is not None}
        for field in given.keys() & {"taken_at", "acquired_at"}:
            if not 1900 < given[field].year <= timezone.localdate().year:
                raise BadField(field, "It is in the future, or too long ago.")
        given["accession_number"] = validation.text("accession_number", given["accession_number"], limit=16)
        given["referring_physician"] = validation.person_name("referring_physician", given["referring_physician"])
        for field in ("title", "comments"):
            given[field] = validation.paragraphs(field, given[field], limit=1024)
        return given
