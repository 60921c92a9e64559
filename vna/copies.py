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

# The settings allow a delay of up to 100,000 days.
_LONGER_THAN_ANY_DELAY = timedelta(days=100_001)
# The photometric interpretations of plain pixels. An object without pixels has none.
_PLAIN_COLOURS = ("", "MONOCHROME1", "MONOCHROME2", "RGB")


def with_instances(rows: QuerySet[Copy], limit: int) -> list[Copy]:
    """Load up to `limit` copies with their instances, and return those whose files are here.

    A copy whose instance is in the bin is postponed, and one whose instance has no file is marked as offloaded.
    """
    copies = list(rows[:limit])
    instances = outgoing.with_owners(Instance.objects.all()).in_bulk([copy.pk for copy in copies])
    ready = []
    for copy in copies:
        if copy.pk not in instances:
            postpone(copy, "")
        elif not instances[copy.pk].path:
            # An index that has caught up learns from the journal that the file has gone.
            advance(copy, State.OFFLOADED)
        else:
            copy.instance = instances[copy.pk]
            ready.append(copy)
    return ready


def due(state: State, settings: VnaSettings, days: int = 0) -> list[Copy]:
    """Return a batch of the copies that have been in this state for at least `days`, with their instances.

    The oldest come first, but those that have been postponed come after all others.
    """
    rows = Copy.objects.filter(state=state, since__lte=timezone.now() - timedelta(days))
    untried = with_instances(rows.filter(tried_at=None).order_by("since"), settings.batch_size)
    room_left = settings.batch_size - len(untried)
    postponed = with_instances(rows.filter(tried_at__isnull=False).order_by("tried_at"), room_left)
    return untried + postponed


def unchanged(copy: Copy) -> QuerySet[Copy]:
    """Return a queryset for this copy's row that matches only if its state has not changed since it was loaded."""
    return Copy.objects.filter(pk=copy.pk, state=copy.state, since=copy.since)


def entering(state: State, error: str = "") -> dict[str, Any]:
    """Return the field values of a copy that enters this state now, with an error if there is one."""
    now = timezone.now()
    return {"state": state, "since": now, "last_error": error, "tried_at": now if error else None}


def advance(copy: Copy, state: State, error: str = "", **fields: Any) -> bool:
    """Move a copy to a state, and set these further fields. Return False if its state had changed meanwhile."""
    return bool(unchanged(copy).update(**entering(state, error) | fields))


def postpone(copy: Copy, error: str, **fields: Any) -> None:
    """Leave a copy in its state, note the error, and put it behind the others that are due."""
    unchanged(copy).update(tried_at=timezone.now(), last_error=error, **fields)


def starting_over(error: str = "") -> dict[str, Any]:
    """Return the values that make a copy due at once, and forget all that the VNA has said of it."""
    forgotten = {"committed_at": None, "compared_at": None, "transaction_uid": "", "content_hash": "", "checksum": ""}
    return entering(State.WAITING, error) | forgotten | {"since": timezone.now() - _LONGER_THAN_ANY_DELAY}


def start_over(copy: Copy, error: str, **fields: Any) -> None:
    """Send a copy back to the first state, due at once, and forget all that the VNA has said of it."""
    unchanged(copy).update(**starting_over(error) | fields)


def fail_attempt(copy: Copy, error: str, settings: VnaSettings) -> None:
    """Count a failed attempt and have the copy start over, or give it up if this was the last attempt allowed."""
    is_last_attempt = 0 < settings.max_attempts <= copy.attempts + 1
    if is_last_attempt:
        advance(copy, State.FAILED, error)
    else:
        start_over(copy, error, attempts=F("attempts") + 1)


def is_excluded(instance: Instance, settings: VnaSettings) -> bool:
    """Return whether an instance must stay here: it fits the blacklist, or there is a whitelist that it misses."""
    if not settings.whitelist and not settings.blacklist:
        return False
    header = outgoing.header(instance)
    whitelist = criteria.parse(settings.whitelist)
    blacklist = criteria.parse(settings.blacklist)
    if any(criterion.holds(header) for criterion in blacklist):
        return True
    return bool(whitelist) and not any(criterion.holds(header) for criterion in whitelist)


def risky_form(instance: Instance) -> str:
    """Return a text that names an instance's syntax and pixel layout, as `ProvenForm` keeps it.

    Return "" for plain pixels, which we would know again even if the VNA compressed them.
    """
    header = indexing.read_header(instance.header.data)
    colour = ascii_text(header, tags.named("PhotometricInterpretation"))
    planar = unsigned_short(header, tags.named("PlanarConfiguration"))
    if syntaxes.is_native(instance.syntax) and colour in _PLAIN_COLOURS and not planar:
        return ""
    bits = unsigned_short(header, tags.named("BitsAllocated"))
    return f"{instance.syntax} {colour} {planar} {bits}"


def is_always_compared(instance: Instance, settings: VnaSettings) -> bool:
    """Return whether an instance's copy must be fetched and compared before its file goes, despite any commitment.

    That holds if the settings say so, or if the instance's content is not just its pixels or its document. Archives
    commit to objects whose private blocks they have dropped, and for an OCT that block is the scan.
    """
    large = large_values.listed(instance.header.bulk)
    # Without pixels or a document, every value is content.
    if settings.compares_all or not large or large_values.has_more_than_content(large):
        return True
    return bool(large_values.pieces(indexing.read_header(instance.header.data)))


def needs_comparing(copy: Copy, settings: VnaSettings) -> bool:
    """Return whether a committed copy must be fetched and compared before it becomes a candidate for deletion.

    It must if it may not be what we sent, if it is always compared, or if its risky form has not yet come back whole
    from that node. A VNA that changes the compression would commit to files that can never pass our check.
    """
    if copy.content_hash != copy.instance.content_hash or is_always_compared(copy.instance, settings):
        return True
    form = risky_form(copy.instance)
    return bool(form) and not ProvenForm.objects.filter(node=copy.asked_id, form=form).exists()
