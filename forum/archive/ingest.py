"""Stores a DICOM object. This is the one way into the archive, whichever door the object comes through.

When `Intake.store` returns, the file and its folder are synced and the rows are committed, and the door may
acknowledge the object. When it raises, nothing of the object is in the index, except perhaps after
`CommitUncertain`.
"""

import secrets
import time
from contextlib import ExitStack
from dataclasses import dataclass, field

from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action
from forum.archive import identity, indexing, prepared_sql, signals
from forum.archive.duplicates import Resend
from forum.archive.errors import (
    Duplicate,
    InvalidValue,
    MissingUid,
    NotAnInstance,
    NotLive,
    OutOfSpace,
    StoreAway,
    UnsupportedClass,
    WrongState,
    WrongStudy,
)
from forum.archive.identity import placement
from forum.archive.indexing import Description
from forum.archive.models import HeldKind, Instance, StorageSettings
from forum.archive.signals import Arrival, Outcome
from forum.archive.storage import files, live_index, positions
from forum.archive.storage.files import Incoming
from forum.archive.storage.positions import Position
from forum.db.keys import PrimaryKey
from forum.imaging import hashes, large_values, part10, syntax_detection, tags, uids
from forum.imaging.dataset import ascii_text
from forum.imaging.errors import Unreadable
from forum.imaging.part10 import DicomFile
from forum.nodes.models import DuplicatePolicy

# How often to check that the index is the live one. An association may stay open while the database is replaced.
SECONDS_BETWEEN_CHECKS = 1

_SCHEDULED_STEPS = tags.named("ScheduledProcedureStepSequence")
# The class that DCMTK's tools give the file of a data set that has none, such as a worklist entry or a query.
_NO_CLASS = "1.2.276.0.7230010.3.1.0.1"
_WORKLIST_CLASS = "1.2.840.10008.5.1.4.31"


@dataclass(frozen=True, slots=True)
class Receipt:
    """What `Intake.store` did with an object, and where the object is filed."""

    outcome: Outcome
    sop_instance_uid: str
    sop_class_uid: str
    # Where it is filed, which may differ from what its header says.
    study_uid: str
    series_uid: str
    patient_key: PrimaryKey
    # What its header says: the patient's values by field name, and `study_uid` and `series_uid`.
    stated: dict[str, str] = field(default_factory=dict, compare=False)


def _require_an_instance(file: DicomFile) -> None:
    """Raise `NotAnInstance` for a worklist entry or a query that has been saved as a DICOM file.

    Storing one would only make up a patient and a study.
    """
    dataset = file.dataset
    if hashes.content_tag(dataset):
        return
    sop_class = ascii_text(dataset, tags.SOP_CLASS_UID) or file.meta.sop_class_uid
    # An instrument may copy the steps into its result, which then has a series and a class of its own.
    is_a_result = all(ascii_text(dataset, tag) for tag in (tags.SERIES_INSTANCE_UID, tags.SOP_CLASS_UID))
    if sop_class == _WORKLIST_CLASS or (_SCHEDULED_STEPS in dataset and not is_a_result):
        raise NotAnInstance("It is a worklist entry, not the result of an exam.")
    has_class = sop_class != _NO_CLASS and uids.is_storage_class(sop_class)
    if tags.QUERY_RETRIEVE_LEVEL in dataset and (file.meta.sop_class_uid == _NO_CLASS or not has_class):
        raise NotAnInstance("It is a query or its answer, not the result of an exam.")
    if sop_class == _NO_CLASS:
        raise NotAnInstance("It has no SOP class and no content, like a worklist entry or a query.")


class Intake:
    """Stores the objects that one sender brings together, such as those of one association or one import.

    `duplicates` is the `DuplicatePolicy` for a SOP Instance UID that is already stored.
    """

    def __init__(self, actor: Actor, duplicates: str, invent_instance_uids: bool = False) -> None:
        self.actor = actor
        self._series_seen: set[PrimaryKey] = set()
        self._kinds_seen: set[tuple[str, str]] = set()
        self._duplicates = duplicates
        self._invent_instance_uids = invent_instance_uids
        self._settings = StorageSettings.load()
        # An import that is run again, with more files, must find the studies that it made.
        self._batch = "import" if invent_instance_uids else secrets.token_hex(16)
        self._placer = placement.Placer(self._settings.uid_root)
        self._lineage = ""
        self._check_due_at = 0.0

    def receive(self) -> Incoming:
        """Return a new, empty file. The caller writes a DICOM file into it, passes it to `store`, and closes it."""
        return Incoming(self._settings)

    def store(
        self, incoming: Incoming, only_study: str = "", owner_key: PrimaryKey | None = None, is_retrieved: bool = False
    ) -> Receipt:
        """Check a received file, make it durable and index it. Raise `Refused` or `Unreadable` if it is not taken.

        With `only_study`, an object with any other Study Instance UID is refused. With an `owner_key`, a person has
        chosen the patient, and the header does not decide. `is_retrieved` says that we asked another archive for it.
        """
        self._require_live_index()
        with files.full_disk_refused(), ExitStack() as stack:
            source = incoming.finish()

            def check() -> tuple[DicomFile, Description]:
                file = stack.enter_context(part10.read(source, files.scratch_folder()))
                description = self._describe(file, incoming)
                if only_study and description.study["uid"] != only_study:
                    raise WrongStudy("It belongs to another study than the one named.")
                return file, description

            (file, description), path = incoming.checked_and_durable(check)
            description.instance["path"] = path
            # Noted before filing, which replaces missing or unusable UIDs in the description.
            stated_uids = {"study_uid": description.study["uid"], "series_uid": description.series["uid"]}
            stated = description.patient | stated_uids
            result = incoming.commit(lambda: self._insert_rows(description, owner_key, is_retrieved))
            if isinstance(result, Instance):
                # What we ask for again, such as the rest of a study, must not fail for the part that we have.
                policy = DuplicatePolicy.IDENTICAL if is_retrieved else self._duplicates
                resend = Resend(result, file, description, incoming, self.actor, self._batch, self._settings.uid_root)
                outcome, place = resend.settle(policy)
            else:
                outcome = Outcome.STORED
                place = result.place
                # Noted only now, because a transaction may be rolled back and tried again.
                self._series_seen.add(place.series_key)
                self._kinds_seen.add((result.sop_class_uid, result.syntax))
                if self._lineage:
                    positions.advance_soon(Position(self._lineage, instance_key=result.instance_key))
        incoming.kept = outcome != Outcome.ALREADY_THERE
        return Receipt(
            outcome,
            description.instance["uid"],
            description.instance["sop_class_uid"],
            place.study_uid,
            place.series_uid,
            place.patient_key,
            stated,
        )

    def _require_live_index(self) -> None:
        """Raise `OutOfSpace` unless the database is the live index. A passed check holds for a short time."""
        if time.monotonic() < self._check_due_at:
            return
        try:
            self._lineage = live_index.require_for_storing()
        except (NotLive, StoreAway) as error:
            raise OutOfSpace(str(error)) from None
        self._check_due_at = time.monotonic() + SECONDS_BETWEEN_CHECKS

    def _describe(self, file: DicomFile, incoming: Incoming) -> Description:
        """Return the column values for an object's rows. Raise `Refused` or `Unreadable` if it is unfit to store."""
        if not incoming.is_already_stored:
            _require_an_instance(file)
            if syntax_detection.is_unknown(file.dataset, file.meta.syntax):
                raise Unreadable("Its pixels are compressed, and its transfer syntax is not.")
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
            # The UID is derived from the content, so that the same file imported again is recognised.
            instance["uid"] = uids.derive(self._settings.uid_root, hashes.fingerprint(file.dataset))
        if not uids.is_usable(instance["uid"]):
            raise InvalidValue("Its SOP Instance UID is not a UID.")
        if not file.is_sound:
            # No rows match an empty hash, so the file is encoded anew when it is sent.
            instance["filing_hash"] = ""
        instance |= {
            "size": incoming.size,
            "checksum": incoming.checksum,
            "content_hash": hashes.content_hash(file.dataset),
            "bulk_hashes": large_values.digests(file.dataset, large_values.listed(description.header["bulk"])),
            "syntax": file.meta.syntax,
            "sender": self.actor.name,
        }
        return description

    def _insert_rows(
        self, description: Description, owner_key: PrimaryKey | None, is_retrieved: bool
    ) -> Instance | Arrival:
        """File a new object under its patient, insert its rows, send the `stored` signal, and return the `Arrival`.

        If an instance already has this UID, write nothing and return that instance.
        """
        identity.lock()
        uid = description.instance["uid"]
        use = prepared_sql.use_of_instance_uid(uid)
        if use.is_stored:
            return Instance.objects.select_related("series__study__patient", "header", "recall").get(uid=uid)
        if use.was_corrected_and_deleted:
            raise Duplicate("Its patient or eye was corrected here, and it was then deleted.")

        placement.supply_missing_uids(description, self._batch, self._settings.uid_root)
        if owner_key is None:
            place = self._placer.place(description)
        else:
            owners = identity.with_key(owner_key)
            if not owners:
                raise WrongState("This patient has just been merged into another.")
            place = placement.place(description, self._settings.uid_root, owners[0])
        instance_key = prepared_sql.insert_instance(description.instance, place.series_key)
        indexing.insert_details(instance_key, description)

        is_first = place.series_key not in self._series_seen
        if is_first:
            audit.record(self.actor, Action.STORED, [place.patient_key], f"Study {place.study_uid}")
        class_and_syntax = (description.instance["sop_class_uid"], description.instance["syntax"])
        if class_and_syntax not in self._kinds_seen:
            HeldKind.note(*class_and_syntax)
        arrival = Arrival(
            instance_key, place, self.actor, Outcome.STORED, *class_and_syntax, is_first, is_retrieved, use.was_deleted
        )
        signals.stored.send(Instance, arrival=arrival)
        return arrival
