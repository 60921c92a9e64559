"""Turns instances into the files of one disc after another, each with its DICOMDIR and its index.html."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import IO, NamedTuple

from django.db.models import QuerySet
from django.template.loader import get_template

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import contents, outgoing
from forum.archive.errors import NoFittingSyntax, Unavailable
from forum.archive.models import Instance, StorageSettings, Study
from forum.archive.storage import files
from forum.db.keys import PrimaryKey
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
FILE_OVERHEAD = 3 * 2048
DISC_OVERHEAD = 1 << 20
MAX_NOTES = 200
# A disc image's directory is built in memory, at about 9 kB for each instance.
MAX_ON_A_DISC = 20_000

_BATCH_SIZE = 100
_LARGEST_FILE_IN_MEMORY = 2 << 20


@dataclass(frozen=True, slots=True)
class Entry:
    """One file of an export, with the number of its disc and its path there.

    `file` can be read only until the next entry is asked for.
    """

    disc: int
    path: str
    file: IO[bytes]
    size: int


class _InstanceFiles(NamedTuple):
    """The files that one instance has on a disc."""

    # The transfer syntax of its DICOM file.
    syntax: str
    # The DICOM file has no suffix. There may also be a `.JPG` preview and a `.PDF`.
    by_suffix: dict[str, IO[bytes]]


def _entry(disc: int, path: str, file: IO[bytes]) -> Entry:
    """Return an `Entry` for a file, measured and rewound to its start."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    return Entry(disc, path, file, size)


def _scratch_file() -> IO[bytes]:
    """Return a temporary file that stays in memory while it is small."""
    return tempfile.SpooledTemporaryFile(_LARGEST_FILE_IN_MEMORY, dir=str(files.scratch_folder()))


class _Disc:
    """The disc that is being filled: its DICOMDIR, its index.html, and a tally of what it holds."""

    def __init__(self, number: int, stack: ExitStack) -> None:
        self.number = number
        self.instance_count = 0
        self.size = DISC_OVERHEAD
        self.directory = Directory(
            stack.enter_context(_scratch_file()), f"DISC{number}", uids.generate(StorageSettings.load().uid_root)
        )
        self.index = stack.enter_context(_scratch_file())
        self.patient_keys_by_id: dict[str, PrimaryKey] = {}
        self.last_study_key: PrimaryKey = 0
        self.write_index("start", {"number": number})

    def write_index(self, part: str, context: dict[str, object]) -> None:
        """Render one part of the template, and append it to the disc's index.html."""
        html = get_template("media/index.html").render(context | {"part": part})
        self.index.write(html.strip().encode() + b"\n")

    def has_room(self, size: int, capacity: int) -> bool:
        """Return whether `size` more bytes fit beside the files, the DICOMDIR and the index so far."""
        return self.size + self.directory.size + self.index.tell() + size <= capacity


@dataclass
class Export:
    """One export of instances, over as many discs as they need.

    `exported`, `left_out` and `notes` fill up while `entries` is read.
    """

    instances: QuerySet[Instance]
    profile_name: str
    actor: Actor
    # The size of a disc in bytes. With None, everything goes into one file set.
    capacity: int | None = None
    exported: int = 0
    left_out: int = 0
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        stored_syntaxes = list(self.instances.values_list("syntax", flat=True).distinct())
        self.profile = profiles.chosen(self.profile_name, stored_syntaxes)

    def entries(self) -> Iterator[Entry]:
        """Yield every file of the export, disc by disc. Each disc ends with its DICOMDIR and its index.html."""
        with ExitStack() as disc_stack:
            disc = _Disc(1, disc_stack)
            for instance in self._instances_in_order():
                with ExitStack() as instance_stack:
                    instance_files = self._make_files(instance, instance_stack)
                    if not instance_files:
                        continue
                    size = sum(file.seek(0, io.SEEK_END) + FILE_OVERHEAD for file in instance_files.by_suffix.values())
                    if self._needs_next_disc(disc, instance, size):
                        yield from self._finish(disc, is_last=False)
                        disc_stack.close()
                        disc = _Disc(disc.number + 1, disc_stack)
                    if self.capacity and not disc.has_room(size, self.capacity):
                        self._note(instance, "It is larger than a disc, so its image will not fit on one.")
                    disc.size += size
                    yield from self._add(disc, instance, instance_files)
            yield from self._finish(disc, is_last=True)

    def _needs_next_disc(self, disc: _Disc, instance: Instance, size: int) -> bool:
        """Return whether the instance must start a new disc: this one is full, or has another patient with its ID.

        An export without a capacity has only one file set, so it gets a note about the shared ID instead.
        """
        patient = instance.series.study.patient
        # Viewers go by the ID, and would show two people as one.
        holder_key = disc.patient_keys_by_id.get(patient.patient_id, patient.pk)
        is_id_shared = bool(patient.patient_id) and holder_key != patient.pk
        if not self.capacity:
            if is_id_shared:
                self._note(instance, "Its patient has the ID of another in this export.")
            return False
        is_full = disc.instance_count >= MAX_ON_A_DISC or not disc.has_room(size, self.capacity)
        return disc.instance_count > 0 and (is_id_shared or is_full)

    def _instances_in_order(self) -> Iterator[Instance]:
        """Yield the instances grouped by patient, study and series, and record each study in the audit trail."""
        studies = Study.objects.filter(pk__in=self.instances.values("series__study")).order_by(
            "patient", "date", "time", "pk"
        )
        for study_key, patient_key, uid in list(studies.values_list("pk", "patient", "uid")):
            audit.seen(self.actor, Action.EXPORTED, [patient_key], f"Study {uid}")
            # What is reassigned meanwhile is someone else's, and stays out.
            in_study = self.instances.filter(series__study=study_key, series__study__patient=patient_key)
            instance_keys = list(in_study.order_by("series", "pk").values_list("pk", flat=True))
            for start in range(0, len(instance_keys), _BATCH_SIZE):
                batch_keys = instance_keys[start : start + _BATCH_SIZE]
                batch = Instance.objects.filter(pk__in=batch_keys).order_by("series", "pk")
                for instance in outgoing.with_owners(batch).select_related("header"):
                    if instance.series.study_id == study_key and instance.series.study.patient_id == patient_key:
                        yield instance

    def _note(self, instance: Instance, text: str) -> None:
        """Add a note about an instance. After `MAX_NOTES`, one last note says that there are more."""
        if len(self.notes) < MAX_NOTES:
            self.notes.append(f"Instance {instance.uid}: {text}")
        elif len(self.notes) == MAX_NOTES:
            self.notes.append("There are further notes.")

    def _make_files(self, instance: Instance, stack: ExitStack) -> _InstanceFiles | None:
        """Make an instance's DICOM file and, where possible, its preview and its PDF. They last as long as `stack`.

        If the instance is unavailable, count it as left out and return None.
        """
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
        dicom_file = stack.enter_context(_scratch_file())
        with files.full_disk_refused():
            for chunk in data.as_file(instance):
                dicom_file.write(chunk)
        by_suffix = {"": dicom_file}
        with suppress(Undecodable, Unavailable):
            by_suffix[".JPG"] = io.BytesIO(contents.rendered(instance, None, PREVIEW))
            if contents.kind_of(instance) == Kind.PDF:
                with contents.stream(instance) as document:
                    by_suffix[".PDF"] = io.BytesIO(b"".join(document.chunks()))
        return _InstanceFiles(data.syntax, by_suffix)

    def _add(self, disc: _Disc, instance: Instance, instance_files: _InstanceFiles) -> Iterator[Entry]:
        """Yield an instance's files, and then list it in the disc's DICOMDIR and index.html."""
        folder_number = disc.instance_count // FILES_IN_A_FOLDER + 1
        name = f"D{folder_number:05}/I{disc.instance_count + 1:07}"
        study = instance.series.study
        by_suffix = instance_files.by_suffix
        for suffix, file in by_suffix.items():
            top_folder = "PREVIEW" if suffix else "DICOM"
            yield _entry(disc.number, f"{top_folder}/{name}{suffix}", file)
        disc.directory.add(instance, outgoing.header(instance), f"DICOM/{name}", instance_files.syntax)
        if disc.last_study_key != study.pk:
            disc.write_index("study", {"study": study})
        context = {"one": instance, "name": name, "has_picture": ".JPG" in by_suffix, "is_pdf": ".PDF" in by_suffix}
        disc.write_index("document", context)
        disc.patient_keys_by_id[study.patient.patient_id] = study.patient_id
        disc.last_study_key = study.pk
        disc.instance_count += 1
        self.exported += 1

    def _finish(self, disc: _Disc, is_last: bool) -> Iterator[Entry]:
        """Complete the disc's DICOMDIR and index.html, and yield them."""
        disc.write_index("end", {"notes": self.notes, "profile": self.profile, "is_last": is_last})
        yield _entry(disc.number, "DICOMDIR", disc.directory.finished())
        yield _entry(disc.number, "index.html", disc.index)
