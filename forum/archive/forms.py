"""The form for a patient, and the base of every form that shows the archive's refusals."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django import forms
from django.core.exceptions import ValidationError
from django.utils import timezone

from forum.archive.errors import BadField, Refused
from forum.archive.identity.corrections import FIELDS
from forum.archive.indexing import Fields
from forum.imaging import names, typed_dates


class ArchiveForm(forms.Form):
    """A form that can show the archive's refusals as its own errors."""

    # For the archive's fields that this form shows under another name.
    aliases: dict[str, str] = {}

    @contextmanager
    def refusals_shown(self) -> Iterator[None]:
        """Catch a `Refused`, and add it as an error of the field that it names, or else of the whole form."""
        try:
            yield
        except Refused as error:
            field = None
            if isinstance(error, BadField):
                field = self.aliases.get(error.field, error.field)
            self.add_error(field if field in self.fields else None, str(error))


class BirthDateField(forms.CharField):
    """A past date as a person types it, cleaned to DICOM's `YYYYMMDD`. An ambiguous date is refused."""

    def clean(self, value: Any) -> str:
        text = super().clean(value)
        if not text:
            return ""
        days = typed_dates.readings(text, timezone.localdate())
        if len(days) > 1:
            shown = " or ".join(f"{day.day} {day:%b %Y}" for day in days)
            raise ValidationError(f"This could be {shown}. Type it that way.")
        if not days:
            raise ValidationError("Type a past date, such as 14 Feb 1960 or 14.2.1960.")
        return f"{days[0]:%Y%m%d}"


class NamePartField(forms.CharField):
    """A family or given name. It may not hold the characters that separate the parts of a DICOM name."""

    def validate(self, value: str) -> None:
        super().validate(value)
        if {"^", "="} & set(value):
            raise ValidationError("It cannot hold ^ or =.")


class PatientForm(ArchiveForm):
    """The form for a patient's name, birth date, sex and ID."""

    aliases = {"name": "family_name"}
    family_name = NamePartField(widget=forms.TextInput({"autofocus": True}))
    given_name = NamePartField(required=False)
    birth_date = BirthDateField(required=False, widget=forms.TextInput({"placeholder": "14 Feb 1960"}))
    sex = forms.ChoiceField(required=False, choices=[("", "Unknown"), ("F", "Female"), ("M", "Male"), ("O", "Other")])
    patient_id = forms.CharField(label="Patient ID", help_text="As in your practice system.")
    issuer = forms.CharField(label="Issuer of the ID", required=False, help_text="If IDs come from several systems.")

    def patient_values(self, name_before: str = "") -> Fields:
        """Return the cleaned data as values for a patient's columns.

        The name keeps the parts of `name_before` that the form does not show, such as a middle name.
        """
        data = dict(self.cleaned_data)
        name = names.with_parts(name_before, data.pop("family_name", ""), data.pop("given_name", ""))
        return {field: value for field, value in data.items() if field in FIELDS} | {"name": name}
