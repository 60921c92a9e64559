"""The forms with which reception orders exams and changes orders."""

import secrets
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django import forms
from django.core.exceptions import ValidationError
from django.utils import timezone

from forum.archive.forms import ArchiveForm
from forum.archive.indexing import Fields
from worklist import orders, visits
from worklist.models import Eye, Order, Procedure, State
from worklist.stations import Stations

_EYES = [("", "Eye not stated"), *Eye.choices]


def _station_choices(stations: Stations) -> list[tuple[str, str]]:
    """Return a form choice for each node that reads the worklist, as its AE title and a label."""
    return [
        (title, f"{node.description} ({title})" if node.description else title)
        for title, node in stations.nodes.items()
    ]


def _offered_with(order: Order, others: list[Order]) -> list[Order]:
    """Return those of a visit's other exams that can be moved or reinstated together with this one."""
    if order.is_reinstatable:
        return [other for other in others if other.is_reinstatable]
    return [other for other in others if other.is_changeable and order.is_cancellable]


def _ticked_with(order: Order, others: list[Order]) -> list[Order]:
    """Return the exams that go with this one unless the user says otherwise."""
    offered = _offered_with(order, others)
    if order.is_reinstatable:
        # If a part of the visit is still open, the rest was cancelled exam by exam.
        return [] if any(other.is_cancellable for other in others) else offered
    # Moving a discontinued exam would schedule it again.
    return [other for other in offered if other.state != State.DISCONTINUED]


class StepForm(ArchiveForm):
    """The fields that ordering an exam and changing one share: the date, the time and a note."""

    date = forms.DateField(widget=forms.DateInput({"type": "date"}, "%Y-%m-%d"), initial=timezone.localdate)
    time = forms.TimeField(
        widget=forms.TimeInput({"type": "time"}, "%H:%M"), initial=lambda: timezone.localtime().time()
    )
    comments = forms.CharField(label="Note for the technician", required=False, widget=forms.Textarea({"rows": 1}))

    def step_values(self) -> Fields:
        """Return the cleaned date, time and note as fields of an order."""
        data = self.cleaned_data
        return orders.moment(datetime.combine(data["date"], data["time"])) | {"comments": data["comments"]}


class OrderForm(StepForm):
    """The form that orders several exams for one patient at one time. It has a row for each active procedure."""

    # Sending the same form twice, by a double click or the Back button, orders once.
    ticket = forms.RegexField(r"\A[0-9a-f]{16}\Z", widget=forms.HiddenInput, initial=lambda: secrets.token_hex(8))

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.procedures = list(Procedure.objects.filter(active=True).prefetch_related("stations"))
        stations = Stations()
        choices = _station_choices(stations)
        for procedure in self.procedures:
            usual = stations.of(orders.titles(procedure.stations.all()), procedure.modality)
            eye = forms.Select({"aria-label": f"Eye for {procedure}"})
            station = forms.Select({"aria-label": f"Station for {procedure}"})
            box = forms.CheckboxInput({"autofocus": procedure == self.procedures[0]})
            self.fields |= {
                f"exam_{procedure.pk}": forms.BooleanField(label=procedure.name, required=False, widget=box),
                f"eye_{procedure.pk}": forms.ChoiceField(choices=_EYES, required=False, widget=eye),
                f"station_{procedure.pk}": forms.ChoiceField(
                    choices=[("", " or ".join(usual) or "Any station"), *choices], required=False, widget=station
                ),
            }

    def rows(self) -> list[list[forms.BoundField]]:
        """Return each procedure's checkbox, eye and station fields, for the template."""
        return [
            [self[f"exam_{procedure.pk}"], self[f"eye_{procedure.pk}"], self[f"station_{procedure.pk}"]]
            for procedure in self.procedures
        ]

    def clean(self) -> None:
        if not any(self.cleaned_data.get(f"exam_{procedure.pk}") for procedure in self.procedures):
            raise ValidationError("Tick at least one exam.")

    def exams(self) -> Iterator[Fields]:
        """Yield the fields of a new order for each exam that is ticked."""
        data = self.cleaned_data
        for procedure in self.procedures:
            if data[f"exam_{procedure.pk}"]:
                given = orders.from_catalogue(procedure) | self.step_values()
                stations = data[f"station_{procedure.pk}"] or given["stations"]
                yield given | {"eye": data[f"eye_{procedure.pk}"], "stations": stations}


class ChangeForm(StepForm):
    """The form that changes the time, exam, eye, stations or note of an existing order.

    It offers the other exams of the visit, to be moved, cancelled or reinstated together with this one.
    """

    procedure = forms.ModelChoiceField(Procedure.objects.all(), label="Exam", required=False)
    eye = forms.ChoiceField(choices=_EYES, required=False)
    stations = forms.MultipleChoiceField(
        required=False,
        widget=forms.CheckboxSelectMultiple,
        help_text="With none, every station of its modality gets it.",
    )
    together = forms.TypedMultipleChoiceField(
        coerce=int,
        required=False,
        error_messages={"invalid_choice": "An exam of this visit has changed meanwhile. Check it, and try again."},
    )
    field_order = ["date", "time", "procedure", "eye", "stations", "comments"]

    def __init__(self, data: Any, order: Order) -> None:
        own_titles = [title for title in order.stations.split("\\") if title]
        self._others = visits.others_of(order)
        self._offered = _offered_with(order, self._others)
        initial = {
            "together": [other.pk for other in _ticked_with(order, self._others)],
            "procedure": order.procedure,
            "eye": order.eye,
            "comments": order.comments,
            "date": order.start.date(),
            "time": order.start.time(),
            "stations": own_titles,
        }
        if order.is_reinstatable:
            initial["date"] = max(order.start.date(), timezone.localdate())
        super().__init__(data, initial=initial)
        together = self.fields["together"]
        assert isinstance(together, forms.MultipleChoiceField)
        together.choices = [(other.pk, other.title) for other in self._offered]
        self.fields["date"].widget.attrs["autofocus"] = True
        procedure = self.fields["procedure"]
        stations = self.fields["stations"]
        assert isinstance(procedure, forms.ModelChoiceField) and isinstance(stations, forms.MultipleChoiceField)
        procedure.empty_label = None if order.procedure_id else order.title
        # The order's own stations stay on offer, even if they are not registered nodes.
        labels = {title: title for title in own_titles} | dict(_station_choices(Stations()))
        stations.choices = list(labels.items())

    def visit_rows(self) -> list[tuple[Order, bool, bool]]:
        """Return the visit's other exams for the template, each with whether it can be ticked, and whether it is."""
        ticked = {str(key) for key in self["together"].value() or []}
        return [(other, other in self._offered, str(other.pk) in ticked) for other in self._others]

    def companions(self) -> list[Order]:
        """Return the visit's other exams that are ticked."""
        return [other for other in self._offered if other.pk in self.cleaned_data["together"]]

    def changes(self) -> Fields:
        """Return the fields to pass to `orders.change`. A newly chosen exam brings its catalogue values."""
        data = self.cleaned_data
        given: Fields = {}
        if "procedure" in self.changed_data and data["procedure"]:
            given = orders.from_catalogue(data["procedure"])
        if "stations" in self.changed_data:
            given["stations"] = "\\".join(data["stations"])
        return given | self.step_values() | {"eye": data["eye"]}
