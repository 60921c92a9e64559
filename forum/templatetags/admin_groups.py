"""The template tags with which the admin site's pages find their groups."""

from typing import Any

from django import template
from django.db.models.options import Options

from forum.access.admin_groups import grouped

register = template.Library()
register.filter("by_task", grouped)


@register.simple_tag
def place_of(opts: "Options[Any] | str", app_list: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the `group` and the `entry` of the model with these options. Return neither on a page without a model."""
    label = getattr(opts, "label_lower", None)
    for group in grouped(app_list):
        for entry in group.entries:
            if entry.label == label:
                return {"group": group, "entry": entry}
    return {}
