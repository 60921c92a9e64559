"""Merging two patients, and parting them again."""

from typing import Any

from django.db.models import Max

from forum.access.audit import Actor
from forum.archive import corrections, identity, indexing
from forum.archive.corrections import FIELDS, IDENTIFYING
from forum.archive.errors import BadField, WrongState
from forum.archive.models import Correction, FormerIdentity, Header, Patient, Study

# What a patient owns, and the field that says so.
_OWNED = {"studies": "patient", "expected_studies": "patient", "binned": "patient", "former_identities": "holder"}


def merge(source: Patient, target: Patient, actor: Actor) -> Patient:
    """All that was `source`'s becomes `target`'s. The target's values win, and its empty ones are filled."""
    if source.pk == target.pk:
        raise BadField("source", "A patient cannot be merged into itself.")
    with corrections.locked():
        source, target = corrections.current(source), corrections.current(target)
        if source.patient_id and not target.patient_id:
            raise BadField("source", "The record that stays needs a patient ID. Merge the other way round.")
        moved = {name: list(getattr(source, name).values_list("pk", flat=True)) for name in _OWNED}
        for name, field in _OWNED.items():
            getattr(source, name).update(**{field: target})
        retired = [corrections.retire(source, holder=target).pk]
        gone, kept = corrections.values_of(source), corrections.values_of(target)
        Patient.objects.filter(pk=source.pk).delete()
        # An issuer and other IDs belong to the ID that they came with.
        filled = {f: gone[f] for f in FIELDS if gone[f] and not kept[f] and f not in ("issuer", "other_ids")}
        if not identity.corresponds(target, kept | filled):
            retired.append(corrections.retire(target, holder=target).pk)
        Patient.objects.filter(pk=target.pk).update(**filled, **indexing.name_keys((kept | filled)["name"]))
        corrections.settle(source.patient_id)
        before = {"source": gone, "moved": moved, "retired": retired, "filled": filled}
        Correction.objects.create(
            kind=Correction.MERGE,
            actor=actor.name,
            summary=f"Merged {source} into {target}",
            source_key=source.pk,
            target_key=target.pk,
            before=before | Study.objects.aggregate(last_study=Max("pk")),
        )
        into = corrections.described({field: kept[field] for field in IDENTIFYING})
        corrections.announce(actor, [source.pk, target.pk], f"Merged {corrections.described(gone)} into {into}")
        return corrections.current(target)


def part(correction: Correction) -> None:
    """Call this under the lock."""
    before: dict[str, Any] = correction.before
    if not (target := Patient.objects.filter(pk=correction.target_key).first()):
        raise WrongState("That patient has since been merged into another. Undo the later merge first.")
    values = before["source"]
    conflicted = not values["patient_id"] or bool(identity.sharing_id(values["patient_id"], values["issuer"]))
    derived = indexing.name_keys(values["name"])
    source = Patient.objects.create(pk=correction.source_key, conflicted=conflicted, **values, **derived)
    for name, field in _OWNED.items():
        getattr(target, name).filter(pk__in=before["moved"][name]).update(**{field: source})
    target.studies.filter(uid__in=source.expected_studies.values("uid")).update(patient=source)
    FormerIdentity.objects.filter(pk__in=before["retired"]).delete()
    emptied = {field: "" for field, value in before["filled"].items() if getattr(target, field) == value}
    Patient.objects.filter(pk=target.pk).update(**emptied, **indexing.name_keys(emptied.get("name", target.name)))
    target = corrections.current(target)
    for study in target.studies.filter(pk__gt=before["last_study"] or 0):
        if _came_for(study, source, target):
            Study.objects.filter(pk=study.pk).update(patient=source)


def _came_for(study: Study, source: Patient, target: Patient) -> bool:
    """Whether the study reached `target` only because an instrument still sent under the retired identity."""
    header = Header.objects.filter(instance__series__study=study, instance__is_refiled=False).first()
    stated = indexing.describe(indexing.read_header(header.data)).patient if header else None
    return bool(stated and identity.is_or_was(source, stated) and not identity.is_or_was(target, stated))
