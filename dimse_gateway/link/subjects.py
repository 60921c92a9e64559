"""Whom a station's files can be sent for: worklist entries, patients, and those that it has sent for lately."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.utils import timezone

from dimse_gateway import sop_classes
from dimse_gateway.link import providers
from dimse_gateway.link.models import Station
from dimse_gateway.requestor import CallFailed
from dimse_gateway.scu import Found
from forum.archive.attributes import STORED, Level
from forum.archive.identity import traits
from forum.imaging import charsets, names, tags, uids
from forum.imaging.charsets import Charset
from forum.imaging.dataset import DataSet, items

# Attributes by keyword, with a list for a sequence. One from a worklist has a Study Instance UID.
Subject = dict[str, Any]

STEP = "ScheduledProcedureStepSequence"
LAST_PATIENTS = 20
LAST_DAYS = 7
# The most results of a query that no operator reads.
MAX_RECORDS = 5000


def _keys(keywords: str) -> Subject:
    return dict.fromkeys(keywords.split(), "")


PATIENT = {attribute.keyword: "" for attribute in STORED[Level.PATIENT]}
_IDENTITY = _keys("PatientID IssuerOfPatientID PatientName PatientBirthDate PatientSex")
_CODE = [_keys("CodeValue CodingSchemeDesignator CodingSchemeVersion CodeMeaning")]
_STEP = {"ScheduledProtocolCodeSequence": _CODE} | _keys(
    """ScheduledStationAETitle ScheduledProcedureStepStartDate ScheduledProcedureStepStartTime Modality
    ScheduledPerformingPhysicianName ScheduledProcedureStepDescription ScheduledProcedureStepID
    ScheduledProcedureStepStatus CommentsOnTheScheduledProcedureStep"""
)
_ENTRY = {
    **PATIENT,
    **_keys("RequestedProcedureID RequestedProcedureDescription RequestedProcedureComments AccessionNumber"),
    **_keys("StudyInstanceUID StudyDate StudyTime RequestingPhysician ReferringPhysicianName"),
    "RequestedProcedureCodeSequence": _CODE,
    "ReferencedStudySequence": [_keys("ReferencedSOPClassUID ReferencedSOPInstanceUID")],
}


@dataclass(frozen=True)
class Results:
    subjects: list[Subject]
    is_cut: bool = False
    # Entries that lack what a worklist must give.
    ignored: int = 0


def _read(keys: Subject, dataset: DataSet, inherited: Charset | None = None) -> Subject:
    charset, found = charsets.of(dataset, inherited), dict[str, Any]()
    for keyword, key in keys.items():
        if isinstance(key, list):
            listed = (_read(key[0], item, charset) for item in items(dataset, tags.named(keyword)))
            found[keyword] = [item for item in listed if any(item.values())]
        else:
            found[keyword] = charsets.text(dataset, tags.named(keyword), charset)
    return found


def _ask(station: Station, role: str, sop_class: str, queries: list[Subject], limit: int) -> Results:
    with providers.associated(station, role, [(sop_class, providers.LITTLE)]) as calls:
        if not (call := next(iter(calls.values()), None)):
            raise CallFailed(f"The {role} provider does not accept {uids.name(sop_class)}.")
        answers: list[Found] = [call.find(keys, limit) for keys in queries]
        if failure := max(answer.failure for answer in answers):
            raise CallFailed(f"{call.node} ended the query with status {failure:04X}.")
    found = {repr(one): one for answer in answers for one in (_read(queries[0], match) for match in answer.matches)}
    return Results(list(found.values())[:limit], len(found) > limit or any(answer.is_cut for answer in answers))


def _is_complete(entry: Subject) -> bool:
    step = (entry[STEP] or [{}])[0]
    codes = [*entry["RequestedProcedureCodeSequence"], *step.get("ScheduledProtocolCodeSequence", ())]
    needed = [entry[name] for name in ("PatientName", "PatientID", "RequestedProcedureID", "StudyInstanceUID")]
    needed += [step.get(f"ScheduledProcedureStep{name}") for name in ("ID", "StartDate")]
    needed += [code[name] for code in codes for name in ("CodeValue", "CodingSchemeDesignator")]
    return all(needed) and all(all(study.values()) for study in entry["ReferencedStudySequence"])


def todays(station: Station, of_all_stations: bool = False) -> Results:
    title, day = "" if of_all_stations else station.ae_title, f"{timezone.localdate():%Y%m%d}"
    keys = _ENTRY | {STEP: [_STEP | {"ScheduledStationAETitle": title, "ScheduledProcedureStepStartDate": day}]}
    limit = MAX_RECORDS if of_all_stations else station.max_responses
    found = _ask(station, "worklist", sop_classes.WORKLIST, [keys], limit)
    entries = sorted(
        filter(_is_complete, found.subjects), key=lambda one: one[STEP][0]["ScheduledProcedureStepStartTime"]
    )
    return Results(entries, found.is_cut, len(found.subjects) - len(entries))


def find(station: Station, text: str) -> Results:
    """As a name, with a wildcard added, and as an ID, without one."""
    name = "^".join(part.strip() for part in text.partition("=")[0].replace(",", "^").split("^"))
    wanted = [{"PatientName": name.rstrip("*") + "*"}] * bool(name) + [{"PatientID": text}]
    queries = [PATIENT | {"QueryRetrieveLevel": "PATIENT"} | keys for keys in wanted]
    return _ask(station, "storage", sop_classes.PATIENT_ROOT_FIND, queries, station.max_responses)


def is_same_person(one: Subject, other: Subject) -> bool:
    """Return whether the two have one ID, and no trait is different."""
    first, second = (
        {attribute.field: subject.get(attribute.keyword, "") for attribute in STORED[Level.PATIENT]}
        for subject in (one, other)
    )
    has_two_issuers = len({first["issuer"], second["issuer"]} - {""}) == 2
    has_one_id = first["patient_id"] == second["patient_id"] and not has_two_issuers
    return has_one_id and traits.compare(first, second).is_confirmed


def remote_records(station: Station, patient_ids: list[str]) -> Results:
    """Return everyone who has one of these IDs at a provider other than this archive."""
    # A query would read a star or a backslash as more than one character. No ID is longer than 64.
    wanted = [_IDENTITY | {"PatientID": re.sub(r"[*\\]", "?", one)} for one in patient_ids if len(one) <= 64]
    answers = []
    if wanted and station.storage_id:
        # Patient Root hides a conflicted record, or folds it into its namesake's. Its studies still name it.
        for sop_class, level in ((sop_classes.PATIENT_ROOT_FIND, "PATIENT"), (sop_classes.STUDY_ROOT_FIND, "STUDY")):
            queries = [keys | {"QueryRetrieveLevel": level} for keys in wanted]
            answers.append(_ask(station, "storage", sop_class, queries, MAX_RECORDS))
    if wanted and station.worklist_id:
        queries = [keys | {STEP: [_keys("Modality")]} for keys in wanted]
        answers.append(_ask(station, "worklist", sop_classes.WORKLIST, queries, MAX_RECORDS))
    records = [one for answer in answers for one in answer.subjects if one["PatientID"] in patient_ids]
    return Results(records, any(answer.is_cut for answer in answers))


def owners_of_study(station: Station, study_uid: str) -> list[Subject]:
    """Return the patients under whom the storage provider has this study."""
    keys = _IDENTITY | {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": study_uid}
    return _ask(station, "storage", sop_classes.STUDY_ROOT_FIND, [keys], MAX_RECORDS).subjects


def last(station: Station) -> Results:
    recent = station.sends.filter(created_at__gt=timezone.now() - timedelta(LAST_DAYS)).order_by("-pk")[:500]
    # An accession number that was typed belongs to that one study.
    found = [one if STEP in one else one | {"AccessionNumber": ""} for one in recent.values_list("subject", flat=True)]
    return Results(list({repr(subject): subject for subject in found}.values())[:LAST_PATIENTS])


def holders(station: Station, subject: Subject) -> tuple[int, int]:
    """How many of the provider's patients with this ID are this person, and how many are someone else."""
    keys = PATIENT | {"QueryRetrieveLevel": "PATIENT", "PatientID": subject["PatientID"]}
    found = _ask(station, "storage", sop_classes.PATIENT_ROOT_FIND, [keys], station.max_responses).subjects
    issuer = subject.get("IssuerOfPatientID")
    verdicts = [
        names.correspond(one["PatientName"], subject["PatientName"])
        and one["PatientBirthDate"] == subject["PatientBirthDate"]
        for one in found
        if one["PatientID"] == subject["PatientID"] and (not issuer or one["IssuerOfPatientID"] in ("", issuer))
    ]
    return verdicts.count(True), verdicts.count(False)
