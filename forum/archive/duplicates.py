"""Decides what to do with an object whose SOP Instance UID is already stored.

A UID is no proof of content, so each case looks at the object that came.
"""

import tempfile
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

from django.utils import timezone

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import identity, indexing, signals
from forum.archive.errors import Duplicate, FileLost, OutOfSpace, StoreAway, Unavailable
from forum.archive.identity import placement
from forum.archive.indexing import Description, Fields
from forum.archive.models import (
    FormerFile,
    Header,
    HeldKind,
    Instance,
    Recall,
    Reference,
    Series,
    StoredFile,
    Study,
    Thumbnail,
)
from forum.archive.signals import Arrival, Outcome, Place
from forum.archive.storage import content_comparison, files
from forum.archive.storage.files import Incoming
from forum.imaging import decompression, hashes, laterality, part10, syntaxes
from forum.imaging.dataset import DataSet, Source
from forum.imaging.encoder import Encoder
from forum.imaging.errors import Undecodable
from forum.imaging.part10 import DicomFile
from forum.nodes.models import DuplicatePolicy


@dataclass
class Resend:
    """An object that has come under the UID of a stored instance. Call `settle` to deal with it."""

    stored: Instance
    # The object that came: its parsed file, and the column values read from it.
    file: DicomFile
    came: Description
    incoming: Incoming
    actor: Actor
    batch: str
    uid_root: str
    _is_lost: bool = False

    def settle(self, policy: str) -> tuple[Outcome, Place]:
        """Ignore the object, restore the stored file from it, or replace the instance. Return which, and its place.

        Raise `Duplicate` if the `DuplicatePolicy` allows none of these. Under any policy, an object with the same
        content may restore a lost or damaged file.
        """
        place = Place.of(self.stored.series)
        recall = getattr(self.stored, "recall", None)
        if recall and self.actor.name in recall.senders.split("\\"):
            return self._settle_recalled(recall.only_compares), place
        try:
            with files.open_intact(self.stored) as source:
                if policy != DuplicatePolicy.REFUSE and self._is_copy(source):
                    return Outcome.ALREADY_THERE, place
        except StoreAway as error:
            raise OutOfSpace(str(error)) from None
        except Unavailable as error:
            self._is_lost = isinstance(error, FileLost)
            is_same_file = self.stored.checksum == self.came.instance["checksum"]
            if self._has_same_content() and (is_same_file or self._can_stand_in()):
                return Outcome.RESTORED, self.incoming.commit(self._restore)
        if policy == DuplicatePolicy.REPLACE:
            return Outcome.REPLACED, self.incoming.commit(self._replace)
        if policy == DuplicatePolicy.IDENTICAL:
            raise Duplicate("A different object has this SOP Instance UID.")
        raise Duplicate("This SOP Instance UID is already in the archive.")

    def _settle_recalled(self, only_compares: bool) -> Outcome:
        """Compare a copy that we asked another archive for, record the result, and restore our file if it is needed.

        That archive may have changed the header. If so, only the large values of its copy are used.
        """
        is_needed = not self._check_our_file() and not only_compares
        with tempfile.TemporaryFile(dir=files.scratch_folder()) as scratch:
            theirs = self._decompressed_copy(scratch)
            comparison = content_comparison.compare(self.stored, theirs, is_only_a_check=not is_needed)
            difference = comparison.difference
            if self.stored.sop_class_uid != self.came.instance["sop_class_uid"]:
                difference = "It has another SOP class."
            recall = Recall.objects.filter(pk=self.stored.pk)
            if difference:
                self.incoming.commit(lambda: recall.update(is_same=False, error=difference))
                raise Duplicate(difference)
            if not is_needed:
                self.incoming.commit(lambda: recall.update(is_same=True))
                return Outcome.ALREADY_THERE
            if comparison.restored is None or self._has_our_header():
                self.incoming.commit(self._restore)
                return Outcome.RESTORED
            self._restore_as(comparison.restored)
        # A new file has been written, and this outcome makes the caller discard the one that came.
        return Outcome.ALREADY_THERE

    def _has_our_header(self) -> bool:
        """Return whether the object that came has exactly the stored header and transfer syntax."""
        ours = (bytes(self.stored.header.data), self.stored.header.bulk, self.stored.syntax)
        return (self.came.header["data"], self.came.header["bulk"], self.file.meta.syntax) == ours

    def _check_our_file(self) -> bool:
        """Return whether the stored file is intact. If so, fill in the `bulk_hashes` that an old instance lacks."""
        stored = self.stored
        try:
            with files.open_intact(stored) as source:
                if stored.bulk_hashes is None:
                    stored.bulk_hashes = content_comparison.hash_large_values(stored, source)
                    row = Instance.objects.filter(pk=stored.pk, checksum=stored.checksum)
                    self.incoming.commit(lambda: row.update(bulk_hashes=stored.bulk_hashes))
                return True
        except StoreAway as error:
            raise OutOfSpace(str(error)) from None
        except Unavailable as error:
            self._is_lost = isinstance(error, FileLost)
            return False

    def _decompressed_copy(self, scratch: IO[bytes]) -> DataSet:
        """Return the data set that came, decompressed if ours is not compressed and theirs can be decoded."""
        # The other archive may have compressed it, without loss.
        if syntaxes.is_native(self.stored.syntax) and not syntaxes.is_native(self.file.meta.syntax):
            with suppress(Undecodable):
                return decompression.decompressed(self.file.dataset, self.file.meta.syntax, scratch)
        return self.file.dataset

    def _restore_as(self, dataset: DataSet) -> None:
        """Encode a data set into a new file, and make that the instance's file."""
        stored = self.stored
        with Incoming(self.incoming.limits) as new_file:
            new_file.write(part10.header(stored.sop_class_uid, stored.uid, stored.syntax))
            for chunk in Encoder(stored.syntax).chunks(dataset):
                new_file.write(chunk)
            new_file.finish()
            fields = {"path": new_file.make_durable(), "size": new_file.size, "checksum": new_file.checksum}

            def write() -> None:
                current = self._lock_and_reload()
                self._keep_former_file(current)
                Instance.objects.filter(pk=stored.pk).update(**fields)
                self._announce(current, Place.of(current.series), Outcome.RESTORED)

            new_file.commit(write)
            new_file.kept = True

    def _has_same_content(self) -> bool:
        """Return whether the object that came has the stored instance's content hash and SOP class."""
        return all(getattr(self.stored, name) == self.came.instance[name] for name in ("content_hash", "sop_class_uid"))

    def _is_copy(self, source: Source) -> bool:
        """Return whether the object that came has the same values as the stored file, however it is encoded."""
        if self.stored.checksum == self.came.instance["checksum"] and self._has_same_content():
            return True
        with part10.read(source, files.scratch_folder()) as former:
            return hashes.fingerprint(former.dataset) == hashes.fingerprint(self.file.dataset)

    def _can_stand_in(self) -> bool:
        """Return whether the object may take the place of an unreadable file that has the same content."""
        if content_comparison.missing_large_value(self.stored, self.file.dataset):
            return False
        return not self._may_be_another_patients()

    def _may_be_another_patients(self) -> bool:
        """Return whether the object shares neither its patient ID nor its study with the stored instance.

        The same content is not proof enough, because blank pixels hash alike.
        """
        if self.stored.filing_hash == self.came.instance["filing_hash"]:
            return False
        study = self.stored.series.study
        original = indexing.describe(indexing.read_header(self.stored.header.data))
        is_of_study = self.came.study["uid"] in (study.uid, original.study["uid"])
        patient_ids = (study.patient.patient_id, original.patient["patient_id"])
        return not is_of_study and self.came.patient["patient_id"] not in patient_ids

    def _lock_and_reload(self) -> Instance:
        """Take the identity lock and read the instance again. Raise `Duplicate` if its file has changed meanwhile."""
        identity.lock()
        unchanged = Instance.objects.filter(pk=self.stored.pk, path=self.stored.path)
        stored = unchanged.select_related("series__study__patient").first()
        if not stored:
            raise Duplicate("Another sender has just changed this instance.")
        return stored

    def _restore(self) -> Place:
        """Make the file that came the instance's file. The instance keeps its patient, study, eye and sender."""
        stored = self._lock_and_reload()
        study = stored.series.study
        # Whoever kept the copy may have filed it elsewhere. Our rows decide.
        names_other_patient = not identity.is_patient_of(study.patient, self.came)
        names_other_study = self.came.study["uid"] not in (study.uid, study.received_uid, "")
        changes: Fields = {}
        if stored.checksum != self.came.instance["checksum"]:
            if names_other_patient or names_other_study:
                changes["is_refiled"] = True
            if names_other_patient:
                changes["changed_hands"] = True
        changes |= {field: getattr(stored, field) for field in Instance.EYE_FIELDS}
        if stored.corrected_eye is None and laterality.eye_of(self.file.dataset) != stored.eye:
            changes["corrected_eye"] = stored.eye
        changes["sender"] = stored.sender
        return self._switch_to_new_file(stored, Place.of(stored.series), Outcome.RESTORED, changes)

    def _replace(self) -> Place:
        """Replace the instance with the object that came, and return where that is filed."""
        stored = self._lock_and_reload()
        place = self._place_replacement(stored)
        Thumbnail.objects.filter(instance=stored).delete()
        changes = {"received_at": timezone.now(), "corrected_eye": None}
        return self._switch_to_new_file(stored, place, Outcome.REPLACED, changes)

    def _keep_former_file(self, stored: Instance) -> None:
        """Record the instance's present file as a `FormerFile`, unless that file is lost."""
        if not self._is_lost:
            former = {field.name: getattr(stored, field.name) for field in StoredFile._meta.fields}
            FormerFile.objects.create(instance=stored, **former)

    def _switch_to_new_file(self, stored: Instance, place: Place, outcome: Outcome, changes: Fields) -> Place:
        """Point the instance at the file that came, and rewrite its rows from that file, with `changes` on top.

        A series or study that this leaves empty is deleted.
        """
        self._keep_former_file(stored)
        Instance.objects.filter(pk=stored.pk).update(**self.came.instance | changes, series=place.series_key)
        Header.objects.filter(instance=stored).delete()
        Reference.objects.filter(instance=stored).delete()
        indexing.insert_details(stored.pk, self.came)
        Series.objects.filter(pk=stored.series_id, instances=None).delete()
        Study.objects.filter(pk=stored.series.study_id, series=None).delete()
        self._announce(stored, place, outcome)
        return place

    def _announce(self, stored: Instance, place: Place, outcome: Outcome) -> None:
        """Audit the restore or replacement, mark any recall as answered, and send the `stored` signal."""
        detail = f"{outcome.value.capitalize()} instance {stored.uid}"
        audit.record(self.actor, Action.STORED, [place.patient_key], detail)
        Recall.objects.filter(pk=stored.pk).update(is_same=True, missing_reason=None)
        sop_class_uid, syntax = Instance.objects.values_list("sop_class_uid", "syntax").get(pk=stored.pk)
        HeldKind.note(sop_class_uid, syntax)
        is_first = outcome == Outcome.REPLACED
        arrival = Arrival(stored.pk, place, self.actor, outcome, sop_class_uid, syntax, is_first, is_retrieved=False)
        signals.stored.send(Instance, arrival=arrival)

    def _place_replacement(self, stored: Instance) -> Place:
        """Find or create the study and series for a replacement, under the same patient.

        Raise `Duplicate` if it may be another patient's, or would undo a correction.
        """
        study = stored.series.study
        came = self.came
        came.study["uid"] = came.study["uid"] or study.uid
        if came.study["uid"] in (study.uid, study.received_uid):
            came.series["uid"] = came.series["uid"] or stored.series.uid
        elif not study.patient.patient_id:
            raise Duplicate("Without a patient ID, only its own study can replace it.")
        if stored.is_refiled:
            raise Duplicate("It has been reassigned here, and a replacement would undo that.")
        if stored.corrected_eye not in (None, laterality.eye_of(self.file.dataset)):
            raise Duplicate("Its eye has been corrected here, and a replacement would undo that.")
        if not identity.is_patient_of(study.patient, came):
            raise Duplicate("Another patient's object has this SOP Instance UID.")
        placement.supply_missing_uids(came, self.batch, self.uid_root)
        is_alone = not stored.series.instances.exclude(pk=stored.pk).exists()
        emptied_series_key = stored.series_id if is_alone else None
        return placement.place(came, self.uid_root, study.patient, emptied_series_key)
