from typing import Any

from django import forms

from dimse_gateway.scu import Row
from forum.archive.forms import BirthDateField
from forum.nodes.models import Node


class NodeField(forms.ModelChoiceField[Node]):
    """A choice among the nodes that we can call."""

    def __init__(self, label: str) -> None:
        super().__init__(Node.reachable(), label=label, empty_label=None)

    def label_from_instance(self, node: Node) -> str:
        return node.label


def _text_field(label: str, placeholder: str = "") -> forms.CharField:
    return forms.CharField(
        label=label, required=False, max_length=64, widget=forms.TextInput({"placeholder": placeholder})
    )


def _date_field(label: str) -> forms.DateField:
    return forms.DateField(label=label, required=False, widget=forms.DateInput({"type": "date"}))


class SearchForm(forms.Form):
    """The search of another archive. A field whose name begins with a capital is the query key of that name."""

    node = NodeField("Archive")
    name = _text_field("Name", "Family name, given name")
    PatientID = _text_field("Patient ID")
    PatientBirthDate = BirthDateField(label="Birth date", required=False)
    since = _date_field("Studies from")
    until = _date_field("Until")
    AccessionNumber = _text_field("Accession number")
    ModalitiesInStudy = _text_field("Modality", "Such as OPT")
    StudyDescription = _text_field("Description")
    ReferringPhysicianName = _text_field("Referring physician")
    StudyID = _text_field("Study ID")
    StudyInstanceUID = _text_field("Study UID")

    def keys(self) -> Row:
        """Return the query keys for the fields that were filled in. Each part of the name gets a wildcard."""
        given: dict[str, Any] = self.cleaned_data
        keys = {name: value for name, value in given.items() if name[0].isupper()}
        if given["name"]:
            keys["PatientName"] = "^".join(f"{part.strip().rstrip('*')}*" for part in given["name"].split(","))
        keys["ModalitiesInStudy"] = keys["ModalitiesInStudy"].upper()
        if given["since"] or given["until"]:
            keys["StudyDate"] = "-".join(f"{day:%Y%m%d}" if day else "" for day in (given["since"], given["until"]))
        return {keyword: value for keyword, value in keys.items() if value}


class SaveForm(forms.Form):
    """The name and the schedule under which a search is saved."""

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
