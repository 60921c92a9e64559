from typing import Any

from django import forms
from django.contrib import admin
from django.http import HttpRequest
from django.utils.html import format_html

from forum.access.admin_bases import SingletonAdmin
from forum.imaging.errors import Undecodable
from forum.viewer.models import Letterhead
from forum.viewer.reports import embedding

MAX_LINES = 5


class LetterheadForm(forms.ModelForm[Any]):
    new_logo = forms.FileField(
        required=False,
        widget=forms.FileInput({"accept": "image/png,image/jpeg"}),
        help_text="A PNG or a JPEG, smaller than 1 MB.",
    )
    remove_logo = forms.BooleanField(required=False)

    class Meta:
        widgets = {"address": forms.Textarea({"rows": 3}), "contact": forms.Textarea({"rows": 3})}

    def clean_new_logo(self) -> bytes:
        upload = self.cleaned_data["new_logo"]
        try:
            return embedding.as_logo(upload.read()) if upload else b""
        except Undecodable:
            raise forms.ValidationError("This cannot be read as a PNG or a JPEG. Choose another file.") from None

    def clean(self) -> None:
        super().clean()
        for name in ("address", "contact"):
            if len(self.cleaned_data.get(name, "").splitlines()) > MAX_LINES:
                self.add_error(name, f"There is room for {MAX_LINES} lines.")

    def save(self, commit: bool = True) -> Any:
        if self.cleaned_data["new_logo"] or self.cleaned_data["remove_logo"]:
            self.instance.logo = self.cleaned_data["new_logo"]
        return super().save(commit)


@admin.register(Letterhead)
class LetterheadAdmin(SingletonAdmin):
    form = LetterheadForm
    readonly_fields = ["present_logo"]

    def get_fields(self, request: HttpRequest, obj: Any = None) -> list[Any]:
        logo_fields = ["present_logo", "new_logo", "remove_logo"] if obj and obj.logo else ["new_logo"]
        return ["name", "address", "contact", *logo_fields, "paper"]

    @admin.display(description="Logo")
    def present_logo(self, letterhead: Letterhead) -> str:
        return format_html('<img src="{}" alt="The logo" height="64">', embedding.data_url(letterhead.logo, "png"))
