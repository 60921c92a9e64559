"""Merging two patients, and parting them again."""

from collections import defaultdict
from typing import Any

from django.db.models import Max, Q

from forum.access.audit import Actor
from forum.archive import identity, indexing
from forum.archive.errors import BadField, WrongState
from forum.archive.identity import corrections
from forum.archive.identity.corrections import FIELDS, IDENTIFYING
from forum.archive.indexing import Fields
from forum.archive.models import Correction, ExpectedStudy, FormerIdentity, Header, Instance, Patient, Study
from forum.archive.signals import Change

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
        # A study that is emptied into the bin and restored has a new key, but its UID.
        study_uids = [
            *source.studies.values_list("uid", flat=True),
            *source.binned.values_list("rows__study__uid", flat=True),
        ]
        change = Change(actor, renamed=corrections.instance_keys(source))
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
        settled = corrections.settle(source.patient_id)
        before: Fields = {
            "source": gone,
            "moved": moved,
            "retired": retired,
            "filled": filled,
            "study_uids": study_uids,
        }
        before["conflicts"] = {"source": _conflict_of(source), "target": _conflict_of(target)}
        Correction.objects.create(
            kind=Correction.MERGE,
            actor=actor.name,
            summary=f"Merged {source} into {target}",
            source_key=source.pk,
            target_key=target.pk,
            before=before | Instance.objects.aggregate(last_instance=Max("pk", default=0)),
        )
        into = corrections.described({field: kept[field] for field in IDENTIFYING})
        detail = f"Merged {corrections.described(gone)} into {into}"
        corrections.announce(actor, [source.pk, target.pk], detail, change, settled)
        return corrections.current(target)


def _conflict_of(patient: Patient) -> Fields:
    return {"conflicted": patient.conflicted, "kept_apart": patient.kept_apart}


def _bring_back(correction: Correction, target: Patient) -> Patient:
    """Make the merged record again. If the two share an ID, it goes back to the one who had it first."""
    # The first data format did not keep the conflicts.
    values, conflicts = correction.before["source"], correction.before.get("conflicts", {})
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


def part(correction: Correction) -> list[tuple[Patient, Patient, list[int]]]:
    """Call this under the lock. Gives the instances that must still go from one of the two to the other."""
    before: dict[str, Any] = correction.before
    if Patient.objects.filter(pk=correction.source_key).exists():
        raise WrongState("This has already been undone.")
    if not (target := Patient.objects.filter(pk=correction.target_key).first()):
        raise WrongState("That patient has since been merged into another. Undo the later merge first.")
    later = Correction.objects.filter(pk__gt=correction.pk, kind=Correction.REASSIGNMENT, undone_at=None)
    if later.filter(Q(source_key=target.pk) | Q(target_key=target.pk)).exists():
        raise WrongState("Documents of this patient have been reassigned since. Undo that first.")
    if target.binned.filter(deleted_at__gt=correction.at).exists():
        raise WrongState("Documents of this patient have been deleted since. Restore or purge them first.")
    source = _bring_back(correction, target)
    for name, field in _OWNED.items():
        getattr(target, name).filter(pk__in=before["moved"][name]).update(**{field: source})
    target.studies.filter(uid__in=before["study_uids"]).update(patient=source)
    # How the worklist has named both people while they were one.
    since = target.former_identities.filter(former_key=target.pk, pk__gt=max(before["retired"]))
    shown_as = [identity.values_of(target), *map(identity.values_of, since)]
    target.former_identities.filter(Q(pk__in=before["retired"]) | Q(former_key=source.pk)).delete()
    emptied = {field: "" for field, value in before["filled"].items() if getattr(target, field) == value}
    Patient.objects.filter(pk=target.pk).update(**emptied, **indexing.name_keys(emptied.get("name", target.name)))
    target = corrections.current(target)
    last = before["last_instance"]
    _return_orders(source, target, shown_as, last)
    arrived = [(one, other, _came_for(other, one, last)) for one, other in ((target, source), (source, target))]
    return [(one, other, keys) for one, other, by_study in arrived if (keys := _hand_over(by_study, other))]


def _return_orders(source: Patient, target: Patient, shown_as: list[Fields], last: int) -> None:
    """Give `source` the orders that were placed for it during the merge, and the studies of all its orders."""
    for order in target.expected_studies.exclude(ordered_for=None):
        fitting = [one for one in (source, target) if identity.fits(one, order.ordered_for, needs_evidence=False)]
        if fitting == [source]:
            ExpectedStudy.objects.filter(pk=order.pk).update(patient=source)
    ordered = set(source.expected_studies.values_list("uid", flat=True))
    target.studies.filter(uid__in=ordered).update(patient=source)
    # An instrument copies the name from the worklist, so an exam for these orders may carry the other person's.
    earlier = Study.objects.filter(patient__in=[source, target], series__instances__lte=last)
    ordered -= {uid for pair in earlier.values_list("uid", "received_uid") for uid in pair}
    if ordered:
        limited = {"holder": source, "former_key": source.pk, "study_uids": "\\".join(sorted(ordered))}
        FormerIdentity.objects.bulk_create(FormerIdentity(**limited, **one) for one in shown_as)


def _came_for(meant: Patient, holder: Patient, last_instance: int) -> dict[int, list[int]]:
    """Return, by study, what `holder` got only because the two were one when an instrument sent it."""
    found = defaultdict(list)
    headers = Header.objects.filter(instance__series__study__patient=holder, pk__gt=last_instance)
    for key, study, data in headers.filter(instance__changed_hands=False).values_list(
        "pk", "instance__series__study", "data"
    ):
        if _owner(indexing.describe(indexing.read_header(data)), meant, holder) == meant:
            found[study].append(key)
    return found


def _owner(description: indexing.Description, *pair: Patient) -> Patient | None:
    """Return the one of the two whom an object names, if it tells them apart."""
    stated, study = description.patient, description.study
    ordered = identity.by_order(stated, study["uid"], study["accession_number"])
    if ordered in pair:
        return ordered
    for names_patient in (identity.is_or_was, identity.fits):
        named = [patient for patient in pair if names_patient(patient, stated, study["uid"])]
        if named:
            return named[0] if len(named) == 1 else None
    return None


def _hand_over(by_study: dict[int, list[int]], to: Patient) -> list[int]:
    """Whole studies change hands. Gives the instances that lie in a study with others, or of an order."""
    rest = []
    for key, instances in by_study.items():
        study = Study.objects.filter(pk=key).exclude(uid__in=ExpectedStudy.objects.values("uid"))
        if Instance.objects.filter(series__study=key).count() > len(instances) or not study.update(patient=to):
            rest += instances
    return rest
