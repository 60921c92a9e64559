"""The form in which a doctor chooses what a report shows."""

import secrets
from typing import Any

from django import forms
from django.http import QueryDict

from forum.archive.errors import BadField
from forum.archive.models import Patient
from forum.clinical import validation
from forum.viewer.reports import offers
from forum.viewer.reports.offers import Image, Value

MAX_IMAGES = 24
MAX_TITLE_LENGTH = 80
MAX_COMMENT_LENGTH = 10_000
DEFAULT_TITLE = "Report"


def new_token() -> str:
    return secrets.token_hex(16)


class ReportForm(forms.Form):
    """A report's title and comment, with the ticked `image` and `value` boxes that the template draws itself."""

    # It tells a form that is sent twice from a second report with the same content.
    token = forms.CharField(max_length=64, widget=forms.HiddenInput, initial=new_token)
    title = forms.CharField(max_length=MAX_TITLE_LENGTH, required=False, initial=DEFAULT_TITLE)
    comment = forms.CharField(required=False, widget=forms.Textarea({"rows": 5, "dir": "auto", "autofocus": True}))

    def __init__(self, data: QueryDict | None, patient: Patient, latest_values: list[Value]) -> None:
        super().__init__(data)
        self.patient = patient
        self.latest_values = latest_values
        self.image_keys = list(dict.fromkeys(data.getlist("image"))) if data else []
        self.value_keys = set(data.getlist("value")) if data else set()

    def as_sent(self) -> object:
        """Return all that was sent, for telling whether the very same form has been sent before."""
        return [self.data.get(name) for name in self.fields], sorted(self.image_keys), sorted(self.value_keys)

    def renew_token(self) -> None:
        """Make the next sending of this form a new attempt."""
        self.data = {name: self.data.get(name) for name in self.fields} | {"token": new_token()}

    def clean_title(self) -> str:
        try:
            return validation.line("title", self.cleaned_data["title"], MAX_TITLE_LENGTH) or DEFAULT_TITLE
        except BadField as error:
            raise forms.ValidationError(str(error)) from None

    def clean_comment(self) -> str:
        try:
            return validation.paragraphs("comment", self.cleaned_data["comment"].expandtabs(4), MAX_COMMENT_LENGTH)
        except BadField as error:
            raise forms.ValidationError(str(error)) from None

    def clean(self) -> dict[str, Any]:
        chosen = {"images": self._chosen_images(), "values": self._chosen_values()}
        if not any(chosen.values()) and self.cleaned_data.get("comment") == "":
            raise forms.ValidationError("The report is empty. Write a comment, or tick an image or a value.", "empty")
        return self.cleaned_data | chosen

    def _chosen_images(self) -> list[Image]:
        if len(self.image_keys) > MAX_IMAGES:
            raise forms.ValidationError(f"{len(self.image_keys)} images are ticked. A report can hold {MAX_IMAGES}.")
        found = offers.images(self.patient, offers.named_by(self.image_keys))
        if len(found) < len(self.image_keys):
            message = "An image that you ticked is no longer in this record, and is left out. Check the images."
            raise forms.ValidationError(message, "stale")
        distinct = {image.key: image for image in found.values()}
        return [offers.with_locator(self.patient, image) for image in distinct.values()]

    def _chosen_values(self) -> list[Value]:
        chosen = [value for value in self.latest_values if value.key in self.value_keys]
        if len(chosen) < len(self.value_keys):
            message = "A value that you ticked has since been replaced, corrected or removed. Check the values."
            raise forms.ValidationError(message, "stale")
        return chosen
