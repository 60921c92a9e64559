"""QIDO-RS (PS3.18 section 10.6)."""

from collections.abc import Iterator
from functools import lru_cache
from json import dumps

from django.http import HttpRequest
from django.http.response import HttpResponseBase

from dicomweb import dataset_responses, dicom_json, endpoints, parameters
from forum.access import audit
from forum.archive import indexing, thumbnails
from forum.archive.attributes import ATTRIBUTES, Level
from forum.archive.models import Instance
from forum.archive.querying import levels, matching, query
from forum.archive.querying.query import Matches
from forum.imaging import return_keys, tags
from forum.imaging.dataset import DataSet, raw
from forum.nodes.models import NetworkSettings

HEADERS_AT_ONCE = 200

_UIDS = (tags.STUDY_INSTANCE_UID, tags.SERIES_INSTANCE_UID, tags.SOP_INSTANCE_UID)
_SHARED_ID = "This patient ID fits more than one person. Add PatientBirthDate, PatientName or IssuerOfPatientID."
_RETRIEVE_URL = tags.named("RetrieveURL")
_SYNTAX = tags.named("AvailableTransferSyntaxUID")
_ICON = tags.named("IconImageSequence")
_MODALITIES = tags.named("ModalitiesInStudy")
_NO_MODALITIES = dicom_json.text_member(_MODALITIES, "CS", "")
# Tables 10.6.3-3 to 10.6.3-5, and the issuer, without which an ID may be someone else's.
_USUAL = {
    Level.STUDY: """StudyDate StudyTime AccessionNumber ModalitiesInStudy ReferringPhysicianName PatientName PatientID
        IssuerOfPatientID PatientBirthDate PatientSex StudyID StudyDescription NumberOfStudyRelatedSeries
        NumberOfStudyRelatedInstances""",
    Level.SERIES: """Modality SeriesDescription SeriesNumber NumberOfSeriesRelatedInstances RequestAttributesSequence
        PerformedProcedureStepStartDate PerformedProcedureStepStartTime""",
    Level.IMAGE: "SOPClassUID InstanceNumber Rows Columns BitsAllocated NumberOfFrames",
}
# Neighbouring matches share many values.
_text_member = lru_cache(maxsize=2048)(dicom_json.text_member)


def search(request: HttpRequest, level: Level, study: str = "", series: str = "") -> HttpResponseBase:
    kind = dataset_responses.media_type(request)
    keys, wants_all = parameters.search_keys(request.GET)
    fuzzy = parameters.option(request.GET, "fuzzymatching").lower() == "true"
    ignored, asked = query.unmatched_keys(level, keys), set(keys)
    within = [uid for uid in (study, series) if uid]
    for tag, uid in zip(_UIDS, within, strict=False):
        listed = raw(keys, tag).split(b"\\")
        keys[tag] = ("UI", uid.encode() if listed == [b""] or uid.encode() in listed else b"none")
    if matching.mixes_people(keys, fuzzy):
        raise endpoints.Problem(409, _SHARED_ID)
    usual = [keyword for shown in _USUAL if len(within) < shown <= level for keyword in _USUAL[shown].split()]
    usual += [attribute.keyword for attribute in ATTRIBUTES.values() if wants_all and attribute.level <= level]
    for keyword in (*usual, "InstanceAvailability", *map(tags.describe, _UIDS[:level])):
        parameters.add_key(keys, keyword)
    keys.pop(_RETRIEVE_URL, None)
    if wants_all:
        # Any key outside the index makes the search bring a header.
        parameters.add_key(keys, "TimezoneOffsetFromUTC")

    most = NetworkSettings.load().max_matches
    limit = min(parameters.whole_number(request.GET, "limit", most), most)
    offset = parameters.whole_number(request.GET, "offset", 0)
    matches = query.search(level, keys, limit, offset=offset, fuzzy=fuzzy, every_key=True)
    audit.listed(endpoints.actor(request), matches.patient_keys, f"Search at {level.name} level")

    base = endpoints.base_url(request)
    found = _objects(matches, level, base, asked, wants_all)
    response = dataset_responses.many(found if matches.header_keys else list(found), kind)
    warnings = ["There are additional results that can be requested"] * matches.truncated
    warnings += [f"{tags.describe(tag)} cannot be matched on, and was ignored" for tag in ignored[:20]]
    for name in ("emptyvaluematching", "multiplevaluematching"):
        if parameters.option(request.GET, name).lower() == "true":
            warnings.append(f"The {name} parameter is not supported")
    if warnings:
        response["Warning"] = ", ".join(f'299 forum-archive "{text}"' for text in warnings)
    return response


def _objects(matches: Matches, level: Level, base: str, asked: set[int], wants_all: bool) -> Iterator[str]:
    columns = [(column.tag, column.vr) for column in matches.columns]
    places = [[tag for tag, _ in columns].index(tag) for tag in _UIDS[:level]]
    fixed = {
        tags.SPECIFIC_CHARACTER_SET: dicom_json.text_member(tags.SPECIFIC_CHARACTER_SET, "CS", "ISO_IR 192"),
    }
    # A key that leads into a sequence gets the matching items whole.
    header_keys = {
        tag: ("SQ", []) if key[0] == "SQ" and return_keys.has_value(key) else key
        for tag, key in matches.header_keys.items()
    }
    for start in range(0, len(matches.rows), HEADERS_AT_ONCE):
        batch = matches.rows[start : start + HEADERS_AT_ONCE]
        instance_keys = (row[-1] for row in batch)
        headers = query.headers(instance_keys, header_keys, matches.matcher) if header_keys else {}
        icons = thumbnails.icons(headers) if _ICON in asked else {}
        syntaxes = {}
        if _SYNTAX in asked and level == Level.IMAGE:
            syntaxes = dict(Instance.objects.filter(pk__in=headers).values_list("pk", "syntax"))
        for row in batch:
            members = {}
            if headers and row[-1] in headers:
                header = indexing.read_header(headers[row[-1]])
                header |= {_ICON: ("SQ", [icons[row[-1]]])} if row[-1] in icons else {}
                header |= {_SYNTAX: ("UI", syntaxes[row[-1]].encode())} if row[-1] in syntaxes else {}
                answer = _selected(header_keys, header, asked)
                if wants_all:
                    answer |= {tag: element for tag, element in header.items() if levels.of(tag) <= level}
                members = dicom_json.members(answer)
            members |= fixed
            for (tag, vr), value in zip(columns, row, strict=False):
                members[tag] = _text_member(tag, vr, value)
            if members.get(_MODALITIES) == _NO_MODALITIES:
                del members[_MODALITIES]  # OHIF fails on an empty one.
            link = dumps(endpoints.url_of(base, *[row[place] for place in places]))
            members[_RETRIEVE_URL] = f'"{_RETRIEVE_URL:08X}":{{"vr":"UR","Value":[{link}]}}'
            yield dicom_json.joined(members)


def _selected(keys: DataSet, header: DataSet, asked: set[int]) -> DataSet:
    """The usual attributes only come if the instance has them. A private one without its creator goes by its tag."""
    answer = return_keys.select({tag: key for tag, key in keys.items() if tag in asked or tag in header}, header)
    for tag in filter(tags.is_private, keys):
        creator = tag & 0xFFFF0000 | (tag & 0xFF00) >> 8
        if not raw(keys, creator) and not tags.is_private_creator(tag):
            answer |= {one: header[one] for one in (tag, creator) if one in header}
    return answer
