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
# This leaves room for a number and an ending within the 255 bytes that a file name may have.
_MAX_STEM_BYTES = 220

# Each file's size and time of last change, by its place. A place is a percent-encoded path below the watched folder.
Listing = dict[str, tuple[int, int]]

# The latest listing of each folder, which may still be running.
_listings: dict[str, Future[Listing]] = {}


class Away(Exception):
    """A station's folder cannot be used at present. The message says why, for the operator."""


def path_of(station: Station, place: str) -> Path:
    """Return the full path of a place in the station's folder."""
    return Path(station.folder, os.fsdecode(unquote_to_bytes(place)))


def _place_of(path: Path | str) -> str:
    """Return a relative path as a place. It is percent-encoded, because a share may name its files in any encoding."""
    return quote(os.fsencode(path))


def _display_name(place: str) -> str:
    """Return a place as text for people, read as UTF-8 or else as Windows-1252."""
    try:
        return unquote_to_bytes(place).decode()
    except UnicodeDecodeError:
        return unquote_to_bytes(place).decode("cp1252", "replace")


def _list_folder(folder: str, result: Future[Listing]) -> None:
    """List a folder's pictures and PDFs, without hidden files and links, and set `result` to that or to the error."""
    files = {}
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                has_wanted_name = entry.name.lower().endswith(ENDINGS) and not entry.name.startswith(".")
                with suppress(FileNotFoundError):
                    if has_wanted_name and entry.is_file(follow_symlinks=False):
                        files[_place_of(entry.name)] = (entry.stat().st_size, entry.stat().st_mtime_ns)
        result.set_result(files)
    except OSError as error:
        result.set_exception(error)


def listing(station: Station) -> Listing:
    """Return the files in the station's folder, or raise `Away`.

    The folder is read in a thread, because a share that is away can block for minutes.
    """
    if pause.is_on():
        raise Away("This archive is paused after a restore, so it leaves the stations' folders alone.")
    result = _listings.get(station.folder)
    if not result or result.done():
        result = _listings[station.folder] = Future()
        threading.Thread(target=_list_folder, args=[station.folder, result], daemon=True).start()
    try:
        return result.result(LISTING_SECONDS)
    except OSError as error:
        reason = error.strerror or "It does not answer"
        raise Away(
            f"The folder {station.folder} cannot be read. {reason}. Check that its share is connected."
        ) from None


def scan(station: Station) -> None:
    """Bring the station's `File` rows up to date with its folder, and examine the files that have stopped changing.

    We poll, because file system notifications miss writes to shares.
    """
    known = list(station.files.filter(is_in_folder=True).defer("preview"))
    try:
        in_folder = listing(station)
        problem = ""
    except Away as error:
        in_folder = {}
        problem = str(error)
    if problem != station.problem:
        station.problem = problem
        Station.objects.filter(pk=station.pk).update(problem=problem)
    if problem:
        return
    changed_pks = [file.pk for file in known if in_folder.get(file.place) != (file.size, file.modified_ns)]
    if changed_pks:
        station.files.filter(pk__in=changed_pks, state__in=[State.ARRIVING, State.READY]).delete()
    unchanged_places = {file.place for file in known if file.pk not in changed_pks}
    _add_new_files(station, in_folder, unchanged_places)
    settled = timezone.now() - timedelta(seconds=station.settle_seconds)
    for file in station.files.filter(state=State.ARRIVING, error="", seen_at__lte=settled)[:EXAMINED_AT_ONCE]:
        _examine(file)


def _add_new_files(station: Station, in_folder: Listing, known_places: set[str]) -> None:
    """Create rows for the files that have none, oldest first, until the station has `MAX_FILES`."""

    def modified_ns_of(place: str) -> int:
        _, modified_ns = in_folder[place]
        return modified_ns

    room = max(0, MAX_FILES - len(known_places))
    new_files = []
    for place in sorted(in_folder.keys() - known_places, key=modified_ns_of)[:room]:
        size, modified_ns = in_folder[place]
        new_files.append(
            File(station=station, name=_display_name(place), place=place, size=size, modified_ns=modified_ns)
        )
    if new_files:
        File.objects.bulk_create(new_files, ignore_conflicts=True)


def read(file: File) -> bytes:
    """Return a file's bytes, up to one more than a picture may have."""
    with path_of(file.station, file.place).open("rb") as opened:
        return opened.read(pictures.MAX_BYTES + 1)


def digest_of(data: bytes) -> str:
    """Return the hash by which we tell that a file has not changed since it was shown."""
    return blake3(data).hexdigest()


def _examine(file: File) -> None:
    """Decode an arriving file, and mark it as ready with a preview, or note why it cannot be used.

    An instrument may pause in mid-file, so only decoding shows that it is whole.
    """
    row = File.objects.filter(pk=file.pk, state=State.ARRIVING)
    try:
        if file.size > pictures.MAX_BYTES:
            raise Undecodable(f"It is larger than {pictures.MAX_BYTES >> 20} MB.")
        data = read(file)
        decoded = {"instances": pictures.instances_in(data), "preview": pictures.preview(data, PREVIEW_SIZE)}
    except Undecodable as error:
        row.update(error=str(error))
    except OSError:
        # The instrument still has it locked.
        row.update(seen_at=timezone.now())
    else:
        row.update(
            state=State.READY, digest=digest_of(data), is_pdf=pictures.format_of(data[:1024]) == "PDF", **decoded
        )


def dated(subfolder: str) -> str:
    """Return the path of today's folder within a subfolder, such as `failed/20260105`."""
    return f"{subfolder}/{timezone.localdate():%Y%m%d}"


def move(file: File, subfolder: str) -> None:
    """Move a file to a subfolder of the watched folder, and update its row.

    The new name is reserved and saved first, so that a move which was cut off can be finished. If the file already has
    such a target, `subfolder` is ignored.
    """
    station = file.station
    if not file.target:
        file.target = _reserve_name(station, subfolder, file.name)
        File.objects.filter(pk=file.pk).update(target=file.target)
    target = path_of(station, file.target)
    is_moved = target.exists() and target.stat().st_size > 0
    if not is_moved:
        try:
            path_of(station, file.place).replace(target)
        except FileNotFoundError:
            File.objects.filter(pk=file.pk).update(target="")
            with suppress(OSError):
                target.unlink()  # Our own empty reservation.
            raise
    file.place = file.target
    file.target = ""
    file.is_in_folder = False
    File.objects.filter(pk=file.pk).update(place=file.place, target="", is_in_folder=False)


def _reserve_name(station: Station, subfolder: str, name: str) -> str:
    """Create an empty file in the subfolder under this name, numbered if that is taken, and return its place."""
    folder = Path(station.folder)
    wanted = Path(name)
    # The watched folder itself is never created: an empty one would hide that its share is away.
    for part in Path(subfolder).parts:
        folder = folder / part
        folder.mkdir(exist_ok=True)
    stem = wanted.stem.encode()[:_MAX_STEM_BYTES].decode(errors="ignore")
    for number in count(1):
        numbering = f" ({number})" if number > 1 else ""
        path = folder / f"{stem}{numbering}{wanted.suffix}"
        with suppress(FileExistsError):
            path.touch(exist_ok=False)
            break
    return _place_of(path.relative_to(station.folder))
