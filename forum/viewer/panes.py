"""Prepares a document for a pane of the viewer, and finds the documents that go with it."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import islice
from typing import Any

from django.db.models import Q
from django.urls import reverse

from forum.archive import contents, outgoing
from forum.archive.errors import Unavailable
from forum.archive.models import Instance, Patient
from forum.imaging import angiography, dump, exams, frames, geometry, reports, syntaxes, tags, uids, values
from forum.imaging.dataset import DataSet, unsigned_short
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.measurements.readers import registry
from forum.measurements.readers.items import Item
from forum.viewer import pairing
from forum.viewer.views import measurements

MAX_FRAMES = 5000
MAX_LINES = 2000
_MAX_FUNDUS_UIDS = 20
_OPPOSITE = {"R": "L", "L": "R"}
# The attributes that a pane lists for a document that it cannot show.
_ON_A_CARD = "SOPClassUID Modality StudyDescription SeriesDescription Manufacturer ManufacturerModelName ImageComments"


@dataclass
class Pane:
    """One document as the viewer shows it. Its `form` says which of the other fields are filled."""

    instance: Instance
    # One of image, video, report, numbers and card.
    form: str
    # Why there is only a card.
    problem: str = ""
    # For the script that draws an image.
    image: dict[str, Any] = field(default_factory=dict)
    # The lines of a report, or the attributes on a card.
    lines: list[Any] = field(default_factory=list)
    # The document's measurements, as `measurements.sheet_of` returns them.
    sheet: dict[str, Any] = field(default_factory=dict)
    device: str = ""
    header: DataSet = field(default_factory=dict, repr=False)


def url_of(instance: Instance, name: str, *more: int) -> str:
    """Return the URL of one of a document's views. `name` is the route's, without `document_`."""
    return reverse(f"document_{name}", args=[instance.series.study.patient_id, instance.pk, *more])


def pane_for(instance: Instance) -> Pane:
    """Return the pane that shows a document, together with any measurements in it."""
    sheet = measurements.sheet_of(instance)
    header = outgoing.header(instance)
    if sheet and instance.sop_class_uid in registry.DEVICE_CLASSES:
        pane = Pane(instance, "numbers")
    else:
        pane = _pane_by_content(instance, header)
    return replace(pane, sheet=sheet, device=device_of(header), header=header)


def _pane_by_content(instance: Instance, header: DataSet) -> Pane:
    """Return a pane with the report, the video or the image. What is none of these, or cannot be shown, gets a card."""
    kind = contents.kind_of(instance)
    if kind == Kind.REPORT and reports.CONTENT in header:
        return Pane(instance, "report", lines=list(islice(reports.lines(header), MAX_LINES)))
    problem = ""
    try:
        if kind == Kind.VIDEO:
            # Opened only to learn whether it can be played.
            with contents.stream(instance):
                return Pane(instance, "video")
        if kind == Kind.PDF or unsigned_short(header, tags.named("Rows")):
            if kind != Kind.PDF and instance.syntax not in syntaxes.DECODABLE:
                raise Undecodable(f"There is no decoder for {uids.name(instance.syntax)}.")
            return Pane(instance, "image", image=_image_settings(instance, header, contents.page_count(instance)))
    except (Undecodable, Unavailable) as error:
        problem = str(error)
    return Pane(instance, "card", problem, lines=_card_rows(header))


def _card_rows(header: DataSet) -> list[Any]:
    """Return the few attributes that describe a document on a card, leaving out the empty ones."""
    # The character set is only there to decode the others.
    wanted = [*map(tags.named, _ON_A_CARD.split()), tags.SPECIFIC_CHARACTER_SET]
    shown = {tag: header[tag] for tag in wanted if tag in header}
    return [row for row in dump.rows(shown) if row.value and "Character Set" not in row.name]


def _image_settings(instance: Instance, header: DataSet, page_count: int) -> dict[str, Any]:
    """Return what the viewer's script needs to draw an image or a PDF: its frames, its scale and any fundus image."""
    is_pdf = contents.kind_of(instance) == Kind.PDF
    exam = exams.of(header)
    is_photograph = exam.family == exams.PHOTOGRAPH
    is_scan = instance.series.modality == "OPT" and not is_pdf
    count = min(page_count, MAX_FRAMES)
    frame_indexes = range(min(count, frames.count_of(header)))
    image = {
        "url": url_of(instance, "frame", 1).removesuffix("1"),
        "count": count,
        "first": 0 if is_pdf or is_photograph else count // 2,
        "isPaged": is_pdf,
        "isScan": is_scan,
        "isPhotograph": is_photograph,
        "region": exam.region,
        "technique": exam.technique,
        "isColour": unsigned_short(header, tags.named("SamplesPerPixel")) == 3,
        "mirrors": is_photograph or (exam.is_scan and exam.pattern != "circle" and geometry.runs_sideways(header)),
        "spacings": [geometry.spacing(header, index) for index in frame_indexes],
        "pixelShape": geometry.pixel_shape(header, 0),
        "hasRuler": not is_pdf and not geometry.is_wide_field(header),
    }
    times = angiography.since_injection(header, len(frame_indexes))
    if exam.is_angiogram or any(times):
        image["seconds"] = [time.seconds if time else None for time in times]
        image["times"] = [str(time or "Time since injection not stated") for time in times]
    fundus = _fundus_of(instance, header)
    if fundus:
        lines = [geometry.scan_line(header, index, fundus.uid) for index in frame_indexes]
        image["fundus"] = {"url": url_of(fundus, "frame", 1), "lines": lines}
    return image


def _fundus_of(scan: Instance, header: DataSet) -> Instance | None:
    """Return the fundus image that a scan refers to. Another patient's or the other eye's never counts."""
    fundus_uids = geometry.fundus_uids(header)
    if not fundus_uids:
        return None
    of_patient = outgoing.with_owners(Instance.objects.filter(series__study__patient=scan.series.study.patient_id))
    if scan.eye in _OPPOSITE:
        of_patient = of_patient.exclude(Instance.of_eye(_OPPOSITE[scan.eye]))
    return of_patient.filter(uid__in=fundus_uids[:_MAX_FUNDUS_UIDS]).first()


def device_of(header: DataSet) -> str:
    """Return the instrument's maker and model, or else its station's name. It is empty if the header names none."""
    item = Item.of(header)
    maker = item.text("Manufacturer")
    model = item.text("ManufacturerModelName")
    if model.lower().startswith(maker.lower()):
        maker = ""
    return f"{maker} {model}".strip() or item.text("StationName")


def state_of(instance: Instance) -> str:
    """Return a text that changes when a document's pixels are replaced or its eye is corrected."""
    return f"{instance.checksum}-{instance.eye}"


def other_eye(patient: Patient, instance: Instance) -> Instance | None:
    """Return the same exam of the other eye on the same day, if there is one."""
    day = instance.acquired_at[:8]
    if instance.eye not in _OPPOSITE or not day:
        return None
    # A tilde sorts after every time of day.
    same_day = Q(acquired_at__range=(day, f"{day}~"))
    return pairing.nearest_like(patient, instance, Instance.of_eye(_OPPOSITE[instance.eye]) & same_day)


def previous(patient: Patient, instance: Instance) -> Instance | None:
    """Return the same exam of the same eye at the last visit before, if there is one.

    A document of an unknown eye has none, since the earlier one may show the other eye.
    """
    if not instance.eye or not instance.acquired_at:
        return None
    earlier = Q(acquired_at__gt="", acquired_at__lt=instance.acquired_at[:8])
    return pairing.nearest_like(patient, instance, Instance.of_eye(instance.eye) & earlier & _other_visit(instance))


def following(patient: Patient, instance: Instance) -> Instance | None:
    """Return the same exam of the same eye at the first visit after, if there is one."""
    if not instance.eye or not instance.acquired_at:
        return None
    later = Q(acquired_at__gt=f"{instance.acquired_at[:8]}~")
    where = Instance.of_eye(instance.eye) & later & _other_visit(instance)
    return pairing.nearest_like(patient, instance, where, looks_back=False)


def _other_visit(instance: Instance) -> Q:
    """Return a filter that leaves out the rest of the document's own series, if that runs across midnight."""
    day = values.as_date(instance.acquired_at[:8])
    if not day or day in (date.min, date.max):
        return Q()
    night = (f"{day - timedelta(days=1):%Y%m%d}18", f"{day + timedelta(days=1):%Y%m%d}06")
    return ~Q(series=instance.series_id, acquired_at__range=night)
