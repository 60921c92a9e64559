"""The one way into the archive.

When `Intake.store` returns, the file and its folder are synced and the rows are committed, and the door may
acknowledge the object. When it raises, nothing of the object is in the index.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import TypeVar

from django.db import OperationalError
from django.utils import timezone

from forum import prepared, writer
from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import files, identity, indexing, placement, signals
from forum.archive.errors import (
    Duplicate,
    InvalidValue,
    MissingUid,
    OutOfSpace,
    Refused,
    Unavailable,
    UnsupportedClass,
    WrongState,
    WrongStudy,
)
from forum.archive.files import Incoming
from forum.archive.indexing import Description, Fields
from forum.archive.models import FormerFile, Header, Instance, Reference, Series, StorageSettings, Study, Thumbnail
from forum.archive.signals import Arrival, Place
from forum.imaging import hashes, part10, uids
from forum.imaging.dataset import Source
from forum.imaging.part10 import DicomFile
from forum.nodes.models import DuplicatePolicy

T = TypeVar("T")
_FILE_FIELDS = ("path", "size", "checksum", "content_hash", "syntax", "sender", "received_at")


class Outcome(Enum):
    STORED = "stored"
    ALREADY_THERE = "already there"
    RESTORED = "restored"
    REPLACED = "replaced"


@dataclass(frozen=True, slots=True)
class Receipt:
    outcome: Outcome
    sop_instance_uid: str
    sop_class_uid: str
    # Where it is filed, which may differ from what it says.
    study_uid: str
    series_uid: str
    patient_key: int


class Intake:
    """Takes the objects that one sender brings together: an association's, or an import's."""

    def __init__(self, actor: Actor, duplicates: str, invent_instance_uids: bool = False) -> None:
        self.actor = actor
        self._series_seen: set[int] = set()
        self._kinds_seen: set[tuple[str, str]] = set()
        self._duplicates = duplicates
        self._invent_instance_uids = invent_instance_uids
        self._settings = StorageSettings.load()
        # An import that is run again, with more files, must find the studies that it made.
        self._batch = "import" if invent_instance_uids else secrets.token_hex(16)
        self._placer = placement.Placer(self._settings.uid_root)

    def receive(self) -> Incoming:
        """A file for the door to write a DICOM file into, and to close afterwards."""
        return Incoming(self._settings)

    def store(self, incoming: Incoming, only_study: str = "", owner_key: int | None = None) -> Receipt:
        """With an `owner_key`, a person has chosen the patient, and the header does not decide."""
        with (
            files.full_disk_refused(),
            part10.read(incoming.finish(), files.scratch_folder()) as file,
        ):
            description = self._describe(file, incoming)
            if only_study and description.study["uid"] != only_study:
                raise WrongStudy("It belongs to another study than the one named.")
            description.instance["path"] = incoming.make_durable()
            outcome = Outcome.STORED
            if isinstance(result := _commit(incoming, lambda: self._add(description, owner_key)), Instance):
                outcome, moved = self._resend(result, file, description, incoming)
                place = moved or Place.of(result.series)
            else:
                place = result.place
                self._series_seen.add(place.series_key)
        incoming.kept = outcome != Outcome.ALREADY_THERE
        came = description.instance
        return Receipt(
            outcome, came["uid"], came["sop_class_uid"], place.study_uid, place.series_uid, place.patient_key
        )

    def _describe(self, file: DicomFile, incoming: Incoming) -> Description:
        description = indexing.describe(file.dataset)
        instance = description.instance
        instance["uid"] = instance["uid"] or file.meta.sop_instance_uid
        instance["sop_class_uid"] = instance["sop_class_uid"] or file.meta.sop_class_uid
        if not uids.is_storage_class(instance["sop_class_uid"]):
            problem = "is not a storage class" if instance["sop_class_uid"] else "is not stated"
            raise UnsupportedClass(f"Its SOP class {problem}.")
        if not instance["uid"]:
            if not self._invent_instance_uids:
                raise MissingUid("It has no SOP Instance UID.")
            # From the content, so that the same file imported again is recognised.
            instance["uid"] = uids.derive(self._settings.uid_root, hashes.fingerprint(file.dataset))
        if not uids.is_usable(instance["uid"]):
            raise InvalidValue("Its SOP Instance UID is not a UID.")
        if not file.is_sound:
            instance["filing_hash"] = ""
        instance |= {
            "size": incoming.size,
            "checksum": incoming.checksum,
            "content_hash": hashes.content_hash(file.dataset),
            "syntax": file.meta.syntax,
            "sender": self.actor.name,
        }
        return description

    def _add(self, description: Description, owner_key: int | None) -> Instance | Arrival:
        """Gives the instance that already has this UID, if one does, and then writes nothing."""
        identity.lock()
        uid = description.instance["uid"]
        if prepared.rows("SELECT 1 FROM archive_instance WHERE uid = %s", uid):
            return Instance.objects.select_related("series__study__patient", "header").get(uid=uid)
        placement.supply_missing_uids(description, self._batch, self._settings.uid_root)
        if owner_key is None:
            place = self._placer.place(description)
        elif owners := identity.with_key(owner_key):
            place = placement.place(description, self._settings.uid_root, owners[0])
        else:
            raise WrongState("This patient has just been merged into another.")
        fields = description.instance | {"series_id": place.series_key, "received_at": prepared.now()}
        key = prepared.insert(Instance, fields)
        _insert_details(key, description)
        if is_first := place.series_key not in self._series_seen:
            audit.record(self.actor, Action.STORED, [place.patient_key], f"Study {place.study_uid}")
        if (kind := (description.instance["sop_class_uid"], description.instance["syntax"])) not in self._kinds_seen:
            prepared.rows(
                "INSERT INTO archive_heldkind (sop_class_uid, syntax) VALUES (%s, %s) ON CONFLICT DO NOTHING", *kind
            )
            self._kinds_seen.add(kind)
        arrival = Arrival(key, place, self.actor, is_first)
        signals.stored.send(Instance, arrival=arrival)
        return arrival

    def _resend(
        self, stored: Instance, file: DicomFile, description: Description, incoming: Incoming
    ) -> tuple[Outcome, Place | None]:
        """A UID is no proof of content, so each case looks at what really came."""
        came = description.instance
        try:
            with files.open_intact(stored) as source:
                if self._duplicates != DuplicatePolicy.REFUSE and _is_copy(stored, source, file, came):
                    return Outcome.ALREADY_THERE, None
        except Unavailable:
            is_same = (stored.content_hash, stored.sop_class_uid) == (came["content_hash"], came["sop_class_uid"])
            if is_same and not _is_a_strangers(stored, description):
                _commit(incoming, lambda: self._swap(stored, description, move=False))
                return Outcome.RESTORED, None
        if self._duplicates == DuplicatePolicy.REPLACE:
            return Outcome.REPLACED, _commit(incoming, lambda: self._swap(stored, description, move=True))
        if self._duplicates == DuplicatePolicy.IDENTICAL:
            raise Duplicate("A different object has this SOP Instance UID.")
        raise Duplicate("This SOP Instance UID is already in the archive.")

    def _swap(self, seen: Instance, description: Description, move: bool) -> Place | None:
        identity.lock()
        stored = Instance.objects.select_related("series__study__patient").filter(pk=seen.pk, path=seen.path).first()
        if not stored:
            raise Duplicate("Another sender has just changed this instance.")
        place = self._place_replacement(stored, description) if move else None
        series_key = place.series_key if place else stored.series_id
        if files.location(stored.path).exists():
            FormerFile.objects.create(instance=stored, **{field: getattr(stored, field) for field in _FILE_FIELDS})
        changes: Fields = {"series_id": series_key, "received_at": timezone.now()}
        Instance.objects.filter(pk=stored.pk).update(**description.instance, **changes)
        Header.objects.filter(instance=stored).delete()
        Reference.objects.filter(instance=stored).delete()
        Thumbnail.objects.filter(instance=stored).delete()
        _insert_details(stored.pk, description)
        Series.objects.filter(pk=stored.series_id, instances=None).delete()
        Study.objects.filter(pk=stored.series.study_id, series=None).delete()
        detail = f"{'Replaced' if move else 'Restored'} instance {stored.uid}"
        audit.record(self.actor, Action.STORED, [stored.series.study.patient_id], detail)
        if place:
            signals.stored.send(Instance, arrival=Arrival(stored.pk, place, self.actor, is_first=True))
        return place

    def _place_replacement(self, stored: Instance, description: Description) -> Place:
        study = stored.series.study
        description.study["uid"] = description.study["uid"] or study.uid
        if description.study["uid"] in (study.uid, study.received_uid):
            description.series["uid"] = description.series["uid"] or stored.series.uid
        elif not study.patient.patient_id:
            raise Duplicate("Without a patient ID, only its own study can replace it.")
        if stored.is_refiled:
            raise Duplicate("It has been reassigned here, and a replacement would undo that.")
        if not identity.is_or_was(study.patient, description.patient):
            raise Duplicate("Another patient's object has this SOP Instance UID.")
        placement.supply_missing_uids(description, self._batch, self._settings.uid_root)
        is_alone = not stored.series.instances.exclude(pk=stored.pk).exists()
        return placement.place(
            description, self._settings.uid_root, study.patient, stored.series_id if is_alone else None
        )


def _is_copy(stored: Instance, source: Source, file: DicomFile, came: Fields) -> bool:
    if (stored.checksum, stored.content_hash) == (came["checksum"], came["content_hash"]):
        return True
    with part10.read(source, files.scratch_folder()) as former:
        return hashes.fingerprint(former.dataset) == hashes.fingerprint(file.dataset)


def _is_a_strangers(stored: Instance, came: Description) -> bool:
    """Blank pixels hash alike, so a resend must also share its patient ID or its study with what was stored."""
    study, first = stored.series.study, indexing.describe(indexing.read_header(stored.header.data))
    is_of_study = came.study["uid"] in (study.uid, first.study["uid"])
    return not is_of_study and came.patient["patient_id"] not in (study.patient.patient_id, first.patient["patient_id"])


def _insert_details(instance_key: int, description: Description) -> None:
    prepared.insert(Header, description.header | {"instance_id": instance_key})
    for reference in description.references:
        prepared.insert(Reference, reference | {"instance_id": instance_key})


def _commit(incoming: Incoming, work: Callable[[], T]) -> T:
    """`work` refuses only before it writes, so a refusal need not undo the others in its transaction."""

    def attempt() -> T | Refused:
        try:
            return work()
        except Refused as refusal:
            return refusal

    try:
        result = writer.run(attempt)
    except (writer.CommitUncertain, OperationalError) as error:
        # A file without a row is only litter. A row without its file would be a lie.
        incoming.kept = isinstance(error, writer.CommitUncertain)
        if "full" in str(error) or "No space" in str(error):
            raise OutOfSpace("The database's disk is full.") from error
        raise
    if isinstance(result, Refused):
        raise result
    return result
