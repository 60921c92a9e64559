"""QIDO-RS, which searches for studies, series and instances (PS3.18 section 10.6)."""

from collections.abc import Iterator
from functools import lru_cache
from json import dumps

from django.http import HttpRequest, QueryDict
from django.http.response import HttpResponseBase

from dicomweb import dataset_responses, dicom_json, endpoints, parameters
from forum.access import audit
from forum.archive import indexing, thumbnails
from forum.archive.attributes import ATTRIBUTES, Level
from forum.archive.models import Instance
from forum.archive.querying import levels, matching, query
from forum.archive.querying.query import Matches
from forum.db.keys import PrimaryKey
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
_UTF8_MEMBER = dicom_json.text_member(tags.SPECIFIC_CHARACTER_SET, "CS", "ISO_IR 192")
_MAX_IGNORED_SHOWN = 20
# The attributes that are returned unasked: those of tables 10.6.3-3 to 10.6.3-5, and the issuer, without which an ID
# may be someone else's.
_DEFAULT_KEYWORDS = {
    Level.STUDY: """StudyDate StudyTime AccessionNumber ModalitiesInStudy ReferringPhysicianName PatientName PatientID
        IssuerOfPatientID PatientBirthDate PatientSex StudyID StudyDescription NumberOfStudyRelatedSeries
        NumberOfStudyRelatedInstances""",
    Level.SERIES: """Modality SeriesDescription SeriesNumber NumberOfSeriesRelatedInstances RequestAttributesSequence
        PerformedProcedureStepStartDate PerformedProcedureStepStartTime""",
    Level.IMAGE: "SOPClassUID InstanceNumber Rows Columns BitsAllocated NumberOfFrames",
}
# Neighbouring matches share many values.
_cached_text_member = lru_cache(maxsize=2048)(dicom_json.text_member)


def search(request: HttpRequest, level: Level, study: str = "", series: str = "") -> HttpResponseBase:
    """Answer a search at this level, within the study and the series that the URL's path may name."""
    kind = dataset_responses.media_type(request)
    keys, wants_all = parameters.search_keys(request.GET)
    fuzzy = parameters.option(request.GET, "fuzzymatching").lower() == "true"
    ignored_tags = query.unmatched_keys(level, keys)
    asked_tags = set(keys)
    path_uids = [uid for uid in (study, series) if uid]
    _restrict_to_path(keys, path_uids)
    if matching.mixes_people(keys, fuzzy):
        raise endpoints.Problem(409, _SHARED_ID)
    _add_default_keys(keys, level, len(path_uids), wants_all)

    max_matches = NetworkSettings.load().max_matches
    limit = min(parameters.whole_number(request.GET, "limit", max_matches), max_matches)
    offset = parameters.whole_number(request.GET, "offset", 0)
    matches = query.search(level, keys, limit, offset=offset, fuzzy=fuzzy, every_key=True)
    audit.listed(endpoints.actor(request), matches.patient_keys, f"Search at {level.name} level")

    objects = _json_objects(matches, level, endpoints.base_url(request), asked_tags, wants_all)
    # An answer that needs headers is streamed. One from the index alone is sent whole.
    response = dataset_responses.many(objects if matches.header_keys else list(objects), kind)
    warnings = _warnings(request.GET, matches.truncated, ignored_tags)
    if warnings:
        response["Warning"] = ", ".join(f'299 forum-archive "{text}"' for text in warnings)
    return response


def _restrict_to_path(keys: DataSet, path_uids: list[str]) -> None:
    """Make the study and series UIDs of the path query keys. If a parameter lists only other UIDs, nothing matches."""
    for tag, uid in zip(_UIDS, path_uids, strict=False):
        listed = raw(keys, tag).split(b"\\")
        is_allowed = listed == [b""] or uid.encode() in listed
        keys[tag] = ("UI", uid.encode() if is_allowed else b"none")


def _add_default_keys(keys: DataSet, level: Level, levels_in_path: int, wants_all: bool) -> None:
    """Add the query keys that are returned unasked, for each level below those that the path names.

    With `wants_all`, also add every indexed attribute down to `level`.
    """
    keywords = []
    for shown_level, default_keywords in _DEFAULT_KEYWORDS.items():
        if levels_in_path < shown_level <= level:
            keywords += default_keywords.split()
    if wants_all:
        keywords += [attribute.keyword for attribute in ATTRIBUTES.values() if attribute.level <= level]
    for keyword in (*keywords, "InstanceAvailability", *map(tags.describe, _UIDS[:level])):
        parameters.add_key(keys, keyword)
    # The Retrieve URL is built for each match, not looked up.
    keys.pop(_RETRIEVE_URL, None)
    if wants_all:
        # Any query key outside the index makes the search bring a header.
        parameters.add_key(keys, "TimezoneOffsetFromUTC")


def _warnings(url_query: QueryDict, is_truncated: bool, ignored_tags: list[int]) -> list[str]:
    """Return the texts for the Warning header: that there are more matches, and what the search ignored."""
    warnings = []
    if is_truncated:
        warnings.append("There are additional results that can be requested")
    for tag in ignored_tags[:_MAX_IGNORED_SHOWN]:
        warnings.append(f"{tags.describe(tag)} cannot be matched on, and was ignored")
    for name in ("emptyvaluematching", "multiplevaluematching"):
        if parameters.option(url_query, name).lower() == "true":
            warnings.append(f"The {name} parameter is not supported")
    return warnings


def _json_objects(matches: Matches, level: Level, base: str, asked_tags: set[int], wants_all: bool) -> Iterator[str]:
    """Yield each match as a DICOM JSON object, from its row in the index and, if need be, from a stored header."""
    columns = [(column.tag, column.vr) for column in matches.columns]
    column_tags = [tag for tag, _ in columns]
    uid_positions = [column_tags.index(tag) for tag in _UIDS[:level]]
    header_keys = _with_whole_items(matches.header_keys)
    for start in range(0, len(matches.rows), HEADERS_AT_ONCE):
        batch = matches.rows[start : start + HEADERS_AT_ONCE]
        # If headers are needed, each row ends with the primary key of the instance whose header answers for it.
        instance_keys = (row[-1] for row in batch)
        headers = query.headers(instance_keys, header_keys, matches.matcher) if header_keys else {}
        icons = thumbnails.icons(headers) if _ICON in asked_tags else {}
        syntaxes: dict[PrimaryKey, str] = {}
        if _SYNTAX in asked_tags and level == Level.IMAGE:
            syntaxes = dict(Instance.objects.filter(pk__in=headers).values_list("pk", "syntax"))
        for row in batch:
            members = {}
            if headers and row[-1] in headers:
                instance_key = row[-1]
                header = indexing.read_header(headers[instance_key])
                if instance_key in icons:
                    header[_ICON] = ("SQ", [icons[instance_key]])
                if instance_key in syntaxes:
                    header[_SYNTAX] = ("UI", syntaxes[instance_key].encode())
                answer = _select_from_header(header_keys, header, asked_tags)
                if wants_all:
                    answer |= {tag: element for tag, element in header.items() if levels.of(tag) <= level}
                members = dicom_json.members(answer)
            members[tags.SPECIFIC_CHARACTER_SET] = _UTF8_MEMBER
            for (tag, vr), value in zip(columns, row, strict=False):
                members[tag] = _cached_text_member(tag, vr, value)
            if members.get(_MODALITIES) == _NO_MODALITIES:
                del members[_MODALITIES]  # OHIF fails on an empty one.
            link = dumps(endpoints.url_of(base, *[row[position] for position in uid_positions]))
            members[_RETRIEVE_URL] = f'"{_RETRIEVE_URL:08X}":{{"vr":"UR","Value":[{link}]}}'
            yield dicom_json.joined(members)


def _with_whole_items(keys: DataSet) -> DataSet:
    """Return the query keys with each sequence that is matched on emptied, so that its items are returned whole."""
    result: DataSet = {}
    for tag, element in keys.items():
        vr, _ = element
        result[tag] = ("SQ", []) if vr == "SQ" and return_keys.has_value(element) else element
    return result


def _select_from_header(keys: DataSet, header: DataSet, asked_tags: set[int]) -> DataSet:
    """Return a header's values for the query keys.

    An attribute that the client did not ask for is left out if the header lacks it. A private one that is asked for
    without its creator is found by its tag alone.
    """
    wanted = {tag: element for tag, element in keys.items() if tag in asked_tags or tag in header}
    answer = return_keys.select(wanted, header)
    for tag in filter(tags.is_private, keys):
        # The creator of (gggg,xxee) is at (gggg,00xx).
        creator_tag = tag & 0xFFFF0000 | (tag & 0xFF00) >> 8
        if not raw(keys, creator_tag) and not tags.is_private_creator(tag):
            for private_tag in (tag, creator_tag):
                if private_tag in header:
                    answer[private_tag] = header[private_tag]
    return answer
