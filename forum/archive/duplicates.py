"""An object whose SOP Instance UID is already stored. A UID is no proof of content, so each case looks at what came."""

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
    stored: Instance
    file: DicomFile
    came: Description
    incoming: Incoming
    actor: Actor
    batch: str
    uid_root: str
    _is_lost: bool = False

    def settle(self, policy: str) -> tuple[Outcome, Place]:
        place, recall = Place.of(self.stored.series), getattr(self.stored, "recall", None)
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
            is_that_file = self.stored.checksum == self.came.instance["checksum"]
            if self._has_same_content() and (is_that_file or self._can_stand_in()):
                return Outcome.RESTORED, self.incoming.commit(self._restore)
        if policy == DuplicatePolicy.REPLACE:
            return Outcome.REPLACED, self.incoming.commit(self._replace)
        if policy == DuplicatePolicy.IDENTICAL:
            raise Duplicate("A different object has this SOP Instance UID.")
        raise Duplicate("This SOP Instance UID is already in the archive.")

    def _settle_recalled(self, only_compares: bool) -> Outcome:
        """Another archive may change the header, so only the large values of its copy are used."""
        is_needed = not self._check_our_file() and not only_compares
        with tempfile.TemporaryFile(dir=files.scratch_folder()) as scratch:
            comparison = content_comparison.compare(self.stored, self._unpacked(scratch), is_only_a_check=not is_needed)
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
        # What came is not kept as it is.
        return Outcome.ALREADY_THERE

    def _has_our_header(self) -> bool:
        ours = (bytes(self.stored.header.data), self.stored.header.bulk, self.stored.syntax)
        return (self.came.header["data"], self.came.header["bulk"], self.file.meta.syntax) == ours

    def _check_our_file(self) -> bool:
        """Return whether it is intact, and take from it the hashes that an old instance lacks."""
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

    def _unpacked(self, scratch: IO[bytes]) -> DataSet:
        """It may have been compressed there, without loss."""
        if syntaxes.is_native(self.stored.syntax) and not syntaxes.is_native(self.file.meta.syntax):
            with suppress(Undecodable):
                return decompression.decompressed(self.file.dataset, self.file.meta.syntax, scratch)
        return self.file.dataset

    def _restore_as(self, dataset: DataSet) -> None:
        stored = self.stored
        with Incoming(self.incoming.limits) as made:
            made.write(part10.header(stored.sop_class_uid, stored.uid, stored.syntax))
            for chunk in Encoder(stored.syntax).chunks(dataset):
                made.write(chunk)
            made.finish()
            fields = {"path": made.make_durable(), "size": made.size, "checksum": made.checksum}

            def write() -> None:
                self._retire(current := self._current())
                Instance.objects.filter(pk=stored.pk).update(**fields)
                self._announce(current, Place.of(current.series), Outcome.RESTORED)

            made.commit(write)
            made.kept = True

    def _has_same_content(self) -> bool:
        return all(getattr(self.stored, name) == self.came.instance[name] for name in ("content_hash", "sop_class_uid"))

    def _is_copy(self, source: Source) -> bool:
        if self.stored.checksum == self.came.instance["checksum"] and self._has_same_content():
            return True
        with part10.read(source, files.scratch_folder()) as former:
            return hashes.fingerprint(former.dataset) == hashes.fingerprint(self.file.dataset)

    def _can_stand_in(self) -> bool:
        return not content_comparison.missing_large_value(self.stored, self.file.dataset) and not self._is_a_strangers()

    def _is_a_strangers(self) -> bool:
        """Blank pixels hash alike, so a resend must also share its patient ID or its study with what was stored."""
        if self.stored.filing_hash == self.came.instance["filing_hash"]:
            return False
        study, first = self.stored.series.study, indexing.describe(indexing.read_header(self.stored.header.data))
        is_of_study = self.came.study["uid"] in (study.uid, first.study["uid"])
        patient_ids = (study.patient.patient_id, first.patient["patient_id"])
        return not is_of_study and self.came.patient["patient_id"] not in patient_ids

    def _current(self) -> Instance:
        identity.lock()
        unchanged = Instance.objects.filter(pk=self.stored.pk, path=self.stored.path)
        if not (stored := unchanged.select_related("series__study__patient").first()):
            raise Duplicate("Another sender has just changed this instance.")
        return stored

    def _restore(self) -> Place:
        stored = self._current()
        study = stored.series.study
        # Whoever kept it may have filed it elsewhere. Our rows decide.
        is_anothers = not identity.is_patient_of(study.patient, self.came)
        is_elsewhere = is_anothers or self.came.study["uid"] not in (study.uid, study.received_uid, "")
        is_that_file = stored.checksum == self.came.instance["checksum"]
        flags = (
            {}
            if is_that_file
            else {name: True for name, is_so in (("is_refiled", is_elsewhere), ("changed_hands", is_anothers)) if is_so}
        )
        eye = {field: getattr(stored, field) for field in Instance.EYE_FIELDS}
        if stored.corrected_eye is None and laterality.eye_of(self.file.dataset) != stored.eye:
            eye["corrected_eye"] = stored.eye
        return self._swap(stored, Place.of(stored.series), Outcome.RESTORED, flags | eye | {"sender": stored.sender})

    def _replace(self) -> Place:
        stored = self._current()
        place = self._place_replacement(stored)
        Thumbnail.objects.filter(instance=stored).delete()
        return self._swap(stored, place, Outcome.REPLACED, {"received_at": timezone.now(), "corrected_eye": None})

    def _retire(self, stored: Instance) -> None:
        if not self._is_lost:
            former = {field.name: getattr(stored, field.name) for field in StoredFile._meta.fields}
            FormerFile.objects.create(instance=stored, **former)

    def _swap(self, stored: Instance, place: Place, outcome: Outcome, changes: Fields) -> Place:
        self._retire(stored)
        Instance.objects.filter(pk=stored.pk).update(**self.came.instance | changes, series=place.series_key)
        Header.objects.filter(instance=stored).delete()
        Reference.objects.filter(instance=stored).delete()
        indexing.insert_details(stored.pk, self.came)
        Series.objects.filter(pk=stored.series_id, instances=None).delete()
        Study.objects.filter(pk=stored.series.study_id, series=None).delete()
        self._announce(stored, place, outcome)
        return place

    def _announce(self, stored: Instance, place: Place, outcome: Outcome) -> None:
        audit.record(
            self.actor, Action.STORED, [place.patient_key], f"{outcome.value.capitalize()} instance {stored.uid}"
        )
        Recall.objects.filter(pk=stored.pk).update(is_same=True, missing_reason=None)
        kind = Instance.objects.values_list("sop_class_uid", "syntax").get(pk=stored.pk)
        HeldKind.note(*kind)
        arrival = Arrival(stored.pk, place, self.actor, outcome, *kind, outcome == Outcome.REPLACED, is_retrieved=False)
        signals.stored.send(Instance, arrival=arrival)

    def _place_replacement(self, stored: Instance) -> Place:
        study, came = stored.series.study, self.came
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
        return placement.place(came, self.uid_root, study.patient, stored.series_id if is_alone else None)
