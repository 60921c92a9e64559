"""The part of a journal replay that brings one instance's rows to the state in which the journal has it.

A *filing* is an item of an entry's "filed", with its home filled in. It holds the instance's values ("instance"), its
former files ("earlier"), its patient ("owner"), its series and study ("home"), its notes and marks ("written"),
"is_binned" and "is_withdrawn".
"""

from collections.abc import Iterable

from forum.access.audit import Actor
from forum.archive import indexing, outgoing, recycle_bin, signals
from forum.archive.errors import FileWithheld, StoreAway, Unavailable
from forum.archive.identity import reassignment
from forum.archive.indexing import Fields
from forum.archive.models import (
    Binned,
    ExpectedStudy,
    FormerFile,
    Header,
    HeldKind,
    Instance,
    Patient,
    Reference,
    Series,
    SeriesRequest,
    StoredFile,
    Study,
    Thumbnail,
)
from forum.archive.signals import Arrival, Change, Outcome
from forum.archive.storage import files, stores
from forum.archive.storage.stores import OBJECTS
from forum.db.keys import PrimaryKey
from forum.imaging import builder, part10
from forum.imaging.errors import Unreadable
from forum.maintenance import clinical_entries


def place(filing: Fields, actor: Actor) -> None:
    """Create or update an instance's rows, so that it is in the series, or in the bin, where its filing has it."""
    values = filing["instance"]
    # An object that was deleted and sent again is two instances with one UID.
    in_the_way = list(Instance.objects.filter(uid=values["uid"]).exclude(pk=values["id"]).values_list("pk", flat=True))
    move_to_bin(in_the_way, actor)
    _restore_from_bin([values["id"]], actor)
    series = _save_series(filing)
    known = Instance.objects.filter(uid=values["uid"]).first()
    former_files = list(filing["earlier"])
    if known and _is_same_object(known, filing):
        flags = {name: values.get(name) for name in ("is_refiled", "changed_hands", *Instance.EYE_FIELDS)}
        Instance.objects.filter(pk=known.pk).update(series=series, **flags)
        instance = known
        if known.path != values["path"]:
            former_files += _follow_file(known, values, actor)
    elif known:
        instance = Instance(**values | {"id": known.pk, "series_id": series.pk})
        former_files.append(reassignment.snapshot(known))
        _save_and_index(instance, Outcome.REPLACED, actor)
    else:
        instance = Instance(**values | {"id": None, "series_id": series.pk})
        _save_and_index(instance, Outcome.RESTORED, actor)
    _save_former_files(instance, former_files)
    clinical_entries.replay_on_document(filing.get("written", []), instance)
    if known:
        reassignment.drop_empty([known.series_id])
        if known.corrected_eye != values.get("corrected_eye"):
            change = Change(actor, with_new_eye=[known.pk], is_rebuild=True)
            signals.corrected.send(Patient, patient_keys=[], change=change)
    if filing["is_binned"]:
        move_to_bin([instance.pk], actor)
        if filing.get("is_withdrawn"):
            Binned.objects.filter(instance_key=instance.pk).update(deleted_by=Binned.WITHDRAWAL)
        _restore_from_bin(in_the_way, actor)


def move_to_bin(instance_keys: Iterable[PrimaryKey], actor: Actor) -> None:
    """Move each of these instances to the bin, under the patient that has it at present."""
    for instance_key in instance_keys:
        recycle_bin.delete(Patient.objects.get(studies__series__instances=instance_key), [instance_key], actor)


def _restore_from_bin(instance_keys: Iterable[PrimaryKey], actor: Actor) -> None:
    """Restore those of these instances that are in the bin."""
    binned_keys = list(Binned.objects.filter(instance_key__in=instance_keys).values_list("pk", flat=True))
    if binned_keys:
        # The journal says anew which are withdrawn.
        Binned.objects.filter(pk__in=binned_keys).update(deleted_by=actor.name)
        recycle_bin.restore(binned_keys, actor)


def file_exists(path: str) -> bool:
    """Return whether the store has a file at this path below `objects/`. An empty path names none."""
    return bool(path) and stores.holds(stores.current(), OBJECTS + path)


def _save_series(filing: Fields) -> Series:
    """Create or update the study and the series of a filing, under its patient, and return the series."""
    home = filing["home"]
    if filing["is_binned"]:
        # Its study may be someone else's by now.
        series, _ = reassignment.rebuilt(home, Patient.objects.get(pk=filing["owner"]))
        return series
    study_values = _without_pk(home["study"]) | {"patient_id": filing["owner"]}
    study, _ = Study.objects.update_or_create(uid=study_values["uid"], defaults=study_values)
    ExpectedStudy.objects.filter(uid=study.uid).update(patient=filing["owner"])
    series_values = _without_pk(home["series"]) | {"study_id": study.pk}
    series, is_new = Series.objects.update_or_create(uid=series_values["uid"], defaults=series_values)
    if is_new:
        SeriesRequest.objects.bulk_create(
            SeriesRequest(**request | {"series_id": series.pk}) for request in home["requests"]
        )
    return series


def _without_pk(values: Fields) -> Fields:
    return {name: value for name, value in values.items() if name != "id"}


def _is_same_object(known: Instance, filing: Fields) -> bool:
    """Return whether the index's row and the journal's filing are of the same object, so that the header can stay.

    Their checksums may differ, because a file that was fetched back may be encoded anew. If that file has been
    offloaded again, the index's header still fits it.
    """
    values = filing["instance"]
    if known.checksum == values["checksum"]:
        return True
    was_replaced = known.path and known.path in (file["path"] for file in filing["earlier"])
    compared = ["content_hash", "filing_hash", "syntax"]
    if values.get("corrected_eye") is None and known.corrected_eye is None:
        compared += Instance.EYE_FIELDS
    is_alike = all(getattr(known, name) == values.get(name) for name in compared)
    is_offloaded = not values["path"]
    return is_alike and is_offloaded and not was_replaced


def _follow_file(known: Instance, values: Fields, actor: Actor) -> list[Fields]:
    """Update the path of an instance whose file has been offloaded or restored since this index was made.

    Return the values of the file that this replaces, as a list of one or none.
    """
    row = Instance.objects.filter(pk=known.pk)
    former_file = reassignment.snapshot(known)
    if known.bulk_hashes is None:
        row.update(bulk_hashes=values.get("bulk_hashes"))
    if file_exists(values["path"]):
        known.path = values["path"]
        row.update(path=known.path)
        _send_stored_signal(row.get(), Outcome.RESTORED, actor)
        return [former_file]
    if not values["path"] and not file_exists(known.path):
        row.update(path="")
    return []


def _save_and_index(instance: Instance, outcome: Outcome, actor: Actor) -> None:
    """Save an instance, and make its header and references anew from its file.

    One whose file is away or damaged gets a stub for a header. So it keeps its place, for when a copy comes.
    """
    description = None
    try:
        with files.open_intact(instance) as source, part10.read(source, files.scratch_folder()) as file:
            description = indexing.describe(file.dataset)
        instance.received_at = files.begun_at(instance.path) or instance.received_at
    except StoreAway:
        raise
    except FileWithheld:
        pass  # It is there, and can be read once it is out of cold storage.
    except (Unavailable, Unreadable):
        instance.path = ""
    instance.save()
    for model in (Header, Reference, Thumbnail):
        model.objects.filter(instance=instance).delete()
    if description:
        indexing.insert_details(instance.pk, description)
    else:
        stub = builder.dataset({**outgoing.filing_of_series(instance.series), "SpecificCharacterSet": "ISO_IR 192"})
        Header.objects.create(instance=instance, data=indexing.packed_header(stub), bulk="")
    HeldKind.note(instance.sop_class_uid, instance.syntax)
    if description:
        _send_stored_signal(instance, outcome, actor)


def _save_former_files(instance: Instance, former_files: list[Fields]) -> None:
    """Give a `FormerFile` row to each of these files that is still in the store, unless it is the present one."""
    for file in former_files:
        if file["path"] != instance.path and file_exists(file["path"]):
            columns = {column.name: file[column.name] for column in StoredFile._meta.fields if column.name in file}
            FormerFile.objects.get_or_create(instance=instance, path=file["path"], defaults=columns)


def _send_stored_signal(instance: Instance, outcome: Outcome, actor: Actor) -> None:
    signals.stored.send(Instance, arrival=Arrival.without_sender(instance, actor, outcome))
