"""The page on which a report is put together, previewed and filed."""

from itertools import groupby
from typing import Any

from django.contrib import messages
from django.core.exceptions import NON_FIELD_ERRORS
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.utils import timezone

from forum.access.audit import Actor
from forum.access.models import User
from forum.access.roles import Ability, page
from forum.archive.errors import Refused
from forum.archive.models import Instance, Patient
from forum.archive.shortcuts import patient_for
from forum.db.keys import PrimaryKey
from forum.imaging import pdf
from forum.imaging.errors import Undecodable
from forum.imaging.rendering import View
from forum.viewer.models import Letterhead
from forum.viewer.reports import composition, embedding, offers, storing
from forum.viewer.reports.composition import Draft
from forum.viewer.reports.forms import ReportForm
from forum.viewer.reports.offers import Image, Value
from forum.web.requests import posted

_MAX_PREVIEWED_PAGES = 30
_PREVIEWED_PAGE = View(quality=60)


@page(Ability.WRITE)
def report(request: HttpRequest, key: PrimaryKey) -> HttpResponse:
    """Show the form for a report. A POST previews it, or with `file` files it and opens it in the viewer.

    The parallel lists `d` and `frame` in the query string name the images that are ticked at first.
    """
    patient = patient_for(request, key, "Report")
    form = ReportForm(posted(request), patient, offers.latest_values(patient))
    context: dict[str, Any] = {"patient": patient, "form": form}
    if "file" in request.POST:
        try:
            document = _file(request, form)
        except Refused as error:
            document = None
            form.add_error(None, str(error))
        if document:
            return redirect(reverse("viewer", args=[patient.pk], query={"d": document.pk}))
        form.renew_token()
    elif form.is_bound:
        context["preview"] = _preview(request, form)
        # Once the record has changed, the ticks on the page are out of date too, and are sent with the preview.
        is_stale = form.has_error(NON_FIELD_ERRORS, "stale")
        if request.headers.get("HX-Request"):
            context |= _choices(request, form) if is_stale else {}
            return render(request, "reports/_update.html", context | {"is_stale": is_stale})
    context["has_letterhead"] = not Letterhead.load().is_empty
    return render(request, "reports/report.html", context | _choices(request, form))


def _draft(request: HttpRequest, form: ReportForm) -> Draft:
    assert isinstance(request.user, User)
    return Draft(
        patient=form.patient,
        letterhead=Letterhead.load(),
        author=request.user.get_full_name() or request.user.get_username(),
        made_at=timezone.localtime(),
        **{name: form.cleaned_data[name] for name in ("title", "comment", "images", "values")},
    )


def _file(request: HttpRequest, form: ReportForm) -> Instance | None:
    """File the report unless this very form has already done so, and return it. Return None if the form has errors."""
    uid = storing.uid_for(form.patient, form.as_sent())
    document = storing.already_filed(form.patient, uid)
    if document or not form.is_valid():
        return document
    draft = _draft(request, form)
    document = storing.file(draft, composition.compose(draft).data, uid, Actor.of(request))
    messages.success(request, "The report is filed.")
    return document


def _preview(request: HttpRequest, form: ReportForm) -> dict[str, Any]:
    """Return pictures of the report's pages, or else the problems that keep it from being made."""
    if not form.is_valid():
        problems = [f"{form[name].label}: {errors[0]}" for name, errors in form.errors.items() if name in form.fields]
        is_empty = form.has_error(NON_FIELD_ERRORS, "empty")
        return {"problems": problems if is_empty else [*form.non_field_errors(), *problems]}
    try:
        typeset = composition.compose(_draft(request, form))
        count = pdf.page_count(typeset.data)
        pages = [pdf.render(typeset.data, index, _PREVIEWED_PAGE) for index in range(min(count, _MAX_PREVIEWED_PAGES))]
    except (Refused, Undecodable) as error:
        return {"problems": [str(error)]}
    return {"pages": [embedding.data_url(one, "jpeg") for one in pages], "count": count, "missing": typeset.missing}


def _choices(request: HttpRequest, form: ReportForm) -> dict[str, Any]:
    """Return the images and the values that the page offers, and the keys of those that are ticked."""
    patient = form.patient
    linked = offers.linked_in(request.GET)
    found = offers.images(patient, linked)
    ticked_images = form.image_keys if form.is_bound else [image.key for image in found.values()]
    if form.is_bound:
        places = {key.partition(":")[0] for key in form.value_keys}
        ticked_values = [value for value in form.latest_values if value.place in places]
    else:
        ticked_values = _usual_values(form.latest_values, list(found.values()))
    return {
        "groups": _image_groups(patient, list(found.values()), ticked_images),
        "left_out": len(linked) - len(found),
        "ticked": {*ticked_images, *(value.key for value in ticked_values)},
        "value_rows": [
            {"row": row, "by_eye": {value.eye or "unknown": value for value in of_row}}
            for row, of_row in groupby(form.latest_values, lambda value: value.row)
        ],
    }


def _image_groups(patient: Patient, linked: list[Image], ticked_keys: list[str]) -> list[tuple[str, list[Image]]]:
    """Return the images on offer under their headings, with each image under the first heading that fits."""
    wanted_by_heading = {
        "Chosen": [*((image.instance.pk, image.frame) for image in linked), *offers.other_pages(linked)],
        "Key images": offers.key_images(patient),
        "From the last visit": offers.of_last_visit(patient),
        # What is ticked stays on the page, even if it has ceased to be a key image.
        "Others": offers.named_by(ticked_keys),
    }
    found = offers.images(patient, [wanted for listed in wanted_by_heading.values() for wanted in listed])
    groups = []
    offered_keys: set[str] = set()
    for heading, listed in wanted_by_heading.items():
        images = {found[one].key: found[one] for one in listed if one in found and found[one].key not in offered_keys}
        offered_keys.update(images)
        if images:
            groups.append((heading, sorted(images.values(), key=lambda image: image.instance.eye != "R")))
    return groups


def _usual_values(latest_values: list[Value], images: list[Image]) -> list[Value]:
    """Return the values that are ticked at first: those of the newest image's day and later, or of their last day."""
    days = [image.instance.acquired_at[:8] for image in images] or [value.cell.at[:8] for value in latest_values]
    since = max(days, default="")
    return [value for value in latest_values if value.cell.at[:8] >= since and not value.is_in_doubt]
