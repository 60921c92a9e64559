"""A station's folder: noticing whole files, and moving them without ever overwriting or deleting one."""

import os
import threading
from concurrent.futures import Future
from contextlib import suppress
from datetime import timedelta
from itertools import count
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

from blake3 import blake3
from django.utils import timezone

from dimse_gateway.link.models import File, State, Station
from forum.imaging import pictures
from forum.imaging.errors import Undecodable
from forum.jobs import pause

ENDINGS = (".jpg", ".jpeg", ".png", ".bmp", ".gif", ".tif", ".tiff", ".pdf")
MAX_FILES = 500
EXAMINED_AT_ONCE = 10
PREVIEW_SIZE = 900
LISTING_SECONDS = 4

# By place: the size, and the time of the last change.
Listing = dict[str, tuple[int, int]]

_listings: dict[str, Future[Listing]] = {}


class Away(Exception):
    """The message is for the operator."""


def path_of(station: Station, place: str) -> Path:
    return Path(station.folder, os.fsdecode(unquote_to_bytes(place)))


def _place_of(path: Path | str) -> str:
    """A share may name its files in any encoding."""
    return quote(os.fsencode(path))


def _readable(place: str) -> str:
    try:
        return unquote_to_bytes(place).decode()
    except UnicodeDecodeError:
        return unquote_to_bytes(place).decode("cp1252", "replace")


def _list(folder: str, result: Future[Listing]) -> None:
    found = {}
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    if (
                        entry.name.lower().endswith(ENDINGS)
                        and entry.name[0] != "."
                        and entry.is_file(follow_symlinks=False)
                    ):
                        found[_place_of(entry.name)] = (entry.stat().st_size, entry.stat().st_mtime_ns)
        result.set_result(found)
    except OSError as error:
        result.set_exception(error)


def listing(station: Station) -> Listing:
    """In a thread, because a share that is away can block for minutes."""
    if pause.is_on():
        raise Away("This archive is paused after a restore, so it leaves the stations' folders alone.")
    if not (result := _listings.get(station.folder)) or result.done():
        result = _listings[station.folder] = Future()
        threading.Thread(target=_list, args=[station.folder, result], daemon=True).start()
    try:
        return result.result(LISTING_SECONDS)
    except OSError as error:
        reason = error.strerror or "It does not answer"
        raise Away(
            f"The folder {station.folder} cannot be read. {reason}. Check that its share is connected."
        ) from None


def scan(station: Station) -> None:
    """Notifications miss writes to shares, so we look."""
    known = list(station.files.filter(is_in_folder=True).defer("preview"))
    try:
        found, problem = listing(station), ""
    except Away as error:
        found, problem = {}, str(error)
    if problem != station.problem:
        station.problem = problem
        Station.objects.filter(pk=station.pk).update(problem=problem)
    if problem:
        return
    changed = [file.pk for file in known if found.get(file.place) != (file.size, file.modified_ns)]
    if changed:
        station.files.filter(pk__in=changed, state__in=[State.ARRIVING, State.READY]).delete()
    kept = {file.place for file in known if file.pk not in changed}
    oldest = sorted(found.keys() - kept, key=lambda place: found[place][1])[: max(0, MAX_FILES - len(kept))]
    if new := [
        File(station=station, name=_readable(one), place=one, size=found[one][0], modified_ns=found[one][1])
        for one in oldest
    ]:
        File.objects.bulk_create(new, ignore_conflicts=True)
    settled = timezone.now() - timedelta(seconds=station.settle_seconds)
    for file in station.files.filter(state=State.ARRIVING, error="", seen_at__lte=settled)[:EXAMINED_AT_ONCE]:
        _examine(file)


def read(file: File) -> bytes:
    with path_of(file.station, file.place).open("rb") as opened:
        return opened.read(pictures.MAX_BYTES + 1)


def digest_of(data: bytes) -> str:
    return blake3(data).hexdigest()


def _examine(file: File) -> None:
    """An instrument may pause in mid-file, so only decoding shows that it is whole."""
    row = File.objects.filter(pk=file.pk, state=State.ARRIVING)
    try:
        if file.size > pictures.MAX_BYTES:
            raise Undecodable(f"It is larger than {pictures.MAX_BYTES >> 20} MB.")
        data = read(file)
        found = {"instances": pictures.instances_in(data), "preview": pictures.preview(data, PREVIEW_SIZE)}
    except Undecodable as error:
        row.update(error=str(error))
    except OSError:
        # The instrument still has it locked.
        row.update(seen_at=timezone.now())
    else:
        row.update(state=State.READY, digest=digest_of(data), is_pdf=pictures.format_of(data[:1024]) == "PDF", **found)


def dated(subfolder: str) -> str:
    return f"{subfolder}/{timezone.localdate():%Y%m%d}"


def move(file: File, subfolder: str) -> None:
    """The new name is reserved and noted first, so that a move which was cut off can be finished."""
    station = file.station
    if not file.target:
        file.target = _reserved(station, subfolder, file.name)
        File.objects.filter(pk=file.pk).update(target=file.target)
    target = path_of(station, file.target)
    if not target.exists() or not target.stat().st_size:
        try:
            path_of(station, file.place).replace(target)
        except FileNotFoundError:
            File.objects.filter(pk=file.pk).update(target="")
            with suppress(OSError):
                target.unlink()  # Our own empty reservation.
            raise
    file.place, file.target, file.is_in_folder = file.target, "", False
    File.objects.filter(pk=file.pk).update(place=file.place, target="", is_in_folder=False)


def _reserved(station: Station, subfolder: str, name: str) -> str:
    folder, wanted = Path(station.folder), Path(name)
    # Not the watched folder itself: an empty one would hide that its share is away.
    for part in Path(subfolder).parts:
        (folder := folder / part).mkdir(exist_ok=True)
    stem = wanted.stem.encode()[:220].decode(errors="ignore")
    for number in count(1):
        path = folder / f"{stem}{f' ({number})' if number > 1 else ''}{wanted.suffix}"
        with suppress(FileExistsError):
            path.touch(exist_ok=False)
            break
    return _place_of(path.relative_to(station.folder))
