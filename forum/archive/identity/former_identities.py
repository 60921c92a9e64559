"""Finds the former identities that the first data format stored without a limit, and the studies filed through them.

That format let every former identity lead to its record, also after an edit that made the record another person's.
"""

from collections.abc import Iterator, Sequence

from forum.access.audit import Actor
from forum.archive import identity, indexing
from forum.archive.errors import Unknown
from forum.archive.identity import corrections, traits
from forum.archive.indexing import Fields
from forum.archive.models import ExpectedStudy, FormerIdentity, Header, Patient, Study
from forum.db.keys import PrimaryKey


def doubtful_edits(formers: Sequence[Fields], present: Fields) -> Iterator[tuple[Fields, Fields, list[Fields]]]:
    """Yield each edit of one record that may have made it another person's, oldest first.

    An edit comes as the identity before it, the one after it, and the former identities that must end with it.
    """
    formers = sorted(formers, key=lambda former: former["id"])
    ended: set[PrimaryKey] = set()
    for index, before in enumerate(formers):
        patient_key = before["former_key"]
        later = [*formers[index + 1 :], present | {"former_key": present["id"]}]
        after = next((known for known in later if known["former_key"] == patient_key), None)
        # A row that has no later identity was merged, and a merge says that it is the same person.
        if not after or traits.is_same_person(before, after):
            continue
        still_apart = {known["former_key"] for known in later} - {patient_key}
        ending = [
            former
            for former in formers[: index + 1]
            if former["former_key"] not in still_apart and former["id"] not in ended
        ]
        ended.update(former["id"] for former in ending)
        yield before, after, ending


def doubtful_studies() -> Iterator[tuple[Study | ExpectedStudy, FormerIdentity]]:
    """Yield each study or order that is in a record only because of a former identity that no longer leads there."""
    holders = FormerIdentity.objects.exclude(study_uids=None).values("holder")
    for patient in Patient.objects.filter(pk__in=holders).order_by("pk").iterator():
        yield from _doubtful_studies_of(patient)


def _doubtful_studies_of(patient: Patient) -> Iterator[tuple[Study | ExpectedStudy, FormerIdentity]]:
    """Yield one patient's doubtful orders and studies, each with the former identity that it came through."""
    limited = list(patient.former_identities.exclude(study_uids=None))

    def came_through(stated: Fields, uid: str) -> FormerIdentity | None:
        """Return the limited former identity that the values name, unless they also name the patient."""
        if identity.fits(patient, stated, uid) or identity.is_or_was(patient, stated, uid):
            return None
        return next((former for former in limited if identity.corresponds(former, stated)), None)

    yielded_uids = set()
    for order in patient.expected_studies.exclude(ordered_for=None).order_by("pk"):
        former = came_through(order.ordered_for, order.uid)
        if former:
            yielded_uids.add(order.uid)
            study_or_order = patient.studies.filter(uid=order.uid).first() or order
            yield study_or_order, former
    for study in patient.studies.exclude(uid__in=yielded_uids).order_by("pk"):
        # What a person has moved here is where that person wanted it.
        headers = Header.objects.filter(instance__series__study=study, instance__is_refiled=False)
        for data in headers.values_list("data", flat=True).iterator():
            described = indexing.describe(indexing.read_header(data))
            former = came_through(described.patient, study.uid)
            if former and not identity.is_patient_of(patient, described):
                yield study, former
                break


def confirm(study_uid: str, actor: Actor) -> None:
    """Record that a person has found one of the doubtful studies to be in the right record."""
    with corrections.locked():
        named = Study.objects.filter(uid=study_uid).first() or ExpectedStudy.objects.filter(uid=study_uid).first()
        doubts = _doubtful_studies_of(named.patient) if named else ()
        former = next((former for study, former in doubts if study.uid == study_uid), None)
        if not former:
            raise Unknown("study_uid", f"Study {study_uid} is not among those to check.")
        former.study_uids = f"{former.study_uids}\\{study_uid}".lstrip("\\")
        former.save()
        corrections.announce(actor, [former.holder_id], f"Checked, and found to be this patient's: study {study_uid}")
