"""Keeps track of whether we may believe that the VNA holds a file.

Evidence is about one peer and one local file. A commitment to what we sent is enough for plain pixels. Anything
else, and anything that has come into doubt, must be fetched and compared.
"""

from datetime import datetime, timedelta
from typing import Any

from django.db import transaction
from django.utils import timezone

from dimse_gateway.requestor import CallFailed
from forum.archive.errors import Unavailable
from forum.archive.models import Installation, Instance
from vna import copies, fetching
from vna.models import NODE_FIELDS, Copy, ProvenForm, State, VnaSettings

_WITHOUT_EVIDENCE = (State.WAITING, State.EXCLUDED, State.OFFLOADED)
# C-FIND asks only the VNA's index, which may still list a file that its disk has lost since the commitment.
DEFAULT_ENSURE_DAYS = 30


def current_settings() -> VnaSettings:
    """Load the settings with their nodes. If the peer is now another, forget what the former one has said."""
    settings = _load_with_nodes()
    if settings.peer == settings.addresses():
        return settings
    with transaction.atomic():
        is_first_to_notice = VnaSettings.objects.filter(peer=settings.peer).update(peer=settings.addresses())
        if is_first_to_notice and settings.peer:
            Copy.objects.exclude(state__in=_WITHOUT_EVIDENCE).update(**copies.starting_over(), attempts=0)
            ProvenForm.objects.all().delete()
            VnaSettings.objects.update(is_independent=False)
    return _load_with_nodes()


def _load_with_nodes() -> VnaSettings:
    return VnaSettings.objects.select_related(*NODE_FIELDS).first() or VnaSettings()


def of_comparison(instance: Instance) -> dict[str, Any]:
    """Return the field values of a copy for which the VNA has just sent all of this instance."""
    return {"content_hash": instance.content_hash, "checksum": instance.checksum, "compared_at": timezone.now()}


def is_committed(copy: Copy, settings: VnaSettings) -> bool:
    """Return whether the present peer has committed to this content.

    A row from the first data format has no `peer`, and is judged by the node that was asked.
    """
    return (
        copy.committed_at is not None
        and copy.asked_id == settings.nodes("commit")[0].pk
        and copy.peer in ("", settings.addresses())
        and copy.content_hash == copy.instance.content_hash
    )


def is_enough(copy: Copy, settings: VnaSettings, pass_began: datetime) -> bool:
    """Return whether a committed copy's file may go without a further comparison."""
    if copy.peer != settings.addresses() or copy.checksum != copy.instance.checksum:
        return False
    if copy.compared_at and copy.compared_at >= pass_began:
        return True
    if copies.is_always_compared(copy.instance, settings):
        return False
    proven_at = max(moment for moment in (copy.committed_at, copy.compared_at) if moment)
    ensure_days = DEFAULT_ENSURE_DAYS if settings.ensure_days is None else settings.ensure_days
    if pass_began - proven_at >= timedelta(ensure_days):
        return False
    # A failed fetch, a restore or a rebuild puts all earlier proof in doubt.
    doubts = (settings.doubted_at, Installation.load().recovered_at)
    return all(doubted_at < proven_at for doubted_at in doubts if doubted_at)


def compare(copy: Copy, settings: VnaSettings) -> bool:
    """Fetch the copy, record the outcome on it, and return whether it is whole.

    Raises `CallFailed` if the VNA cannot be asked.
    """
    try:
        fetching.recall(copy.instance, stops_at_difference=True)
    except fetching.Unreachable as error:
        copies.postpone(copy, str(error))
        raise CallFailed(str(error)) from None
    except fetching.Different as error:
        copies.advance(copy, State.FAILED, str(error))
        return False
    except Unavailable as error:
        copies.fail_attempt(copy, str(error), settings)
        return False
    form = copies.risky_form(copy.instance)
    if form and copy.content_hash and copy.asked_id:
        ProvenForm.objects.get_or_create(node_id=copy.asked_id, form=form)
    proof = of_comparison(copy.instance) | {"peer": settings.addresses()}
    vars(copy).update(proof)
    return bool(copies.unchanged(copy).update(**proof))
