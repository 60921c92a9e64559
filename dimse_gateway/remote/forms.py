from typing import Any

from django import forms

from dimse_gateway.scu import Row
from forum.archive.forms import BirthDateField
from forum.nodes.models import Node


class NodeField(forms.ModelChoiceField[Node]):
    def __init__(self, label: str) -> None:
        super().__init__(Node.reachable(), label=label, empty_label=None)

    def label_from_instance(self, node: Node) -> str:
        return node.label


def _text(label: str, placeholder: str = "") -> forms.CharField:
    return forms.CharField(
        label=label, required=False, max_length=64, widget=forms.TextInput({"placeholder": placeholder})
    )


def _day(label: str) -> forms.DateField:
    return forms.DateField(label=label, required=False, widget=forms.DateInput({"type": "date"}))


class SearchForm(forms.Form):
    """Fields in capitals are query keys."""

    node = NodeField("Archive")
    name = _text("Name", "Family name, given name")
    PatientID = _text("Patient ID")
    PatientBirthDate = BirthDateField(label="Birth date", required=False)
    since = _day("Studies from")
    until = _day("Until")
    AccessionNumber = _text("Accession number")
    ModalitiesInStudy = _text("Modality", "Such as OPT")
    StudyDescription = _text("Description")
    ReferringPhysicianName = _text("Referring physician")
    StudyID = _text("Study ID")
    StudyInstanceUID = _text("Study UID")

    def keys(self) -> Row:
        given: dict[str, Any] = self.cleaned_data
        keys = {name: value for name, value in given.items() if name[0].isupper()}
        keys["PatientName"] = "^".join(f"{part.strip().rstrip('*')}*" for part in given["name"].split(",")) * bool(
            given["name"]
        )
        keys["ModalitiesInStudy"] = keys["ModalitiesInStudy"].upper()
        if given["since"] or given["until"]:
            keys["StudyDate"] = "-".join(f"{day:%Y%m%d}" if day else "" for day in (given["since"], given["until"]))
        return {keyword: value for keyword, value in keys.items() if value}


class SaveForm(forms.Form):
    title = forms.CharField(label="Name of the search", max_length=100)
    every_minutes = forms.TypedChoiceField(
        label="Run it",
        coerce=int,
        initial=60,
        choices=[(5, "Every 5 minutes"), (60, "Hourly"), (1440, "Daily"), (10080, "Weekly")],
    )
    last_days = forms.IntegerField(
        label="For the last … days", required=False, initial=7, min_value=0, max_value=36_500
    )
