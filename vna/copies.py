"""Choosing copies and changing their state. A change holds only if nobody else has changed the row meanwhile."""

from datetime import timedelta
from typing import Any

from django.db.models import F, QuerySet
from django.utils import timezone

from forum.archive import indexing, outgoing
from forum.archive.models import Instance
from forum.imaging import criteria, large_values, syntaxes, tags
from forum.imaging.dataset import ascii_text, unsigned_short
from vna.models import Copy, ProvenForm, State, VnaSettings


def with_instances(rows: QuerySet[Copy], limit: int) -> list[Copy]:
    """Load the instance of each copy. One in the bin goes to the back of the line."""
    copies = list(rows[:limit])
    found = outgoing.with_owners(Instance.objects.all()).in_bulk([copy.pk for copy in copies])
    ready = []
    for copy in copies:
        if copy.pk not in found:
            postpone(copy, "")
        elif not found[copy.pk].path:
            # An index that has caught up learns from the journal that the file has gone.
            advance(copy, State.OFFLOADED)
        else:
            copy.instance = found[copy.pk]
            ready.append(copy)
    return ready


def due(state: State, settings: VnaSettings, days: int = 0) -> list[Copy]:
    rows = Copy.objects.filter(state=state, since__lte=timezone.now() - timedelta(days))
    fresh = with_instances(rows.filter(tried_at=None).order_by("since"), settings.batch_size)
    return fresh + with_instances(
        rows.filter(tried_at__isnull=False).order_by("tried_at"), settings.batch_size - len(fresh)
    )


def unchanged(copy: Copy) -> QuerySet[Copy]:
    return Copy.objects.filter(pk=copy.pk, state=copy.state, since=copy.since)


def entering(state: State, error: str = "") -> dict[str, Any]:
    now = timezone.now()
    return {"state": state, "since": now, "last_error": error, "tried_at": now if error else None}


def advance(copy: Copy, state: State, error: str = "", **fields: Any) -> bool:
    return bool(unchanged(copy).update(**entering(state, error) | fields))


def postpone(copy: Copy, error: str, **fields: Any) -> None:
    unchanged(copy).update(tried_at=timezone.now(), last_error=error, **fields)


def starting_over(error: str = "") -> dict[str, Any]:
    """Return the values that make a copy due at once, and forget all that the VNA has said of it."""
    forgotten = {"committed_at": None, "compared_at": None, "transaction_uid": "", "content_hash": "", "checksum": ""}
    return entering(State.WAITING, error) | forgotten | {"since": timezone.now() - timedelta(100_001)}


def start_over(copy: Copy, error: str, **fields: Any) -> None:
    unchanged(copy).update(**starting_over(error) | fields)


def fail_attempt(copy: Copy, error: str, settings: VnaSettings) -> None:
    """Start over, or give up if that has happened too often."""
    if 0 < settings.max_attempts <= copy.attempts + 1:
        advance(copy, State.FAILED, error)
    else:
        start_over(copy, error, attempts=F("attempts") + 1)


def is_excluded(instance: Instance, settings: VnaSettings) -> bool:
    if not settings.whitelist and not settings.blacklist:
        return False
    header, white, black = (
        outgoing.header(instance),
        criteria.parse(settings.whitelist),
        criteria.parse(settings.blacklist),
    )
    return any(one.holds(header) for one in black) or bool(white and not any(one.holds(header) for one in white))


def risky_form(instance: Instance) -> str:
    """Empty for pixels that we would know again even if the VNA compressed them."""
    header = indexing.read_header(instance.header.data)
    colour, planar = (
        ascii_text(header, tags.named("PhotometricInterpretation")),
        unsigned_short(header, tags.named("PlanarConfiguration")),
    )
    is_plain = (
        syntaxes.is_native(instance.syntax) and colour in ("", "MONOCHROME1", "MONOCHROME2", "RGB") and not planar
    )
    return (
        "" if is_plain else f"{instance.syntax} {colour} {planar} {unsigned_short(header, tags.named('BitsAllocated'))}"
    )


def is_always_compared(instance: Instance, settings: VnaSettings) -> bool:
    """Archives commit to objects whose private blocks they have dropped, and for an OCT that block is the scan."""
    large = large_values.listed(instance.header.bulk)
    # Without pixels or a document, every value is content.
    if settings.compares_all or not large or large_values.has_more_than_content(large):
        return True
    return bool(large_values.pieces(indexing.read_header(instance.header.data)))


def needs_comparing(copy: Copy, settings: VnaSettings) -> bool:
    """A VNA that changes the compression would commit to files that can never pass our check."""
    if copy.content_hash != copy.instance.content_hash or is_always_compared(copy.instance, settings):
        return True
    form = risky_form(copy.instance)
    return bool(form) and not ProvenForm.objects.filter(node=copy.asked_id, form=form).exists()
