from datetime import datetime
from typing import Any

from django.core.validators import RegexValidator
from django.db import models
from django.db.models import Q
from django.utils import timezone

from forum.archive.models import ExpectedStudy, Patient
from forum.db.fields import Text
from forum.imaging import names
from forum.nodes.models import Node, validate_modality

# The `listed_until` of an open order that never expires. It sorts after every date.
FOR_EVER = "99999999"
_one_value = RegexValidator(r"\A[^\\\x00-\x1f]*\Z", "It cannot hold a backslash or a line break.")


def today() -> str:
    """Return the clinic's date as YYYYMMDD, the form in which orders store dates."""
    return f"{timezone.localdate():%Y%m%d}"


class Procedure(models.Model):
    """An exam in the clinic's catalogue, from which an order takes its code, modality and stations."""

    name = models.CharField(max_length=64, validators=[_one_value])
    code = models.CharField(max_length=16, unique=True, validators=[_one_value], help_text="As the EMR orders it.")
    coding_scheme = models.CharField(max_length=16, default="99LOCAL", validators=[_one_value])
    coding_scheme_version = models.CharField(max_length=16, blank=True, validators=[_one_value])
    modality = models.CharField(max_length=16, validators=[validate_modality], help_text="For example: OP or OPT.")
    stations = models.ManyToManyField(Node, blank=True, help_text="With none, every node of its modality gets it.")
    active = models.BooleanField("offered at reception", default=True)

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.modality = self.modality.upper()
        super().save(*args, **kwargs)


class State(models.TextChoices):
    """The stages in the life of an order, or of a performed step."""

    SCHEDULED = "scheduled"
    # Only an EMR puts an order on hold, and releases it.
    ON_HOLD = "on_hold", "On hold"
    IN_PROGRESS = "in_progress", "In progress"
    COMPLETED = "completed"
    DISCONTINUED = "discontinued"
    CANCELLED = "cancelled"
    # Never stored, so that no clock has to be running at midnight.
    EXPIRED = "expired"


class Eye(models.TextChoices):
    RIGHT = "R", "Right eye"
    LEFT = "L", "Left eye"
    BOTH = "B", "Both eyes"


class Order(models.Model):
    """One scheduled exam, which DICOM calls a step of a requested procedure.

    Its study may have further steps. The study names the patient, and follows that patient through a merge.
    """

    study = models.ForeignKey(ExpectedStudy, models.PROTECT, related_name="orders")
    # Who numbered it: the API, an EMR's orders or appointments, or a rule. Empty if reception placed it.
    origin = Text()
    placer_number = Text()
    filler_number = Text()
    # Tells apart the exams that share a number.
    part = models.PositiveIntegerField(default=0)
    # The random token of the form that placed it, so that sending the form twice orders once.
    ticket = Text()
    expires = models.BooleanField(default=False)

    procedure = models.ForeignKey(Procedure, models.SET_NULL, null=True)
    requested_procedure_id = Text()
    description = Text()
    code = Text()
    coding_scheme = Text()
    coding_scheme_version = Text()
    step_id = Text()
    step_description = Text()
    protocol_code = Text()
    protocol_scheme = Text()
    modality = Text()
    # AE titles, separated by backslashes. With none, the nodes of its modality get it.
    stations = Text()
    eye = Text(choices=Eye)
    # The EMR's words for an eye that we could not read.
    eye_text = Text(db_default="", default="")
    # YYYYMMDD and HHMMSS in clinic time, as instruments ask for them.
    date = Text()
    time = Text()
    requesting_physician = Text()
    referring_physician = Text()
    performing_physician = Text()
    # The physician's name in the forms that a search compares.
    performing_physician_key = Text()
    comments = Text()

    state = Text(choices=State, default=State.SCHEDULED)
    results_at = models.DateTimeField(null=True)
    # Results complete even a cancelled order. This lets it return to cancelled if they are moved or deleted.
    was_cancelled = models.BooleanField(db_default=False, default=False)
    # Whether the EMR had it on hold when it was cancelled, because reinstating it must not release it.
    was_on_hold = models.BooleanField(db_default=False, default=False)
    # The last day on which instruments see it. Empty once it has left the worklist.
    listed_until = Text()
    created_at = models.DateTimeField(default=timezone.now)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["placer_number", "origin", "part"], condition=~Q(placer_number=""), name="one_order_number"
            )
        ]
        indexes = [
            models.Index(fields=["date", "time"], name="order_date"),
            models.Index(fields=["listed_until"], name="order_listed"),
            models.Index(fields=["placer_number"], name="order_placer"),
            models.Index(fields=["filler_number"], name="order_filler"),
        ]

    def __str__(self) -> str:
        return self.title

    def save(self, *args: Any, **kwargs: Any) -> None:
        """Save the order, after deriving `listed_until` and `performing_physician_key` from its other fields."""
        is_open = self.state in (State.SCHEDULED, State.IN_PROGRESS) and not self.results_at
        if not is_open:
            self.listed_until = ""
        elif self.expires:
            self.listed_until = self.date
        else:
            self.listed_until = FOR_EVER
        self.performing_physician_key = "\\".join(names.search_keys(self.performing_physician))
        super().save(*args, **kwargs)

    @property
    def patient(self) -> Patient:
        return self.study.patient

    @property
    def title(self) -> str:
        """The name under which pages and messages show the exam."""
        return self.step_description or self.description or self.code or "Eye examination"

    @property
    def start(self) -> datetime:
        """The scheduled date and time, as an aware datetime."""
        return timezone.make_aware(datetime.strptime(self.date + self.time, "%Y%m%d%H%M%S"))

    @property
    def status(self) -> State:
        """The state to show: the stored one, or expired if the order is open and its last day has passed."""
        if self.listed_until and self.listed_until < today():
            return State.EXPIRED
        return State(self.state)

    @property
    def status_label(self) -> str:
        return "Results in" if self.results_at else self.status.label

    @property
    def why_closed(self) -> str:
        """The end of a sentence that says why the order cannot be changed."""
        return "its results have arrived" if self.results_at else f"it is {State(self.state).label.lower()}"

    @property
    def is_changeable(self) -> bool:
        return not self.results_at and self.state in (State.SCHEDULED, State.ON_HOLD, State.DISCONTINUED)

    @property
    def is_cancellable(self) -> bool:
        return self.is_changeable or (self.state == State.IN_PROGRESS and not self.results_at)

    @property
    def is_reinstatable(self) -> bool:
        return self.state == State.CANCELLED and not self.results_at

    @property
    def is_from_emr(self) -> bool:
        """True if another system placed the order, by HL7 or by REST."""
        return self.origin not in ("", "automatic")

    def is_same_exam(self, other: "Order") -> bool:
        """Return whether two orders ask for the same exam, of whichever eye: by procedure, code or else title."""
        if self.procedure_id and other.procedure_id:
            return self.procedure_id == other.procedure_id
        if self.code and self.code == other.code:
            return True
        return self.title.casefold() == other.title.casefold()


class PerformedStep(models.Model):
    """An exam that an instrument has reported by MPPS (Modality Performed Procedure Step)."""

    uid = Text(unique=True)
    station = Text()
    state = Text(choices=State)
    orders = models.ManyToManyField(Order, related_name="performed_steps")
    started_at = models.DateTimeField(default=timezone.now)
    ended_at = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return self.uid


class Event(models.TextChoices):
    """The events that can trigger an automatic order."""

    REGISTERED = "registered", "A new patient is registered"
    CHECKED_IN = "checked_in", "A patient checks in"


class AutomaticOrder(models.Model):
    """A rule that orders a procedure for each patient who is registered, or who checks in."""

    event = models.CharField("when", max_length=16, choices=Event)
    procedure = models.ForeignKey(Procedure, models.CASCADE)
    stations = models.ManyToManyField(Node, blank=True, help_text="With none, the procedure's own apply.")
    enabled = models.BooleanField(default=True)

    def __str__(self) -> str:
        return f"{self.procedure} when {self.get_event_display().lower()}"
