"""What a doctor can choose for a report: frames of the patient's documents, and the latest values."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest

from django.db.models import QuerySet
from django.http import QueryDict

from forum.archive import contents, indexing, outgoing
from forum.archive.errors import Unavailable
from forum.archive.models import Instance, Patient
from forum.clinical.models import Mark, Report
from forum.db.keys import PrimaryKey
from forum.imaging import frames, geometry, tags
from forum.imaging.dataset import unsigned_short
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.measurements.display import tables
from forum.measurements.models import Measurement, TypedValue
from forum.measurements.readers import registry
from forum.viewer.views import measurements

MAX_IN_A_GROUP = 60
_MAX_OF_LAST_VISIT = 16
# Of a PDF for which no page was named.
_MAX_PAGES_OFFERED = 8
_MAX_LOCATOR_UIDS = 20
_NUMBER = re.compile(r"\d{1,18}", re.ASCII)

# A document's primary key, and a frame that is counted from 1, or None for the document's usual one.
Wanted = tuple[PrimaryKey, int | None]


@dataclass(frozen=True)
class Image:
    """One frame or page of a document, or its sheet of measurements."""

    instance: Instance
    # One of frame, page and sheet.
    form: str
    frame: int = 1
    frame_count: int = 1
    # The fundus image on which a B-scan is located.
    locator: Instance | None = None

    @property
    def key(self) -> str:
        """What stands for it in the form."""
        return f"{self.instance.pk}:{self.frame}"

    @property
    def part(self) -> str:
        """Which part of its document it is, such as "B-scan 12 of 49". It is empty if the document has only one."""
        if self.form == "page":
            return f"Page {self.frame}"
        if self.frame_count == 1:
            return ""
        noun = "B-scan" if self.instance.series.modality == "OPT" else "Frame"
        return f"{noun} {self.frame} of {self.frame_count}"


@dataclass(frozen=True)
class Value:
    """One eye's latest value of one kind and method, with the document or the typed value that it is from."""

    row: tables.Row
    eye: str
    source: Instance | TypedValue

    @property
    def cell(self) -> tables.Cell:
        return self.row.cells[self.eye]

    @property
    def is_in_doubt(self) -> bool:
        return isinstance(self.source, TypedValue) and self.source.is_in_doubt

    @property
    def place(self) -> str:
        """What stands for its place in the table, whichever value is the latest there."""
        return _digest(self.row.label, self.row.method, self.eye)

    @property
    def key(self) -> str:
        """What stands for it in the form. A newer or a corrected value has another key, so none is filed unseen."""
        return f"{self.place}:{_digest(self.cell)}"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def latest_values(patient: Patient) -> list[Value]:
    """Return the patient's latest values, in the order of the summary."""
    # One query reads the values and their sources, so that no correction can come between the two.
    found = list(Measurement.of(patient).select_related("instance__series__study", "typed_value"))
    sources = {(one.instance_id, one.typed_value_id): one.instance or one.typed_value for one in found}
    offered = []
    for row in tables.latest(found):
        for eye, cell in row.cells.items():
            source = sources[cell.instance_key, cell.typed_value_key]
            if source:
                offered.append(Value(row, eye, source))
    return offered


def linked_in(query: QueryDict) -> list[Wanted]:
    """Return what a link asks for in its parallel lists `d` and `frame`."""
    return _wanted(zip_longest(query.getlist("d"), query.getlist("frame"), fillvalue=""))


def named_by(keys: Iterable[str]) -> list[Wanted]:
    """Return what the keys of images stand for."""
    return _wanted(key.partition(":")[::2] for key in keys)


def _wanted(pairs: Iterable[tuple[str, str]]) -> list[Wanted]:
    wanted = []
    for instance_key, frame in pairs:
        if _NUMBER.fullmatch(instance_key):
            wanted.append((int(instance_key), int(frame) if _NUMBER.fullmatch(frame) else None))
    return list(dict.fromkeys(wanted))[:MAX_IN_A_GROUP]


def key_images(patient: Patient) -> list[Wanted]:
    """Return the patient's key images, newest first."""
    marks = Mark.of(patient).filter(kind=Mark.Kind.KEY_IMAGE).order_by("-instance__acquired_at", "instance", "frame")
    return list(marks.values_list("instance", "frame")[:MAX_IN_A_GROUP])


def of_last_visit(patient: Patient) -> list[Wanted]:
    """Return the documents of the last day on which the patient had any, other than our own reports."""
    newest_first = _documents_of(patient).order_by("-acquired_at", "-pk")
    newest = list(newest_first.values_list("pk", "acquired_at")[:_MAX_OF_LAST_VISIT])
    return [(key, None) for key, acquired_at in reversed(newest) if acquired_at[:8] == newest[0][1][:8]]


def other_pages(images: Sequence[Image]) -> list[Wanted]:
    """Return the first pages of the PDFs among these images."""
    wanted: list[Wanted] = []
    for instance in {image.instance for image in images if image.form == "page"}:
        # The preview says what is wrong with a file.
        with suppress(Undecodable, Unavailable):
            count = min(contents.page_count(instance), _MAX_PAGES_OFFERED)
            wanted += [(instance.pk, number) for number in range(1, count + 1)]
    return sorted(wanted)


def _documents_of(patient: Patient) -> QuerySet[Instance]:
    # A report is no source for another, which would outlive it if it were withdrawn.
    reports = Report.objects.filter(patient=patient).values("document_uid")
    return Instance.objects.filter(series__study__patient=patient).exclude(uid__in=reports)


def images(patient: Patient, wanted: Sequence[Wanted]) -> dict[Wanted, Image]:
    """Return the image for each wish. What is not the patient's, or cannot be put on paper, is left out."""
    documents = outgoing.with_owners(_documents_of(patient)).select_related("header")
    by_key = documents.in_bulk({instance_key for instance_key, _ in wanted})
    found = {}
    for instance_key, frame in wanted:
        image = _image(by_key[instance_key], frame) if instance_key in by_key else None
        if image:
            found[instance_key, frame] = image
    return found


def with_locator(patient: Patient, image: Image) -> Image:
    """Return the image with the fundus image that it refers to, if that is of the same patient and eye."""
    header = indexing.read_header(image.instance.header.data)
    referred_to = _documents_of(patient).filter(uid__in=geometry.fundus_uids(header)[:_MAX_LOCATOR_UIDS])
    locator = outgoing.with_owners(referred_to).first()
    if locator and locator.eye == image.instance.eye and geometry.scan_line(header, image.frame - 1, locator.uid):
        return replace(image, locator=locator)
    return image


def _image(instance: Instance, frame: int | None) -> Image | None:
    kind = contents.kind_of(instance)
    if kind == Kind.PDF:
        return Image(instance, "page", frame or 1)
    header = indexing.read_header(instance.header.data)
    has_pixels = kind == Kind.OTHER and unsigned_short(header, tags.named("Rows"))
    if has_pixels and instance.sop_class_uid not in registry.DEVICE_CLASSES:
        count = frames.count_of(header)
        return Image(instance, "frame", frame or count // 2 + 1, count)
    if instance.sop_class_uid == registry.FIELD_CLASS or measurements.sheet_of(instance):
        return Image(instance, "sheet")
    return Image(instance, "frame") if has_pixels else None
