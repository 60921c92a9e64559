"""The forms for notes, treatments and typed values."""

from datetime import date
from typing import Any
from uuid import uuid4

from django import forms
from django.utils import timezone

from forum.archive.errors import BadField
from forum.archive.forms import ArchiveForm
from forum.archive.models import Patient
from forum.clinical.models import Treatment
from forum.clinical.models.treatments import MAX_COMMENT_LENGTH, MAX_NAME_LENGTH
from forum.imaging import values
from forum.measurements import typed
from forum.measurements.display import formatting
from forum.measurements.models import MAX_METHOD_LENGTH, TypedValue

EYES = [("R", "Right eye (OD)"), ("L", "Left eye (OS)"), ("B", "Both eyes")]
# The unit in which each kind is typed on a page.
_PAGE_UNITS = {typed.ACUITY: "decimal", typed.PRESSURE: "mmHg", typed.THICKNESS: "um"}
# The same words as for an instrument's acuity, so that both make one trend.
_CORRECTIONS = [
    f"{correction}, {distance}"
    for distance in ("distance", "near")
    for correction in ("Best corrected", "Habitual", "Uncorrected", "Pinhole")
]


class DayField(forms.DateField):
    """A date from the browser's own date control, which always sends it as YYYY-MM-DD."""

    def __init__(self, **options: Any) -> None:
        widget = forms.DateInput({"type": "date"}, format="%Y-%m-%d")
        super().__init__(input_formats=["%Y-%m-%d"], widget=widget, **options)


class EntryForm(ArchiveForm):
    """A form that adds or changes an entry."""

    # A new entry's primary key is derived from it, so that a form that is sent twice adds it once.
    ticket = forms.UUIDField(initial=uuid4, widget=forms.HiddenInput)
    version = forms.IntegerField(required=False, widget=forms.HiddenInput)

    def content(self) -> dict[str, Any]:
        """Return the values for the entry's `CONTENT` fields."""
        return {name: value for name, value in self.cleaned_data.items() if name not in ("ticket", "version")}


class NoteForm(EntryForm):
    text = forms.CharField(label="Note", widget=forms.Textarea({"rows": 6, "autofocus": True}))


class VisitNoteForm(NoteForm):
    field_order = ["day"]
    day = DayField(label="Visit", initial=timezone.localdate)


class PanelNoteForm(EntryForm):
    """The note form beside the viewer. `about` is `visit YYYY-MM-DD` or `document` and a primary key."""

    about = forms.RegexField(r"\A(visit \d{4}-\d\d-\d\d|document \d{1,18})\Z")
    text = forms.CharField(label="Note", widget=forms.Textarea({"rows": 3, "placeholder": "Write a note (N)"}))


class TreatmentForm(EntryForm):
    kind = forms.ChoiceField(choices=Treatment.Kind.choices, widget=forms.RadioSelect)
    # No eye is chosen at first, because a default would be a guess.
    eye = forms.ChoiceField(choices=EYES, widget=forms.RadioSelect)
    name = forms.CharField(
        label="Drug or procedure",
        widget=forms.TextInput({"list": "treatment-names", "maxlength": MAX_NAME_LENGTH, "autocomplete": "off"}),
    )
    date = DayField(initial=timezone.localdate)
    end_date = DayField(label="Last day", required=False, help_text="Leave it empty while the drops go on.")
    comment = forms.CharField(required=False, widget=forms.TextInput({"maxlength": MAX_COMMENT_LENGTH}))

    def content(self) -> dict[str, Any]:
        content = super().content()
        # The page hides the field for the other kinds, so an error in it could not be seen.
        if content["kind"] != Treatment.Kind.DROPS:
            content["end_date"] = None
        return content


def _number_input(**attributes: Any) -> forms.TextInput:
    # Not type="number", which takes only the decimal mark of the browser's language.
    return forms.TextInput({"autocomplete": "off", "size": 8} | attributes)


class MomentForm(EntryForm):
    """A form with the day, and perhaps the time, at which something was measured."""

    aliases = {"measured_at": "date"}
    date = DayField(initial=timezone.localdate)
    time = forms.TimeField(required=False, widget=forms.TimeInput({"type": "time"}, format="%H:%M"))

    def moment(self) -> str:
        day: date = self.cleaned_data["date"]
        time = self.cleaned_data["time"]
        return f"{day.year:04}{day:%m%d}" + (f"{time:%H%M%S}" if time else "")


class ValuesForm(MomentForm):
    """The acuity, the pressure and the corneal thickness of both eyes, of which any may be left empty."""

    correction = forms.ChoiceField(choices=[(text, text) for text in _CORRECTIONS], required=False)
    tonometer = forms.CharField(
        required=False, widget=forms.TextInput({"list": "tonometers", "maxlength": MAX_METHOD_LENGTH})
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for kind in _PAGE_UNITS:
            for eye, eye_name in EYES[:2]:
                attributes: dict[str, Any] = {"aria-label": f"{formatting.label(kind)}, {eye_name}"}
                if kind != typed.ACUITY:
                    attributes["inputmode"] = "decimal"
                attributes["autofocus"] = (kind, eye) == (typed.ACUITY, "R")
                self.fields[f"{kind}_{eye}"] = forms.CharField(required=False, widget=_number_input(**attributes))

    def rows(self) -> list[dict[str, Any]]:
        """Return a row of the page's table for each kind."""
        units = {typed.ACUITY: "0.5, 6/12, logMAR 0.3, CF…", typed.PRESSURE: "mmHg", typed.THICKNESS: "µm"}
        return [
            {"label": formatting.label(kind), "hint": hint, "fields": [self[f"{kind}_R"], self[f"{kind}_L"]]}
            for kind, hint in units.items()
        ]

    def typed_values(self, patient: Patient) -> list[TypedValue]:
        """Return an unsaved value for each field that is filled in. One that cannot be right becomes an error."""
        methods = {typed.ACUITY: self.cleaned_data["correction"], typed.PRESSURE: self.cleaned_data["tonometer"]}
        found = []
        for kind, page_unit in _PAGE_UNITS.items():
            for eye in "RL":
                name = f"{kind}_{eye}"
                if not self.cleaned_data[name]:
                    continue
                value = TypedValue(kind=kind, eye=eye, at=self.moment())
                value.method = methods.get(kind, "")
                try:
                    value.value, unit = typed.parse(kind, self.cleaned_data[name])
                    value.unit = unit or page_unit
                    value.check_content(patient)
                except BadField as error:
                    place = {"measured_at": "date", "method": "tonometer"}.get(error.field, name)
                    if place not in self.errors:
                        self.add_error(place, str(error))
                    if place != name:
                        return []
                found.append(value)
        if not found:
            self.add_error(None, "Type at least one value.")
        return found


class ValueForm(MomentForm):
    """The form that corrects one typed value."""

    field_order = ["eye", "value", "method"]
    eye = forms.ChoiceField(choices=EYES, widget=forms.RadioSelect)
    value = forms.CharField(widget=_number_input(autofocus=True))
    method = forms.CharField(required=False, widget=forms.TextInput({"maxlength": MAX_METHOD_LENGTH}))

    def __init__(self, data: Any, entry: TypedValue) -> None:
        self.entry = entry
        number, _ = formatting.in_shown_unit(entry.kind, entry.value, entry.unit)
        initial = {
            "eye": entry.eye,
            "value": entry.unit if entry.unit in typed.OFF_CHART else f"{number:g}",
            "method": entry.method,
            "date": values.as_date(entry.at[:8]),
            "time": f"{entry.at[8:10]}:{entry.at[10:12]}" if entry.at[8:] else "",
            "version": entry.version,
        }
        super().__init__(data, initial=initial)
        unit = formatting.unit(_PAGE_UNITS[entry.kind]).strip()
        self.fields["value"].label = f"{formatting.label(entry.kind)}, {unit}"

    def content(self) -> dict[str, Any]:
        content = {"eye": self.cleaned_data["eye"], "method": self.cleaned_data["method"]}
        # What the page shows is rounded, so a field that was left alone keeps its exact value.
        if "value" in self.changed_data:
            value, unit = typed.parse(self.entry.kind, self.cleaned_data["value"])
            content |= {"value": value, "unit": unit or _PAGE_UNITS[self.entry.kind]}
        if self.moment()[:12] != self.entry.at[:12]:
            content["at"] = self.moment()
        return content
