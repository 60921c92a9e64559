"""Puts a report together from what a doctor has chosen: it draws the figures, arranges them, and has the PDF set."""

from dataclasses import asdict, dataclass
from datetime import datetime
from itertools import groupby, zip_longest
from typing import Any

from django.template.loader import render_to_string

from forum.archive.errors import Refused, Unavailable
from forum.archive.models import Instance, Patient
from forum.clinical.models import Mark
from forum.imaging import names, values
from forum.imaging.errors import Undecodable
from forum.measurements.display import tables
from forum.measurements.models import TypedValue
from forum.viewer.models import Letterhead
from forum.viewer.reports import embedding, figures, typesetting
from forum.viewer.reports.figures import Figure
from forum.viewer.reports.offers import Image, Value

# DICOM allows less than each of these. The limits only keep a faulty device's text from flooding the page.
_MAX_NAME_LENGTH = 220
_MAX_ID_LENGTH = 80


class Unprintable(Refused):
    """The report cannot be made. The message says why, and what to do."""


@dataclass(frozen=True)
class Draft:
    """Everything that a report shows, as it was read from the record."""

    patient: Patient
    letterhead: Letterhead
    author: str
    made_at: datetime
    title: str
    comment: str
    images: list[Image]
    values: list[Value]

    @property
    def documents(self) -> list[Instance]:
        """Each document whose image or value is shown. One that was read twice, with two eyes, is there twice."""
        sources = [document for image in self.images for document in (image.instance, image.locator)]
        sources += [value.source for value in self.values if isinstance(value.source, Instance)]
        return list({(one.pk, one.eye): one for one in sources if one}.values())

    @property
    def typed_values(self) -> list[TypedValue]:
        return list(dict.fromkeys(value.source for value in self.values if isinstance(value.source, TypedValue)))

    @property
    def eye(self) -> str:
        """The eye that the report shows: R, L, B for both, or empty if that is not known."""
        eyes = {image.instance.eye for image in self.images} | {value.eye for value in self.values}
        if "B" in eyes or eyes >= {"R", "L"}:
            return "B"
        return eyes.pop() if len(eyes) == 1 else ""


def compose(draft: Draft) -> typesetting.Typeset:
    """Return the report's PDF. Raise `Unprintable` if an image cannot be had."""
    content = content_of(draft)
    try:
        return typesetting.typeset(content, draft.made_at)
    except Undecodable:
        raise Unprintable("The PDF could not be made. Try again, with fewer images if it fails again.") from None


def content_of(draft: Draft) -> dict[str, Any]:
    """Return all that `report.typ` prints, as plain data."""
    rows = _arranged(_figures(draft))
    return {
        "letterhead": _letterhead(draft.letterhead),
        "patient": _patient(draft.patient),
        "title": draft.title,
        "author": draft.author,
        "time": f"{draft.made_at.day} {draft.made_at:%b %Y, %H:%M %Z}",
        "comment": [
            {"text": line, "is_right_to_left": typesetting.is_right_to_left(line)}
            for line in draft.comment.splitlines()
        ],
        "values": _value_rows(draft.values),
        "figures": [[asdict(figure) if figure else None for figure in row] for row in rows],
    }


def _letterhead(letterhead: Letterhead) -> dict[str, Any]:
    content = {name: getattr(letterhead, name) for name in ("name", "address", "contact", "paper", "is_empty")}
    if not letterhead.logo:
        return content | {"logo": ""}
    width, height = embedding.size_of(letterhead.logo)
    context = {"url": embedding.data_url(letterhead.logo, "png"), "width": width, "height": height}
    return content | {"logo": render_to_string("reports/picture.svg", context), "logo_ratio": width / height}


def _patient(patient: Patient) -> dict[str, str]:
    identifier = f"ID {figures.shortened(patient.patient_id, _MAX_ID_LENGTH)}" if patient.patient_id else "No ID"
    if patient.patient_id and patient.issuer:
        identifier += f" ({figures.shortened(patient.issuer, _MAX_ID_LENGTH)})"
    return {
        "name": figures.shortened(names.display(patient.name), _MAX_NAME_LENGTH) or "No name",
        "born": f"Born {values.display_date(patient.birth_date)}" if patient.birth_date else "No birth date",
        "sex": values.display_sex(patient.sex),
        "id": identifier,
    }


def _value_rows(chosen: list[Value]) -> list[dict[str, Any]]:
    rows = []
    for (label, method), group in groupby(chosen, lambda value: (value.row.label, value.row.method)):
        of_row = list(group)
        row = figures.table_row(tables.Row(label, method, {value.eye: value.cell for value in of_row}))
        for value in of_row:
            if value.is_in_doubt:
                row["cells"][value.eye]["doubts"].append("May be another patient's")
        rows.append(row)
    return rows


def _figures(draft: Draft) -> list[tuple[Image, Figure]]:
    documents = [image.instance for image in draft.images]
    marks = Mark.of(draft.patient).filter(instance__in=documents).exclude(kind=Mark.Kind.KEY_IMAGE)
    in_order = list(marks.order_by("created_at", "pk"))
    drawn = []
    for image in draft.images:
        own_marks = [mark for mark in in_order if (mark.instance_id, mark.frame) == (image.instance.pk, image.frame)]
        try:
            drawn.append((image, figures.of(image, own_marks)))
        except (Unavailable, Undecodable) as error:
            instance = image.instance
            eye = {"R": "OD", "L": "OS", "B": "OU"}.get(instance.eye)
            name = ", ".join(filter(None, (instance.label, eye, values.display_datetime(instance.acquired_at))))
            advice = "Untick it, or try again later." if isinstance(error, Unavailable) else "Untick it."
            raise Unprintable(f"“{name}” cannot be put in the report. {error} {advice}") from error
    return drawn


def _arranged(drawn: list[tuple[Image, Figure]]) -> list[list[Figure | None]]:
    """Return the figures in rows: like with like, the right eye on the left, and time running downward.

    A row of one has the page's whole width. If only one eye is shown, its figures fill both columns.
    """
    by_kind: dict[tuple[str, str], list[tuple[Image, Figure]]] = {}
    for image, figure in sorted(drawn, key=lambda pair: (pair[0].instance.acquired_at, pair[0].frame)):
        by_kind.setdefault((image.form, image.instance.series.modality), []).append((image, figure))
    has_both_eyes = {figure.eye for _, figure in drawn} >= {"R", "L"}
    rows: list[list[Figure | None]] = []
    # Frames come first, then sheets, and whole pages last.
    for kind in sorted(by_kind, key=lambda kind: (("frame", "sheet", "page").index(kind[0]), kind[1])):
        narrow = [(image, figure) for image, figure in by_kind[kind] if not figure.is_page and not figure.rows]
        sided = [(image, figure) for image, figure in narrow if figure.eye in ("R", "L")]
        if has_both_eyes:
            for _, of_day in groupby(sided, lambda pair: pair[0].instance.acquired_at[:8]):
                rows += _eye_beside_eye([figure for _, figure in of_day])
        else:
            rows += _in_twos([figure for _, figure in sided])
        rows += _in_twos([figure for _, figure in narrow if figure.eye not in ("R", "L")])
        wide = [figure for _, figure in by_kind[kind] if figure.is_page or figure.rows]
        rows += [[figure] for figure in sorted(wide, key=lambda figure: figure.eye != "R")]
    return rows


def _eye_beside_eye(of_day: list[Figure]) -> list[list[Figure | None]]:
    by_title = sorted(of_day, key=lambda figure: figure.title)
    right, left = ([figure for figure in by_title if figure.eye == eye] for eye in "RL")
    return [list(pair) for pair in zip_longest(right, left)]


def _in_twos(listed: list[Figure]) -> list[list[Figure | None]]:
    if len(listed) == 1 and not listed[0].field:
        return [[listed[0]]]
    return [list(pair) for pair in zip_longest(listed[::2], listed[1::2])]
