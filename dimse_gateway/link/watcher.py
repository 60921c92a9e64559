"""Looks at the stations' folders, and sends the files whose name leaves no doubt."""

from contextlib import suppress
from datetime import timedelta

from dimse_gateway.link import file_names, folders, sending
from dimse_gateway.link.models import State, Station
from dimse_gateway.requestor import CallFailed
from forum.archive.errors import WrongState
from forum.jobs.models import Job
from forum.jobs.recurring import Standing

INTERVAL = timedelta(seconds=3)


def _scan_stations(job: Job) -> timedelta | None:
    """Scan every station's folder, and send by name where a station does that. Return when to look again."""
    stations = list(Station.objects.all())
    for station in stations:
        folders.scan(station)
        if station.pattern:
            _send_by_name(station)
    return INTERVAL if stations else None


WATCHING = Standing("link folders", "Watching the stations' folders", _scan_stations)


def _send_by_name(station: Station) -> None:
    """Send each ready file whose name fits exactly one of today's orders, and note on the others why they wait.

    Each name is judged once, unless a provider did not answer.
    """
    unchecked = station.files.filter(state=State.READY, is_name_checked=False)
    files = list(unchecked.defer("preview").order_by("pk"))
    if not files:
        return
    try:
        orders = file_names.TodaysOrders(station)
        for file in files:
            reason = ""
            try:
                entry, eye = orders.match(file)
            except file_names.Doubt as doubt:
                reason = str(doubt)
            else:
                # An operator may have been quicker.
                with suppress(WrongState):
                    sending.send(station, [file.pk], entry, eye if station.eyes else "", None, sending.BY_NAME)
            station.files.filter(pk=file.pk).update(is_name_checked=True, wait_reason=reason)
    except CallFailed as error:
        unchecked.update(wait_reason=f"Its name cannot be checked. {error}")
