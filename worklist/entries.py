"""The modality worklist (PS3.4 annex K): which orders a query matches, and each as a data set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from django.db.models import Q

from forum.archive.attributes import STORED, Level
from forum.archive.errors import InvalidValue
from forum.archive.querying import conditions, matching
from forum.imaging import builder, charsets, return_keys, tags
from forum.imaging.dataset import DataSet, items
from forum.nodes.models import Node
from worklist.models import Order, State, today
from worklist.stations import Stations

# Of the step's description. Its comments have the whole text.
MAX_EYE_TEXT = 32
# In the step's comments, before words for an eye that we could not read.
EMR_WORDS = "The EMR wrote: "

_STEP = tags.named("ScheduledProcedureStepSequence")
_STATION, _MODALITY = tags.named("ScheduledStationAETitle"), tags.named("Modality")
_DATE, _TIME = tags.named("ScheduledProcedureStepStartDate"), tags.named("ScheduledProcedureStepStartTime")
_PATIENT_TAGS = {attribute.tag for attribute in STORED[Level.PATIENT]}
_STATUSES: dict[str, str] = {State.SCHEDULED: "SCHEDULED", State.IN_PROGRESS: "STARTED"}
_EYES = {"R": "right eye", "L": "left eye", "B": "both eyes"}
# What a worklist's Referenced Study Sequence names, by long custom.
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"
# An order with a date alone starts at midnight, and EMRs themselves write that for one.
_NO_TIME = "000000"

Matcher = Callable[[str], Q]
_KEYS: dict[int, Matcher] = {
    tags.named("AccessionNumber"): lambda key: conditions.text("study__accession_number", key),
    tags.named("RequestedProcedureID"): lambda key: conditions.text("requested_procedure_id", key),
    tags.STUDY_INSTANCE_UID: lambda key: conditions.uid("study__uid", key),
}
_STEP_KEYS: dict[int, Matcher] = {
    _MODALITY: lambda key: conditions.code("modality", key) | Q(modality=""),
    _DATE: lambda key: conditions.date("date", key),
    _TIME: lambda key: conditions.time("time", key, _NO_TIME),
    tags.named("ScheduledProcedureStepID"): lambda key: conditions.text("step_id", key),
    tags.named("ScheduledPerformingPhysicianName"): lambda key: conditions.name("performing_physician", key),
    tags.named("ScheduledProcedureStepStatus"): lambda key: Q(
        state__in=[state for state, status in _STATUSES.items() if status in key.upper().split("\\")]
    ),
}
_COLUMNS = [
    *(field.attname for field in Order._meta.concrete_fields if field.get_internal_type() == "TextField"),
    *(f"study__patient__{attribute.field}" for attribute in STORED[Level.PATIENT]),
    "study__uid",
    "study__accession_number",
    "study__patient",
]


@dataclass
class Worklist:
    rows: list[dict[str, Any]]
    truncated: bool
    # Keys that have a value, but that we cannot match on.
    ignored: list[int]
    stations: Stations
    # What the asker is, for orders that leave the station or the modality open.
    asked_stations: list[str]
    asked_modality: str
    asker: Node

    def entries(self, charset: str) -> Iterator[DataSet]:
        codec = "utf-8" if charset == charsets.UTF8 else "latin-1"
        for row in self.rows:
            yield builder.dataset(self._entry(row) | {"SpecificCharacterSet": charset}, codec)

    def _entry(self, row: dict[str, Any]) -> dict[str, Any]:
        stations = self.stations.of(row["stations"], row["modality"])
        # Some instruments compare the whole value with their own title.
        stations = [title for title in self.asked_stations if title in stations or not stations] or stations
        stations = stations or [self.asker.ae_title]
        description = row["description"] or row["step_description"] or row["code"] or "Eye examination"
        step_description = row["step_description"] or description
        eye, eye_text = _EYES.get(row["eye"], ""), row["eye_text"]
        side = _line(", ".join(filter(None, (eye, eye_text))), limit=MAX_EYE_TEXT)
        procedure = _code(row["code"], row["coding_scheme"], row["coding_scheme_version"], description)
        protocol = _code(row["protocol_code"], row["protocol_scheme"], "", step_description)
        step = {
            "Modality": row["modality"] or self.asked_modality or self.stations.modality_of(stations[0]) or "OT",
            "ScheduledStationAETitle": "\\".join(stations),
            "ScheduledProcedureStepStartDate": row["date"],
            "ScheduledProcedureStepStartTime": row["time"],
            "ScheduledPerformingPhysicianName": row["performing_physician"],
            "ScheduledProcedureStepDescription": _line(step_description, f", {side}" if side else ""),
            "ScheduledProtocolCodeSequence": protocol or procedure,
            "ScheduledProcedureStepID": row["step_id"],
            "ScheduledProcedureStepStatus": _STATUSES[row["state"]],
            "CommentsOnTheScheduledProcedureStep": ". ".join(
                filter(None, (eye.capitalize(), eye_text and EMR_WORDS + eye_text))
            ),
        }
        return {attribute.keyword: row[f"study__patient__{attribute.field}"] for attribute in STORED[Level.PATIENT]} | {
            "StudyDate": row["date"],
            "StudyTime": row["time"],
            "AccessionNumber": row["study__accession_number"],
            "ReferringPhysicianName": row["referring_physician"],
            "ReferencedStudySequence": [
                {"ReferencedSOPClassUID": _STUDY_CLASS, "ReferencedSOPInstanceUID": row["study__uid"]}
            ],
            "StudyInstanceUID": row["study__uid"],
            "RequestingPhysician": row["requesting_physician"],
            "RequestedProcedureDescription": _line(description),
            "RequestedProcedureCodeSequence": procedure or protocol,
            "ScheduledProcedureStepSequence": [step],
            "RequestedProcedureID": row["requested_procedure_id"],
            "RequestedProcedureComments": row["comments"],
            "PlacerOrderNumberImagingServiceRequest": _whole_or_none(row["placer_number"]),
            "FillerOrderNumberImagingServiceRequest": _whole_or_none(row["filler_number"]),
        }


def _whole_or_none(number: str) -> str:
    return number if len(number) <= 64 else ""


def _line(text: str, ending: str = "", limit: int = 64) -> str:
    """One LO value."""
    text, room = " ".join(text.replace("\\", "/").split()), limit - len(ending)
    return (text if len(text) <= room else text[: room - 3] + "...") + ending


def _code(value: str, scheme: str, version: str, meaning: str) -> list[dict[str, str]]:
    # Instruments drop a step whose code has no Code Value, and Long Code Value is too new for them.
    if not 0 < len(value) <= 16:
        return []
    item = {"CodeValue": value, "CodingSchemeDesignator": scheme or "99LOCAL"}
    return [item | {"CodeMeaning": _line(meaning)} | ({"CodingSchemeVersion": version} if version else {})]


def search(keys: DataSet, asker: Node, limit: int) -> Worklist:
    charset, stations = charsets.of(keys), Stations()
    step = (items(keys, _STEP) or [{}])[0]
    asked = {
        tag: text
        for tag in step
        if (tag in _STEP_KEYS or tag == _STATION) and (text := matching.key_text(step, tag, charset))
    }
    asked |= {tag: text for tag in _KEYS if (text := matching.key_text(keys, tag, charset))}
    titles = [title.strip() for title in asked.pop(_STATION, "").split("\\") if title.strip()][
        : conditions.MAX_PATTERNS
    ]
    modality = asked.get(_MODALITY, "").upper()

    orders = Order.objects.filter(listed_until__gte=today())
    try:
        orders = orders.filter(Q(*map(stations.orders_for, titles), _connector=Q.OR))
        if _DATE in asked and _TIME in asked:
            span = conditions.date_and_time("date", asked.pop(_DATE), "time", asked.pop(_TIME), _NO_TIME)
            orders = orders.filter(span)
        orders = orders.filter(*((_KEYS | _STEP_KEYS)[tag](key) for tag, key in asked.items()))
    except InvalidValue as error:
        raise InvalidValue(f"A key is not valid: {error}.") from None
    if any(matching.key_text(keys, tag, charset) for tag in _PATIENT_TAGS):
        of_patient = {
            tag: key for tag, key in keys.items() if tag in _PATIENT_TAGS or tag == tags.SPECIFIC_CHARACTER_SET
        }
        orders = orders.filter(study__patient__in=matching.matching(Level.PATIENT, of_patient))
    rows = list(orders.order_by("date", "time", "pk").values(*_COLUMNS)[: limit + 1])

    ignored = return_keys.valued_but(keys, {*_KEYS, *_PATIENT_TAGS, _STEP})
    ignored += return_keys.valued_but(step, {*_STEP_KEYS, _STATION})
    plain_titles = [title for title in titles if not {"*", "?"} & set(title)]
    return Worklist(
        rows[:limit], len(rows) > limit, ignored, stations, plain_titles, modality * modality.isalnum(), asker
    )
