"""What the viewer needs to know about a document, and which documents go with it."""

from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from django.db.models import Q
from django.urls import reverse

from forum.archive import contents, outgoing
from forum.archive.errors import Unavailable
from forum.archive.models import Instance, Patient
from forum.imaging import dump, frames, geometry, reports, syntaxes, tags, uids
from forum.imaging.dataset import DataSet, unsigned_short
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.measurements.readers import registry
from forum.viewer.views import measurements

MAX_FRAMES = 5000
MAX_LINES = 2000
_ON_A_CARD = "SOPClassUID Modality StudyDescription SeriesDescription Manufacturer ManufacturerModelName ImageComments"


@dataclass
class Pane:
    instance: Instance
    # One of image, video, report, numbers and card.
    form: str
    problem: str = ""
    # For the script that draws an image.
    image: dict[str, Any] = field(default_factory=dict)
    lines: list[Any] = field(default_factory=list)
    # Its measurements.
    sheet: dict[str, Any] = field(default_factory=dict)


def url_of(instance: Instance, name: str, *more: int) -> str:
    return reverse(f"document_{name}", args=[instance.series.study.patient_id, instance.pk, *more])


def pane_for(instance: Instance) -> Pane:
    sheet = measurements.sheet_of(instance)
    if sheet and instance.sop_class_uid in registry.DEVICE_CLASSES:
        return Pane(instance, "numbers", sheet=sheet)
    return replace(_by_content(instance), sheet=sheet)


def _by_content(instance: Instance) -> Pane:
    header, kind = outgoing.header(instance), contents.kind_of(instance)
    problem = ""
    if kind == Kind.REPORT and reports.CONTENT in header:
        return Pane(instance, "report", lines=list(islice(reports.lines(header), MAX_LINES)))
    try:
        if kind == Kind.VIDEO:
            with contents.stream(instance):
                return Pane(instance, "video")
        if kind == Kind.PDF or unsigned_short(header, tags.named("Rows")):
            if kind != Kind.PDF and instance.syntax not in syntaxes.DECODABLE:
                raise Undecodable(f"There is no decoder for {uids.name(instance.syntax)}.")
            return Pane(instance, "image", image=_image(instance, header, contents.page_count(instance)))
    except (Undecodable, Unavailable) as error:
        problem = str(error)
    shown = {tag: header[tag] for keyword in _ON_A_CARD.split() if (tag := tags.named(keyword)) in header}
    shown |= {tag: header[tag] for tag in (tags.SPECIFIC_CHARACTER_SET,) if tag in header}
    rows = [row for row in dump.rows(shown) if row.value and "Character Set" not in row.name]
    return Pane(instance, "card", problem, lines=rows)


def _image(instance: Instance, header: DataSet, count: int) -> dict[str, Any]:
    is_pdf, count = contents.kind_of(instance) == Kind.PDF, min(count, MAX_FRAMES)
    described = min(count, frames.count_of(header))
    image = {
        "url": url_of(instance, "frame", 1).removesuffix("1"),
        "count": count,
        "first": 0 if is_pdf else count // 2,
        "isPaged": is_pdf,
        "isScan": instance.series.modality == "OPT" and not is_pdf,
        "spacings": [geometry.spacing(header, index) for index in range(described)],
        "hasRuler": not is_pdf and not geometry.is_wide_field(header),
    }
    # Only this patient's, whatever the scan points to.
    own = outgoing.with_owners(Instance.objects.filter(series__study__patient=instance.series.study.patient_id))
    if (linked := geometry.fundus_uids(header)) and (fundus := own.filter(uid__in=linked[:20]).first()):
        lines = [geometry.scan_line(header, index, fundus.uid) for index in range(described)]
        image["fundus"] = {"url": url_of(fundus, "frame", 1), "lines": lines}
    return image


def _nearest(patient: Patient, instance: Instance, where: Q) -> Instance | None:
    """Of the same kind of exam, and of the same protocol if there is one."""
    same = Instance.objects.filter(where, series__study__patient=patient, sop_class_uid=instance.sop_class_uid)
    same = same.filter(series__modality=instance.series.modality).order_by("-acquired_at", "-pk")
    alike = same.filter(image_type=instance.image_type, document_title=instance.document_title)
    return alike.filter(series__description=instance.series.description).first() or alike.first() or same.first()


def other_eye(patient: Patient, instance: Instance) -> Instance | None:
    day, other = instance.acquired_at[:8], {"R": "L", "L": "R"}.get(instance.eye)
    return (
        _nearest(patient, instance, Instance.of_eye(other) & Q(acquired_at__range=(day, f"{day}~")))
        if other and day
        else None
    )


def previous(patient: Patient, instance: Instance) -> Instance | None:
    """An unknown eye has none, since the earlier one may show the other eye."""
    earlier = Q(acquired_at__gt="", acquired_at__lt=instance.acquired_at[:8])
    is_of_an_eye = instance.eye or contents.kind_of(instance) != Kind.OTHER
    return _nearest(patient, instance, Instance.of_eye(instance.eye) & earlier) if is_of_an_eye else None
