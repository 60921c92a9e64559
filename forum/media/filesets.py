"""Turns instances into the files of one disc after another, each with its DICOMDIR and its index.html."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import IO

from django.db.models import QuerySet
from django.template.loader import get_template

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import contents, outgoing
from forum.archive.errors import NoFittingSyntax, Unavailable
from forum.archive.models import Instance, StorageSettings, Study
from forum.archive.storage import files
from forum.imaging import syntaxes, uids
from forum.imaging.errors import Undecodable
from forum.imaging.kinds import Kind
from forum.imaging.rendering import View
from forum.media import profiles
from forum.media.dicomdir import Directory

PREVIEW = View(size=(1024, 1024), quality=85, is_preview=True)
# Large folders are slow on a disc, and in the library that writes it.
FILES_IN_A_FOLDER = 100
# What a file, and a disc, cost beyond their bytes: whole sectors, and entries in three file systems.
FILE_OVERHEAD, DISC_OVERHEAD = 3 * 2048, 1 << 20
MAX_NOTES = 200
# An image's directory is built in memory, at about 9 kB for each instance.
MAX_ON_A_DISC = 20_000


@dataclass(frozen=True, slots=True)
class Entry:
    """`file` is good until the next entry is asked for."""

    disc: int
    path: str
    file: IO[bytes]
    size: int


def _entry(disc: int, path: str, file: IO[bytes]) -> Entry:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    return Entry(disc, path, file, size)


def _scratch() -> IO[bytes]:
    return tempfile.SpooledTemporaryFile(2 << 20, dir=str(files.scratch_folder()))


class _Disc:
    def __init__(self, number: int, stack: ExitStack) -> None:
        self.number, self.count, self.size = number, 0, DISC_OVERHEAD
        self.directory = Directory(
            stack.enter_context(_scratch()), f"DISC{number}", uids.generate(StorageSettings.load().uid_root)
        )
        self.index = stack.enter_context(_scratch())
        self.patient_ids: dict[str, int] = {}
        self.study_key = 0
        self.write("start", {"number": number})

    def write(self, part: str, context: dict[str, object]) -> None:
        self.index.write(get_template("media/index.html").render(context | {"part": part}).strip().encode() + b"\n")

    def has_room(self, size: int, capacity: int) -> bool:
        return self.size + self.directory.size + self.index.tell() + size <= capacity


@dataclass
class Export:
    instances: QuerySet[Instance]
    profile_name: str
    actor: Actor
    # In bytes. With none, all goes in one file set.
    capacity: int | None = None
    exported: int = 0
    left_out: int = 0
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.profile = profiles.chosen(
            self.profile_name, list(self.instances.values_list("syntax", flat=True).distinct())
        )

    def entries(self) -> Iterator[Entry]:
        with ExitStack() as stack:
            disc = _Disc(1, stack)
            for instance in self._in_order():
                with ExitStack() as held:
                    if not (made := self._files_of(instance, held)):
                        continue
                    size = sum(file.seek(0, io.SEEK_END) + FILE_OVERHEAD for file in made[1].values())
                    if self._needs_next(disc, instance, size):
                        yield from self._finish(disc, is_last=False)
                        stack.close()
                        disc = _Disc(disc.number + 1, stack)
                    if self.capacity and not disc.has_room(size, self.capacity):
                        self._note(instance, "It is larger than a disc, so its image will not fit on one.")
                    disc.size += size
                    yield from self._add(disc, instance, *made)
            yield from self._finish(disc, is_last=True)

    def _needs_next(self, disc: _Disc, instance: Instance, size: int) -> bool:
        patient = instance.series.study.patient
        # Viewers go by the ID, and would show two people as one.
        is_shared = bool(patient.patient_id) and disc.patient_ids.get(patient.patient_id, patient.pk) != patient.pk
        if is_shared and not self.capacity:
            self._note(instance, "Its patient has the ID of another in this export.")
        is_full = disc.count >= MAX_ON_A_DISC or not disc.has_room(size, self.capacity or 0)
        return bool(self.capacity and disc.count and (is_shared or is_full))

    def _in_order(self) -> Iterator[Instance]:
        studies = Study.objects.filter(pk__in=self.instances.values("series__study")).order_by(
            "patient", "date", "time", "pk"
        )
        for key, patient_key, uid in list(studies.values_list("pk", "patient", "uid")):
            audit.seen(self.actor, Action.EXPORTED, [patient_key], f"Study {uid}")
            # What is reassigned meanwhile is someone else's, and stays out.
            own = self.instances.filter(series__study=key, series__study__patient=patient_key)
            keys = list(own.order_by("series", "pk").values_list("pk", flat=True))
            for start in range(0, len(keys), 100):
                batch = Instance.objects.filter(pk__in=keys[start : start + 100]).order_by("series", "pk")
                found = outgoing.with_owners(batch).select_related("header")
                yield from (
                    one for one in found if (one.series.study_id, one.series.study.patient_id) == (key, patient_key)
                )

    def _note(self, instance: Instance, text: str) -> None:
        if len(self.notes) <= MAX_NOTES:
            self.notes.append(
                f"Instance {instance.uid}: {text}" if len(self.notes) < MAX_NOTES else "There are further notes."
            )

    def _files_of(self, instance: Instance, stack: ExitStack) -> tuple[str, dict[str, IO[bytes]]] | None:
        """Its syntax on the disc, and its files by their ending."""
        try:
            try:
                data = stack.enter_context(
                    outgoing.opened(instance, [syntaxes.EXPLICIT_LITTLE, *self.profile.compressed])
                )
            except NoFittingSyntax as error:
                data = stack.enter_context(outgoing.opened(instance, [instance.syntax]))
                self._note(
                    instance, f"It stays in {uids.name(data.syntax)}, which {self.profile.name} does not allow. {error}"
                )
        except Unavailable as error:
            self.left_out += 1
            self._note(instance, f"It was left out. {error}")
            return None
        made = {"": stack.enter_context(_scratch())}
        with files.full_disk_refused():
            for chunk in data.as_file(instance):
                made[""].write(chunk)
        with suppress(Undecodable, Unavailable):
            made[".JPG"] = io.BytesIO(contents.rendered(instance, None, PREVIEW))
            if contents.kind_of(instance) == Kind.PDF:
                with contents.stream(instance) as document:
                    made[".PDF"] = io.BytesIO(b"".join(document.chunks()))
        return data.syntax, made

    def _add(self, disc: _Disc, instance: Instance, syntax: str, made: dict[str, IO[bytes]]) -> Iterator[Entry]:
        name, study = f"D{disc.count // FILES_IN_A_FOLDER + 1:05}/I{disc.count + 1:07}", instance.series.study
        for ending, file in made.items():
            yield _entry(disc.number, f"{'PREVIEW' if ending else 'DICOM'}/{name}{ending}", file)
        disc.directory.add(instance, outgoing.header(instance), f"DICOM/{name}", syntax)
        if disc.study_key != study.pk:
            disc.write("study", {"study": study})
        disc.write("document", {"one": instance, "name": name, "has_picture": ".JPG" in made, "is_pdf": ".PDF" in made})
        disc.patient_ids[study.patient.patient_id], disc.study_key = study.patient_id, study.pk
        disc.count += 1
        self.exported += 1

    def _finish(self, disc: _Disc, is_last: bool) -> Iterator[Entry]:
        disc.write("end", {"notes": self.notes, "profile": self.profile, "is_last": is_last})
        yield _entry(disc.number, "DICOMDIR", disc.directory.finished())
        yield _entry(disc.number, "index.html", disc.index)
