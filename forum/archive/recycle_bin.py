"""Deleting instances into a bin, restoring them, and purging them for good."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from django.db import models, transaction

from forum.access.audit import Actor
from forum.archive.errors import Unavailable, WrongState
from forum.archive.identity import corrections, reassignment
from forum.archive.models import (
    Binned,
    FormerFile,
    Header,
    Installation,
    Instance,
    Patient,
    Purged,
    Reference,
    StoredFile,
    Thumbnail,
)
from forum.archive.signals import Change
from forum.archive.storage import files
from forum.db.keys import PrimaryKey

_FILE_FIELDS = [field.name for field in StoredFile._meta.fields]


def delete(patient: Patient, instance_keys: Sequence[PrimaryKey], actor: Actor) -> None:
    """Move some of a patient's instances into the bin, and delete the series and studies that this leaves empty."""
    with corrections.locked():
        instances = corrections.owned(patient, instance_keys)
        for instance in instances:
            _copy_into_bin(instance, patient, actor.name)
        _delete_rows(instances)
        listed = ", ".join(instance.uid for instance in instances)
        corrections.announce(actor, [patient.pk], f"Deleted into the bin: {listed}")


def withdraw(documents: Sequence[tuple[Instance, Patient]], actor: Actor) -> None:
    """Move documents whose content has become false into the bin, each under the patient whom it names.

    They are refused if they are sent again, and only `reinstate` brings them back. Call this under the identity lock.
    """
    if not documents:
        return
    patient_keys = []
    for instance, patient in documents:
        patient_keys += [instance.series.study.patient_id, patient.pk]
        instance.changed_hands = True
        _copy_into_bin(instance, patient, Binned.WITHDRAWAL)
    _delete_rows([instance for instance, _ in documents])
    listed = ", ".join(instance.uid for instance, _ in documents)
    corrections.announce(actor, patient_keys, f"Withdrawn into the bin: {listed}")


def reinstate(documents: Sequence[tuple[Binned, Patient]], actor: Actor) -> None:
    """Put withdrawn documents back, each for the patient whom it names. Call this under the identity lock."""
    if not documents:
        return
    patient_keys = []
    moved = []
    for binned, patient in documents:
        patient_keys += [binned.patient_id, patient.pk]
        binned.patient = patient
        binned.rows["instance"]["changed_hands"] = False
        moved += _restore_one(binned)
    listed = ", ".join(binned.uid for binned, _ in documents)
    corrections.announce(actor, patient_keys, f"Reinstated: {listed}", Change(actor, moved=moved))


def _delete_rows(instances: Sequence[Instance]) -> None:
    """Delete the rows of instances that are in the bin now, and the series and studies that this leaves empty."""
    Instance.objects.filter(pk__in=[instance.pk for instance in instances]).delete()
    highest_pk = max((instance.pk for instance in instances), default=0)
    Installation.objects.filter(deleted_key__lt=highest_pk).update(deleted_key=highest_pk)
    reassignment.drop_empty({instance.series_id for instance in instances})


def _copy_into_bin(instance: Instance, patient: Patient, deleted_by: str) -> None:
    """Create the `Binned` row that holds all that is needed to restore an instance."""
    rows = reassignment.home_of(instance.series) | {
        "instance": reassignment.snapshot(instance),
        "references": [reassignment.snapshot(reference) for reference in instance.references.all()],
        "bulk": instance.header.bulk,
    }
    Binned.objects.create(
        patient=patient,
        instance_key=instance.pk,
        uid=instance.uid,
        changed_hands=instance.changed_hands or instance.corrected_eye is not None,
        label=instance.label,
        rows=rows,
        header=instance.header.data,
        thumbnail=Thumbnail.objects.filter(pk=instance.pk).values_list("data", flat=True).first(),
        deleted_by=deleted_by,
        **{field: getattr(instance, field) for field in _FILE_FIELDS},
    )


def restore(keys: Sequence[PrimaryKey], actor: Actor) -> int:
    """Put instances back from the bin, and return how many. `keys` are the primary keys of `Binned` rows."""
    with corrections.locked():
        entries = list(Binned.objects.filter(pk__in=keys).select_related("patient"))
        moved = []
        for binned in entries:
            if binned.is_withdrawn:
                raise WrongState(
                    "A withdrawn report cannot be restored, because it shows the wrong patient or eye. "
                    "Write a new one, or undo the correction that withdrew it."
                )
            moved += _restore_one(binned)
        _announce(entries, actor, "Restored from the bin", moved)
    return len(entries)


def _restore_one(binned: Binned) -> list[PrimaryKey]:
    """Make an instance's rows again. Return its primary key in a list if its study or series now has another UID."""
    fields = binned.rows["instance"] | {field: getattr(binned, field) for field in _FILE_FIELDS}
    if Instance.objects.filter(uid=fields["uid"]).exists():
        raise WrongState("One of these has been sent again since. Delete that copy first.")
    series, is_as_before = reassignment.rebuilt(binned.rows, binned.patient)
    fields |= {"series_id": series.pk, "is_refiled": fields["is_refiled"] or not is_as_before}
    instance = Instance.objects.create(**fields)
    Header.objects.create(instance=instance, data=binned.header, bulk=binned.rows["bulk"])
    Reference.objects.bulk_create(Reference(**reference) for reference in binned.rows["references"])
    if binned.thumbnail is not None:
        Thumbnail.objects.create(instance=instance, data=binned.thumbnail)
    binned.delete()
    return [] if is_as_before else [instance.pk]


def purge(keys: Sequence[PrimaryKey], actor: Actor) -> int:
    """Delete instances in the bin for good, with their files, and return how many. `keys` name `Binned` rows."""
    with corrections.locked():
        entries = list(Binned.objects.filter(pk__in=keys))
        instance_keys = [binned.instance_key for binned in entries]
        former = FormerFile.objects.filter(instance__in=instance_keys)
        paths = [*(binned.path for binned in entries), *former.values_list("path", flat=True)]
        # Delete the rows, in any app, that were kept in case the instance was restored.
        for relation in Instance._meta.related_objects:
            if relation.on_delete is models.DO_NOTHING:
                relation.field.model._default_manager.filter(instance__in=instance_keys).delete()
        Purged.objects.bulk_create(Purged(uid=binned.uid, changed_hands=binned.changed_hands) for binned in entries)
        Binned.objects.filter(pk__in=keys).delete()
        _announce(entries, actor, "Purged")
        for path in filter(None, paths):
            transaction.on_commit(partial(_remove, path))
    return len(entries)


def _remove(path: str) -> None:
    """Delete a purged file if the store allows it. `forum verify` finds any that is left."""
    with suppress(Unavailable):
        files.remove(path)


def deleted_among(uids: Sequence[str]) -> set[str]:
    """Return those of the SOP Instance UIDs that are in the bin or have been purged."""
    in_bin = Binned.objects.filter(uid__in=uids).values_list("uid", flat=True)
    purged = Purged.objects.filter(uid__in=uids).values_list("uid", flat=True)
    return {*in_bin, *purged}


def _announce(entries: list[Binned], actor: Actor, action: str, moved: Sequence[PrimaryKey] = ()) -> None:
    """Audit an action on the bin and send the `corrected` signal, once for each patient concerned."""
    for patient_key in {binned.patient_id for binned in entries}:
        listed = ", ".join(binned.uid for binned in entries if binned.patient_id == patient_key)
        corrections.announce(actor, [patient_key], f"{action}: {listed}", Change(actor, moved=moved))
