"""Gives up local files. `_offload` is the only place that does, and it checks every condition under the lock."""

from contextlib import suppress
from datetime import timedelta

from django.conf import settings as django_settings
from django.db.models import F
from django.utils import timezone

from dimse_gateway.calls import QueryRefused
from dimse_gateway.dialing import CallFailed
from forum.archive import corrections, files, thumbnails
from forum.archive.errors import Unavailable
from forum.archive.models import Instance
from vna import archiving, copies, fetching
from vna.models import Copy, ProvenForm, State, VnaSettings

# A file that was just fetched back is being looked at, however full the disk is.
IN_USE = timedelta(minutes=15)


def compare(settings: VnaSettings) -> None:
    """A commitment names only a UID, so a copy that we did not send must come back and match first."""
    for copy in copies.due(State.TO_COMPARE, settings):
        try:
            if copies.needs_comparing(copy, settings):
                fetching.recall(copy.instance)
                if copy.content_hash and copy.asked_id and (form := copies.risky_form(copy.instance)):
                    ProvenForm.objects.get_or_create(node_id=copy.asked_id, form=form)
        except fetching.Unreachable as error:
            copies.postpone(copy, str(error))
            raise CallFailed(str(error)) from None
        except Unavailable as error:
            if isinstance(error, fetching.Different) or 0 < settings.max_attempts <= copy.attempts + 1:
                copies.advance(copy, State.FAILED, str(error))
            else:
                copies.postpone(copy, str(error), attempts=F("attempts") + 1)
        else:
            copies.advance(copy, State.CANDIDATE, content_hash=copy.instance.content_hash)


def delete(settings: VnaSettings) -> None:
    remove_leftovers()
    aged = copies.due(State.CANDIDATE, settings, settings.delete_days)
    _offload_all(aged + copies.due(State.RETRIEVED, settings, settings.delete_retrieved_days), settings)
    for state, idle in ((State.CANDIDATE, timedelta()), (State.RETRIEVED, IN_USE)):
        if (
            django_settings.STORAGE_URL
            or (shortfall := files.capacity() * settings.min_free_percent // 100 - files.free_space()) <= 0
        ):
            return
        rows = Copy.objects.filter(state=state, since__lte=timezone.now() - idle, instance__path__gt="")
        chosen = []
        for copy in copies.with_instances(rows.order_by("instance"), settings.batch_size):
            if shortfall > 0:
                chosen.append(copy)
                shortfall -= copy.size
        _offload_all(chosen, settings)


def _offload_all(due: list[Copy], settings: VnaSettings) -> None:
    ready = []
    with archiving.finder(settings) as find:
        for copy in due:
            age = timezone.now() - (copy.committed_at or timezone.now())
            try:
                if copies.is_excluded(copy.instance, settings):
                    copies.advance(copy, State.EXCLUDED)
                elif settings.ensure_days is not None and age >= timedelta(settings.ensure_days) and not find(copy):
                    copies.start_over(copy, "The VNA no longer finds it.")
                else:
                    ready.append(copy)
            except QueryRefused as error:
                copies.postpone(copy, str(error))
    for start in range(0, len(ready), 50):
        for copy in ready[start : start + 50]:
            with suppress(Unavailable):
                thumbnails.of(copy.instance)
        with corrections.locked():
            current = VnaSettings.load()
            for copy in ready[start : start + 50] if current.enabled and current.communicates else ():
                _offload(copy, current)
        remove_leftovers()


def _offload(copy: Copy, settings: VnaSettings) -> None:
    instance = Instance.objects.filter(pk=copy.pk, path=copy.instance.path, content_hash=copy.content_hash)
    if (
        not copy.committed_at
        or copy.asked_id != settings.nodes("commit")[0].pk
        or copy.content_hash != copy.instance.content_hash
    ):
        copies.start_over(copy, "", content_hash="")
    elif instance.exists() and copies.advance(copy, State.OFFLOADED, leftover=copy.instance.path):
        instance.update(path="")


def remove_leftovers() -> None:
    found = dict(Copy.objects.filter(leftover__gt="").values_list("pk", "leftover"))
    for path in found.values():
        files.remove(path)
    Copy.objects.filter(pk__in=found, leftover__in=found.values()).update(leftover="")
