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

_OF_FILE = [field.name for field in StoredFile._meta.fields]


def delete(patient: Patient, instance_keys: Sequence[int], actor: Actor) -> None:
    with corrections.locked():
        instances = corrections.owned(patient, instance_keys)
        for instance in instances:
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
                deleted_by=actor.name,
                **{field: getattr(instance, field) for field in _OF_FILE},
            )
        Instance.objects.filter(pk__in=instance_keys).delete()
        newest = max((instance.pk for instance in instances), default=0)
        Installation.objects.filter(deleted_key__lt=newest).update(deleted_key=newest)
        reassignment.drop_empty({instance.series_id for instance in instances})
        corrections.announce(actor, [patient.pk], f"Deleted into the bin: {', '.join(one.uid for one in instances)}")


def restore(keys: Sequence[int], actor: Actor) -> int:
    with corrections.locked():
        found = list(Binned.objects.filter(pk__in=keys).select_related("patient"))
        moved = []
        for binned in found:
            fields = binned.rows["instance"] | {field: getattr(binned, field) for field in _OF_FILE}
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
            if not is_as_before:
                moved.append(instance.pk)
        _announce(found, actor, "Restored from the bin", moved)
    return len(found)


def purge(keys: Sequence[int], actor: Actor) -> int:
    with corrections.locked():
        found = list(Binned.objects.filter(pk__in=keys))
        instance_keys = [binned.instance_key for binned in found]
        former = FormerFile.objects.filter(instance__in=instance_keys)
        paths = [*(binned.path for binned in found), *former.values_list("path", flat=True)]
        # Rows of any app that were left waiting for a restore.
        for relation in Instance._meta.related_objects:
            if relation.on_delete is models.DO_NOTHING:
                relation.field.model._default_manager.filter(instance__in=instance_keys).delete()
        Purged.objects.bulk_create(Purged(uid=binned.uid, changed_hands=binned.changed_hands) for binned in found)
        Binned.objects.filter(pk__in=keys).delete()
        _announce(found, actor, "Purged")
        for path in filter(None, paths):
            transaction.on_commit(partial(_remove, path))
    return len(found)


def _remove(path: str) -> None:
    # `forum verify` finds what is left.
    with suppress(Unavailable):
        files.remove(path)


def deleted_among(uids: Sequence[str]) -> set[str]:
    return {
        uid for model in (Binned, Purged) for uid in model.objects.filter(uid__in=uids).values_list("uid", flat=True)
    }


def _announce(found: list[Binned], actor: Actor, what: str, moved: Sequence[int] = ()) -> None:
    for key in {binned.patient_id for binned in found}:
        listed = ", ".join(binned.uid for binned in found if binned.patient_id == key)
        corrections.announce(actor, [key], f"{what}: {listed}", Change(actor, moved=moved))
