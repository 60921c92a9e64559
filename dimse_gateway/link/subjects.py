"""Finds the subjects for whom a station can send files: worklist entries, patients, and those of recent sends."""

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
_MAX_RECENT_SENDS = 500
_MAX_ID_LENGTH = 64


def _empty_keys(keywords: str) -> Subject:
    """Return an empty query key for each of these keywords. An empty one asks for the attribute to be returned."""
    return dict.fromkeys(keywords.split(), "")


PATIENT = {attribute.keyword: "" for attribute in STORED[Level.PATIENT]}
_IDENTITY = _empty_keys("PatientID IssuerOfPatientID PatientName PatientBirthDate PatientSex")
_CODE = [_empty_keys("CodeValue CodingSchemeDesignator CodingSchemeVersion CodeMeaning")]
_STEP = {"ScheduledProtocolCodeSequence": _CODE} | _empty_keys(
    """ScheduledStationAETitle ScheduledProcedureStepStartDate ScheduledProcedureStepStartTime Modality
    ScheduledPerformingPhysicianName ScheduledProcedureStepDescription ScheduledProcedureStepID
    ScheduledProcedureStepStatus CommentsOnTheScheduledProcedureStep"""
)
_ENTRY = {
    **PATIENT,
    **_empty_keys("RequestedProcedureID RequestedProcedureDescription RequestedProcedureComments AccessionNumber"),
    **_empty_keys("StudyInstanceUID StudyDate StudyTime RequestingPhysician ReferringPhysicianName"),
    "RequestedProcedureCodeSequence": _CODE,
    "ReferencedStudySequence": [_empty_keys("ReferencedSOPClassUID ReferencedSOPInstanceUID")],
}


@dataclass(frozen=True)
class Results:
    """The subjects that a query found. `is_cut` says that there may be more."""

    subjects: list[Subject]
    is_cut: bool = False
    # How many entries were left out because they lack what a worklist must give.
    ignored: int = 0


def _read_subject(keys: Subject, dataset: DataSet, inherited: Charset | None = None) -> Subject:
    """Return a match's values for these query keys as text, with a list of the non-empty items for a sequence."""
    charset = charsets.of(dataset, inherited)
    subject: Subject = {}
    for keyword, asked in keys.items():
        if isinstance(asked, list):
            sequence = (_read_subject(asked[0], item, charset) for item in items(dataset, tags.named(keyword)))
            subject[keyword] = [item for item in sequence if any(item.values())]
        else:
            subject[keyword] = charsets.text(dataset, tags.named(keyword), charset)
    return subject


def _ask(station: Station, role: str, sop_class: str, queries: list[Subject], limit: int) -> Results:
    """Send the queries to the station's provider for a role, and return their distinct matches, up to `limit`."""
    with providers.associated(station, role, [(sop_class, providers.LITTLE)]) as calls:
        call = next(iter(calls.values()), None)
        if not call:
            raise CallFailed(f"The {role} provider does not accept {uids.name(sop_class)}.")
        answers: list[Found] = [call.find(keys, limit) for keys in queries]
        failure = max(answer.failure for answer in answers)
        if failure:
            raise CallFailed(f"{call.node} ended the query with status {failure:04X}.")
    distinct = {}
    for answer in answers:
        for match in answer.matches:
            subject = _read_subject(queries[0], match)
            distinct[repr(subject)] = subject
    is_cut = len(distinct) > limit or any(answer.is_cut for answer in answers)
    return Results(list(distinct.values())[:limit], is_cut)


def _is_complete(entry: Subject) -> bool:
    """Return whether a worklist entry has every value that a worklist must give."""
    step = entry[STEP][0] if entry[STEP] else {}
    codes = [*entry["RequestedProcedureCodeSequence"], *step.get("ScheduledProtocolCodeSequence", ())]
    needed = [entry[name] for name in ("PatientName", "PatientID", "RequestedProcedureID", "StudyInstanceUID")]
    needed += [step.get("ScheduledProcedureStepID"), step.get("ScheduledProcedureStepStartDate")]
    needed += [code[name] for code in codes for name in ("CodeValue", "CodingSchemeDesignator")]
    return all(needed) and all(all(study.values()) for study in entry["ReferencedStudySequence"])


def todays(station: Station, of_all_stations: bool = False) -> Results:
    """Return today's complete worklist entries for this station, or for all stations, in order of time."""
    title = "" if of_all_stations else station.ae_title
    day = f"{timezone.localdate():%Y%m%d}"
    keys = _ENTRY | {STEP: [_STEP | {"ScheduledStationAETitle": title, "ScheduledProcedureStepStartDate": day}]}
    limit = MAX_RECORDS if of_all_stations else station.max_responses
    results = _ask(station, "worklist", sop_classes.WORKLIST, [keys], limit)
    entries = [entry for entry in results.subjects if _is_complete(entry)]
    entries.sort(key=lambda entry: entry[STEP][0]["ScheduledProcedureStepStartTime"])
    return Results(entries, results.is_cut, ignored=len(results.subjects) - len(entries))


def find(station: Station, text: str) -> Results:
    """Return the storage provider's patients whose name begins with the text, or whose ID is the text."""
    name = "^".join(part.strip() for part in text.partition("=")[0].replace(",", "^").split("^"))
    wanted = []
    if name:
        wanted.append({"PatientName": name.rstrip("*") + "*"})
    wanted.append({"PatientID": text})
    queries = [PATIENT | {"QueryRetrieveLevel": "PATIENT"} | keys for keys in wanted]
    return _ask(station, "storage", sop_classes.PATIENT_ROOT_FIND, queries, station.max_responses)


def is_same_person(one: Subject, other: Subject) -> bool:
    """Return whether two subjects have the same patient ID, and differ in neither issuer nor any trait.

    A name or the birth date must also agree, so an ID alone is not enough.
    """
    first, second = (
        {attribute.field: subject.get(attribute.keyword, "") for attribute in STORED[Level.PATIENT]}
        for subject in (one, other)
    )
    has_two_issuers = len({first["issuer"], second["issuer"]} - {""}) == 2
    has_one_id = first["patient_id"] == second["patient_id"] and not has_two_issuers
    return has_one_id and traits.compare(first, second).is_confirmed


def remote_records(station: Station, patient_ids: list[str]) -> Results:
    """Return everyone who has one of these IDs at a provider other than this archive."""
    # A query would read a star or a backslash as more than one character.
    wanted = [
        _IDENTITY | {"PatientID": re.sub(r"[*\\]", "?", patient_id)}
        for patient_id in patient_ids
        if len(patient_id) <= _MAX_ID_LENGTH
    ]
    answers = []
    if wanted and station.storage_id:
        # Patient Root hides a conflicted record, or folds it into its namesake's. Its studies still name it.
        for sop_class, level in ((sop_classes.PATIENT_ROOT_FIND, "PATIENT"), (sop_classes.STUDY_ROOT_FIND, "STUDY")):
            queries = [keys | {"QueryRetrieveLevel": level} for keys in wanted]
            answers.append(_ask(station, "storage", sop_class, queries, MAX_RECORDS))
    if wanted and station.worklist_id:
        queries = [keys | {STEP: [_empty_keys("Modality")]} for keys in wanted]
        answers.append(_ask(station, "worklist", sop_classes.WORKLIST, queries, MAX_RECORDS))
    records = [record for answer in answers for record in answer.subjects if record["PatientID"] in patient_ids]
    return Results(records, any(answer.is_cut for answer in answers))


def owners_of_study(station: Station, study_uid: str) -> list[Subject]:
    """Return the patients under whom the storage provider has this study."""
    keys = _IDENTITY | {"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": study_uid}
    return _ask(station, "storage", sop_classes.STUDY_ROOT_FIND, [keys], MAX_RECORDS).subjects


def last(station: Station) -> Results:
    """Return the distinct subjects that the station has sent files for in the last days, newest first."""
    recent = station.sends.filter(created_at__gt=timezone.now() - timedelta(days=LAST_DAYS)).order_by("-pk")
    distinct = {}
    for subject in recent[:_MAX_RECENT_SENDS].values_list("subject", flat=True):
        if STEP not in subject:
            # An accession number that was typed belongs to that one study.
            subject = subject | {"AccessionNumber": ""}
        distinct[repr(subject)] = subject
    return Results(list(distinct.values())[:LAST_PATIENTS])


def holders(station: Station, subject: Subject) -> tuple[int, int]:
    """Return how many of the provider's patients with the subject's ID are this person, and how many are not."""
    keys = PATIENT | {"QueryRetrieveLevel": "PATIENT", "PatientID": subject["PatientID"]}
    records = _ask(station, "storage", sop_classes.PATIENT_ROOT_FIND, [keys], station.max_responses).subjects
    issuer = subject.get("IssuerOfPatientID")
    same_count = other_count = 0
    for record in records:
        has_other_issuer = issuer and record["IssuerOfPatientID"] not in ("", issuer)
        if record["PatientID"] != subject["PatientID"] or has_other_issuer:
            continue
        has_same_name = names.correspond(record["PatientName"], subject["PatientName"])
        if has_same_name and record["PatientBirthDate"] == subject["PatientBirthDate"]:
            same_count += 1
        else:
            other_count += 1
    return same_count, other_count
