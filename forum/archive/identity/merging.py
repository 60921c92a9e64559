"""Merges two patients, and parts them again when the merge is undone."""

from collections import defaultdict
from typing import Any

from django.db.models import Max, Q

from forum.access.audit import Actor
from forum.archive import identity, indexing
from forum.archive.errors import BadField, WrongState
from forum.archive.identity import corrections
from forum.archive.identity.corrections import FIELDS, IDENTIFYING
from forum.archive.indexing import Fields
from forum.archive.models import Binned, Correction, ExpectedStudy, FormerIdentity, Header, Instance, Patient, Study
from forum.archive.signals import Change
from forum.db.keys import PrimaryKey

# What a patient owns: the name of each relation, and the foreign key that points back to the patient.
_OWNED = {"studies": "patient", "expected_studies": "patient", "binned": "patient", "former_identities": "holder"}


def _owned() -> dict[str, str]:
    """Return `_OWNED`, together with the relations to notes, treatments and other entries."""
    return _OWNED | dict.fromkeys(corrections.entry_relations(), "patient")


def merge(source: Patient, target: Patient, actor: Actor) -> Patient:
    """Give `target` all that `source` owns, delete `source`, and return `target` as it is afterwards.

    The target's values win, and its empty ones are filled. A `Correction` keeps what it takes to undo the merge.
    """
    if source.pk == target.pk:
        raise BadField("source", "A patient cannot be merged into itself.")
    with corrections.locked():
        source = corrections.current(source)
        target = corrections.current(target)
        if source.patient_id and not target.patient_id:
            raise BadField("source", "The record that stays needs a patient ID. Merge the other way round.")
        moved = {name: list(getattr(source, name).values_list("pk", flat=True)) for name in _OWNED}
        for name in corrections.entry_relations():
            moved[name] = [str(pk) for pk in getattr(source, name).values_list("pk", flat=True)]
        # A study that is emptied into the bin and restored gets a new primary key, but keeps its UID.
        study_uids = [
            *source.studies.values_list("uid", flat=True),
            *source.binned.values_list("rows__study__uid", flat=True),
        ]
        change = Change(actor, renamed=corrections.instance_keys(source))
        for name, field in _owned().items():
            getattr(source, name).update(**{field: target})

        retired = [corrections.retire(source, holder=target).pk]
        source_values = corrections.values_of(source)
        target_values = corrections.values_of(target)
        Patient.objects.filter(pk=source.pk).delete()
        filled = _values_to_fill(target_values, source_values)
        merged_values = target_values | filled
        if not identity.corresponds(target, merged_values):
            retired.append(corrections.retire(target, holder=target).pk)
        Patient.objects.filter(pk=target.pk).update(**filled, **indexing.name_keys(merged_values["name"]))
        settled = corrections.settle(source.patient_id)

        before: Fields = {
            "source": source_values,
            "moved": moved,
            "retired": retired,
            "filled": filled,
            "study_uids": study_uids,
        }
        _save_correction(source, target, before, actor)
        into = corrections.described({field: target_values[field] for field in IDENTIFYING})
        detail = f"Merged {corrections.described(source_values)} into {into}"
        corrections.announce(actor, [source.pk, target.pk], detail, change, settled)
        return corrections.current(target)


def _values_to_fill(target_values: Fields, source_values: Fields) -> Fields:
    """Return the source's values for the fields that the target leaves empty."""
    filled = {}
    for field in FIELDS:
        # An issuer and other IDs belong to the ID that they came with.
        if source_values[field] and not target_values[field] and field not in ("issuer", "other_ids"):
            filled[field] = source_values[field]
    return filled


def _save_correction(source: Patient, target: Patient, before: Fields, actor: Actor) -> None:
    """Save the `Correction` of a merge. To `before` it adds both patients' conflicts, and the newest instance."""
    conflicts = {"source": _conflict_of(source), "target": _conflict_of(target)}
    Correction.objects.create(
        kind=Correction.MERGE,
        actor=actor.name,
        summary=f"Merged {source} into {target}",
        source_key=source.pk,
        target_key=target.pk,
        before=before | {"conflicts": conflicts} | Instance.objects.aggregate(last_instance=Max("pk", default=0)),
    )


def _conflict_of(patient: Patient) -> Fields:
    """Return the two flags that say whether the patient's ID is in conflict."""
    return {"conflicted": patient.conflicted, "kept_apart": patient.kept_apart}


def _recreate_source(correction: Correction, target: Patient) -> Patient:
    """Create again the record that a merge deleted. If the two share an ID, it goes to the one who had it first."""
    values = correction.before["source"]
    # The first data format did not keep the conflicts.
    conflicts = correction.before.get("conflicts", {})
    if conflicts and conflicts["target"]["conflicted"] and identity.has_id(target, values):
        Patient.objects.filter(pk=target.pk).update(**conflicts["target"])
    rivals = identity.sharing_id(values["patient_id"], values["issuer"])
    return Patient.objects.create(
        pk=correction.source_key,
        conflicted=not values["patient_id"] or any(not rival.conflicted for rival in rivals),
        kept_apart=conflicts.get("source", {}).get("kept_apart", False),
        **values,
        **indexing.name_keys(values["name"]),
    )


def part(correction: Correction) -> list[tuple[Patient, Patient, list[PrimaryKey]]]:
    """Undo a merge, as far as whole studies and orders go. Call this under the identity lock.

    Return the instances that the caller must still move, as (present holder, right patient, instances' primary keys).
    """
    before: dict[str, Any] = correction.before
    target = _target_to_part(correction)
    source = _recreate_source(correction, target)
    for name, field in _owned().items():
        # A merge that an earlier release made lists no entries.
        getattr(target, name).filter(pk__in=before["moved"].get(name, [])).update(**{field: source})
    target.studies.filter(uid__in=before["study_uids"]).update(patient=source)

    # The worklist has shown both people under these identities while they were one.
    retired_since = target.former_identities.filter(former_key=target.pk, pk__gt=max(before["retired"]))
    shown_as = [identity.values_of(target), *map(identity.values_of, retired_since)]
    target.former_identities.filter(Q(pk__in=before["retired"]) | Q(former_key=source.pk)).delete()
    emptied = {field: "" for field, value in before["filled"].items() if getattr(target, field) == value}
    Patient.objects.filter(pk=target.pk).update(**emptied, **indexing.name_keys(emptied.get("name", target.name)))
    target = corrections.current(target)

    last_instance_key = before["last_instance"]
    _return_orders(source, target, shown_as, last_instance_key)
    # Both are looked up before any study changes hands.
    sent_for_source = _instances_sent_for(source, target, last_instance_key)
    sent_for_target = _instances_sent_for(target, source, last_instance_key)
    still_to_move = []
    for holder, meant, by_study in ((target, source, sent_for_source), (source, target, sent_for_target)):
        instance_keys = _hand_over_whole_studies(by_study, meant)
        if instance_keys:
            still_to_move.append((holder, meant, instance_keys))
    return still_to_move


def _target_to_part(correction: Correction) -> Patient:
    """Return the patient who stayed in a merge. Raise `WrongState` if the merge cannot be undone at present."""
    if Patient.objects.filter(pk=correction.source_key).exists():
        raise WrongState("This has already been undone.")
    target = Patient.objects.filter(pk=correction.target_key).first()
    if not target:
        raise WrongState("That patient has since been merged into another. Undo the later merge first.")
    later = Correction.objects.filter(pk__gt=correction.pk, kind=Correction.REASSIGNMENT, undone_at=None)
    if later.filter(Q(source_key=target.pk) | Q(target_key=target.pk)).exists():
        raise WrongState("Documents of this patient have been reassigned since. Undo that first.")
    if target.binned.filter(deleted_at__gt=correction.at).exclude(deleted_by=Binned.WITHDRAWAL).exists():
        raise WrongState("Documents of this patient have been deleted since. Restore or purge them first.")
    return target


def _return_orders(source: Patient, target: Patient, shown_as: list[Fields], last_instance_key: PrimaryKey) -> None:
    """Give `source` the orders that were placed for it during the merge, and the studies of all its orders."""
    for order in target.expected_studies.exclude(ordered_for=None):
        fitting = [
            patient for patient in (source, target) if identity.fits(patient, order.ordered_for, needs_evidence=False)
        ]
        if fitting == [source]:
            ExpectedStudy.objects.filter(pk=order.pk).update(patient=source)
    ordered_uids = set(source.expected_studies.values_list("uid", flat=True))
    target.studies.filter(uid__in=ordered_uids).update(patient=source)
    # An instrument copies the name from the worklist, so an exam for these orders may carry the other person's.
    begun_before_merge = Study.objects.filter(patient__in=[source, target], series__instances__lte=last_instance_key)
    ordered_uids -= {uid for pair in begun_before_merge.values_list("uid", "received_uid") for uid in pair}
    if ordered_uids:
        limited = {"holder": source, "former_key": source.pk, "study_uids": "\\".join(sorted(ordered_uids))}
        FormerIdentity.objects.bulk_create(FormerIdentity(**limited, **values) for values in shown_as)


def _instances_sent_for(
    meant: Patient, holder: Patient, last_instance_key: PrimaryKey
) -> dict[PrimaryKey, list[PrimaryKey]]:
    """Return, by study, the instances that came for `meant` and that `holder` got only because the two were one."""
    by_study = defaultdict(list)
    since_merge = Header.objects.filter(instance__series__study__patient=holder, pk__gt=last_instance_key)
    rows = since_merge.filter(instance__changed_hands=False).values_list("pk", "instance__series__study", "data")
    for instance_key, study_key, data in rows:
        description = indexing.describe(indexing.read_header(data))
        if _owner(description, meant, holder) == meant:
            by_study[study_key].append(instance_key)
    return by_study


def _owner(description: indexing.Description, *pair: Patient) -> Patient | None:
    """Return the one of the two whom an object names, if it tells them apart."""
    stated = description.patient
    study = description.study
    ordered = identity.by_order(stated, study["uid"], study["accession_number"])
    if ordered in pair:
        return ordered
    # The strict rule goes first.
    for names_patient in (identity.is_or_was, identity.fits):
        named = [patient for patient in pair if names_patient(patient, stated, study["uid"])]
        if named:
            return named[0] if len(named) == 1 else None
    return None


def _hand_over_whole_studies(by_study: dict[PrimaryKey, list[PrimaryKey]], to: Patient) -> list[PrimaryKey]:
    """Give the patient each study that holds only these instances, and return the instances that are left.

    Those lie in a study that also holds others, or that belongs to an order.
    """
    left = []
    for study_key, instance_keys in by_study.items():
        if Instance.objects.filter(series__study=study_key).count() > len(instance_keys):
            left += instance_keys
            continue
        unless_ordered = Study.objects.filter(pk=study_key).exclude(uid__in=ExpectedStudy.objects.values("uid"))
        if not unless_ordered.update(patient=to):
            left += instance_keys
    return left
