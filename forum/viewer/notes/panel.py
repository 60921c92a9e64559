"""The panel beside the viewer, in which a doctor sees the values, writes a note and marks the visit as reviewed.

The viewer says what it shows: a `d` for each pane's document, and the `active` one.
"""

from datetime import date
from typing import Any

from django.http import HttpRequest, HttpResponse, QueryDict
from django.shortcuts import render
from django.utils import timezone

from forum.access.roles import Ability, page
from forum.archive.errors import BadField
from forum.archive.models import Instance, Patient
from forum.archive.shortcuts import patient_for
from forum.clinical import reviews
from forum.clinical.models import DocumentNote, Entry, VisitNote
from forum.db.keys import PrimaryKey
from forum.imaging import values
from forum.viewer.notes.forms import PanelNoteForm
from forum.viewer.notes.views import add_once
from forum.viewer.overview import Overview
from forum.web.requests import keys_in, posted

_MAX_DOCUMENTS = 8
_MAX_NOTES = 6
_MAX_KEY_IMAGES = 12
_EYES = {"R": "OD ", "L": "OS ", "B": "OU "}


def _shown(query: QueryDict, patient: Patient) -> list[Instance]:
    """Return the patient's documents that the viewer shows, newest first."""
    documents = Instance.objects.filter(pk__in=keys_in(query, "d")[:_MAX_DOCUMENTS], series__study__patient=patient)
    return list(documents.select_related("series").order_by("-acquired_at"))


def _visit_choice(day: date) -> tuple[str, str]:
    text = "Today's visit" if day == timezone.localdate() else f"The visit of {day.day} {day:%b %Y}"
    return f"visit {day.isoformat()}", text


def _document_choice(document: Instance) -> tuple[str, str]:
    day = values.display_date(document.acquired_at[:8]) or "undated"
    return f"document {document.pk}", f"{_EYES.get(document.eye, '')}{document.label}, {day}"


def _subjects(patient: Patient, shown: list[Instance], chosen: str) -> dict[str, str]:
    """Return what a note can be about, with the newest visit on the screen first.

    `chosen` is the subject of a note that is being typed. It stays on offer while the doctor looks at other documents.
    """
    today = timezone.localdate()
    days = [values.as_date(document.acquired_at[:8]) for document in shown]
    # An instrument's clock may be wrong, and no note can be on a day outside the patient's life.
    born = values.as_date(patient.birth_date) or date.min
    choices = [_visit_choice(day) for day in days if day and born <= day <= today]
    choices.append(_visit_choice(today))
    choices += map(_document_choice, shown)
    kind, _, subject = chosen.partition(" ")
    chosen_day = values.as_date(values.read_date(subject) or "")
    if kind == "visit" and chosen_day:
        choices.append(_visit_choice(chosen_day))
    elif kind == "document":
        choices += map(_document_choice, _shown(QueryDict(f"d={subject}"), patient))
    return dict(choices)


@page(Ability.VIEW)
def panel(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Render the parts of the panel that follow the viewer. The note that is being typed is not among them."""
    patient = patient_for(request, key, "Viewer")
    shown = _shown(request.GET, patient)
    overview = Overview(patient)
    shown_keys = {document.pk for document in shown}
    on_screen = [note for note in overview.notes if getattr(note, "instance_id", None) in shown_keys]
    others = [note for note in overview.notes if note not in on_screen]
    chosen = request.GET.get("about", "")
    subjects = _subjects(patient, shown, chosen)
    context = {
        "patient": patient,
        "overview": overview,
        "status": reviews.status_of(patient, shown[0].acquired_at[:8]) if shown else None,
        "notes": [*on_screen, *others[:_MAX_NOTES]],
        "key_images": overview.key_images[:_MAX_KEY_IMAGES],
        "subjects": subjects,
        "chosen": chosen if chosen in subjects else next(iter(subjects)),
    }
    return render(request, "notes/_panel_parts.html", context)


def _note_of(data: dict[str, Any]) -> Entry:
    kind, _, subject = data["about"].partition(" ")
    if kind == "document":
        return DocumentNote(instance_id=int(subject), text=data["text"])
    day = values.as_date(values.read_date(subject) or "")
    if not day:
        raise BadField("about", "Choose what the note is about.")
    return VisitNote(day=day, text=data["text"])


@page(Ability.WRITE)
def note(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Render the text field of the panel's note form. On POST, save the note, and answer with an empty field."""
    patient = patient_for(request, key, "Notes")
    form = PanelNoteForm(posted(request), auto_id="panel_%s")
    if form.is_valid():
        with form.refusals_shown():
            add_once([_note_of(form.cleaned_data)], form, patient, request)
            response = render(request, "notes/_panel_text.html", {"form": PanelNoteForm(auto_id="panel_%s")})
            response["HX-Trigger"] = "entry:saved"
            return response
    return render(request, "notes/_panel_text.html", {"form": form})
