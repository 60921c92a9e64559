"""The template filters and tags that every page can use, for names, dates, eyes and icons."""

from django import template
from django.db import Error
from django.templatetags.static import static
from django.urls import reverse
from django.utils import timezone
from django.utils.html import format_html

from forum.archive.models import Patient
from forum.imaging import names, values
from forum.jobs import pause

register = template.Library()
register.filter("day", values.display_date)
register.filter("moment", values.display_datetime)

_EYE_ABBREVIATIONS = {"R": "OD", "L": "OS", "B": "OU"}
_EYE_NAMES = {"R": "Right eye", "L": "Left eye", "B": "Both eyes"}
_MAX_INDENT = 12


@register.filter
def person(name: str) -> str:
    """Format a DICOM person name for reading, such as "Müller, Zoë"."""
    return names.display(name) or "No name"


@register.filter
def clock(time: str) -> str:
    """Format a DICOM time as HH:MM. Return an empty string if it has no minutes."""
    return f"{time[:2]}:{time[2:4]}" if len(time) >= 4 else ""


@register.filter
def age(birth_date: str) -> str:
    """Format today's age for a birth date, such as "74 y", "5 mo" or "12 d". Return an empty string if unknown."""
    # A DICOM age has three digits and a unit, such as 074Y.
    dicom_age = values.age_on(birth_date, f"{timezone.localdate():%Y%m%d}")
    if not dicom_age:
        return ""
    number = int(dicom_age[:3])
    unit = dicom_age[3].lower().replace("m", "mo")
    return f"{number} {unit}"


@register.filter
def sex(code: str) -> str:
    """Spell out a DICOM sex code, such as "female" for F."""
    return values.display_sex(code)


@register.simple_tag
def dotted(*facts: str) -> str:
    """Join the facts that are known, with a dot between each two."""
    return " · ".join(fact for fact in facts if fact)


@register.simple_tag
def eye(code: str) -> str:
    """Render the badge OD, OS or OU for the laterality R, L or B, and nothing for an unknown eye."""
    if code not in _EYE_ABBREVIATIONS:
        return ""
    return format_html('<abbr class="eye {}" title="{}">{}</abbr>', code, _EYE_NAMES[code], _EYE_ABBREVIATIONS[code])


@register.simple_tag
def icon(name: str) -> str:
    """Render the icon with this name from `icons.svg`."""
    return format_html(
        '<svg class="icon" aria-hidden="true"><use href="{}#{}"/></svg>', static("forum/icons.svg"), name
    )


@register.simple_tag(takes_context=True)
def tab(context: template.RequestContext, name: str, label: str) -> str:
    """Render a navigation link to the named route, marked as current if this page's path starts with it."""
    url = reverse(name)
    is_current = context.request.path.startswith(url)
    return format_html('<a href="{}" aria-current="{}">{}</a>', url, "page" if is_current else "false", label)


@register.simple_tag(takes_context=True)
def live(context: template.RequestContext, seconds: int) -> str:
    """Render the htmx attributes that make an element reload itself every so many seconds."""
    return format_html(
        'id="live" hx-get="{}" hx-trigger="every {}s" hx-select="#live" hx-swap="outerHTML" '
        'hx-headers="{}" hx-disinherit="*"',
        context.request.get_full_path(),
        seconds,
        '{"X-Background": "1"}',
    )


@register.simple_tag
def conflict_count() -> int:
    """Return the number of patients with an identity conflict that nobody has resolved."""
    return Patient.objects.filter(conflicted=True, kept_apart=False).count()


@register.simple_tag
def is_paused() -> bool:
    """Return whether this is a restored archive whose jobs are still paused.

    Return False while the database is away, because the error page must still render.
    """
    try:
        return pause.is_on()
    except Error:
        return False


@register.filter
def indent(depth: int) -> str:
    """Return an em space for each level of nesting, up to a limit."""
    return "\u2003" * min(depth, _MAX_INDENT)
