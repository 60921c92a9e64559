"""How pages show names, dates and icons."""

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

_EYES = {"R": "OD", "L": "OS", "B": "OU"}


@register.filter
def person(name: str) -> str:
    return names.display(name) or "No name"


@register.filter
def clock(time: str) -> str:
    return f"{time[:2]}:{time[2:4]}" if len(time) >= 4 else ""


@register.filter
def age(birth_date: str) -> str:
    if not (text := values.age_on(birth_date, f"{timezone.localdate():%Y%m%d}")):
        return ""
    return f"{int(text[:3])} {text[3].lower().replace('m', 'mo')}"


@register.filter
def sex(code: str) -> str:
    return values.display_sex(code)


@register.simple_tag
def dotted(*facts: str) -> str:
    """Join the facts that are known, with a dot between each two."""
    return " · ".join(fact for fact in facts if fact)


@register.simple_tag
def eye(code: str) -> str:
    words = {"R": "Right eye", "L": "Left eye", "B": "Both eyes"}
    return (
        format_html('<abbr class="eye {}" title="{}">{}</abbr>', code, words[code], _EYES[code])
        if code in _EYES
        else ""
    )


@register.simple_tag
def icon(name: str) -> str:
    return format_html(
        '<svg class="icon" aria-hidden="true"><use href="{}#{}"/></svg>', static("forum/icons.svg"), name
    )


@register.simple_tag(takes_context=True)
def tab(context: template.RequestContext, name: str, label: str) -> str:
    is_current = context.request.path.startswith(url := reverse(name))
    return format_html('<a href="{}" aria-current="{}">{}</a>', url, "page" if is_current else "false", label)


@register.simple_tag(takes_context=True)
def live(context: template.RequestContext, seconds: int) -> str:
    """The attributes of a part of the page that refreshes itself."""
    return format_html(
        'id="live" hx-get="{}" hx-trigger="every {}s" hx-select="#live" hx-swap="outerHTML" '
        'hx-headers="{}" hx-disinherit="*"',
        context.request.get_full_path(),
        seconds,
        '{"X-Background": "1"}',
    )


@register.simple_tag
def conflict_count() -> int:
    return Patient.objects.filter(conflicted=True, kept_apart=False).count()


@register.simple_tag
def is_paused() -> bool:
    """An error page must also show while the database is away."""
    try:
        return pause.is_on()
    except Error:
        return False


@register.filter
def indent(depth: int) -> str:
    return "\u2003" * min(depth, 12)
