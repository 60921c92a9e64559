"""The modality worklist (PS3.4 annex K): finds the orders that match a query, and turns each into a data set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from django.db.models import Q, QuerySet

from forum.archive.attributes import STORED, Level
from forum.archive.errors import InvalidValue
from forum.archive.querying import conditions, matching
from forum.imaging import builder, charsets, return_keys, tags
from forum.imaging.dataset import DataSet, items
from forum.nodes.models import Node
from worklist.models import Order, State, today
from worklist.stations import Stations

# How many characters of the step's description the eye may take up. The step's comments have the whole text.
MAX_EYE_TEXT = 32
# In the step's comments, this introduces the EMR's words for an eye that we could not read.
EMR_WORDS = "The EMR wrote: "

_STEP = tags.named("ScheduledProcedureStepSequence")
_STATION = tags.named("ScheduledStationAETitle")
_MODALITY = tags.named("Modality")
_DATE = tags.named("ScheduledProcedureStepStartDate")
_TIME = tags.named("ScheduledProcedureStepStartTime")
_PATIENT_TAGS = {attribute.tag for attribute in STORED[Level.PATIENT]}
_STATUSES: dict[str, str] = {State.SCHEDULED: "SCHEDULED", State.IN_PROGRESS: "STARTED"}
_EYES = {"R": "right eye", "L": "left eye", "B": "both eyes"}
# Detached Study Management: the SOP class that a worklist's Referenced Study Sequence names, by long custom.
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"
# Midnight stands for an unknown time: an order with only a date starts then, and EMRs write it so themselves.
_NO_TIME = "000000"
# The most characters in a value of the VRs LO (long string) and SH (short string).
_MAX_LO = 64
_MAX_SH = 16

# Turns the value of a query key into a condition on orders.
Matcher = Callable[[str], Q]
# The query keys at the top level of a query, apart from the patient's.
_KEYS: dict[int, Matcher] = {
    tags.named("AccessionNumber"): lambda value: conditions.text("study__accession_number", value),
    tags.named("RequestedProcedureID"): lambda value: conditions.text("requested_procedure_id", value),
    tags.STUDY_INSTANCE_UID: lambda value: conditions.uid("study__uid", value),
}
# The query keys inside the Scheduled Procedure Step Sequence, apart from the station.
_STEP_KEYS: dict[int, Matcher] = {
    _MODALITY: lambda value: conditions.code("modality", value) | Q(modality=""),
    _DATE: lambda value: conditions.date("date", value),
    _TIME: lambda value: conditions.time("time", value, _NO_TIME),
    tags.named("ScheduledProcedureStepID"): lambda value: conditions.text("step_id", value),
    tags.named("ScheduledPerformingPhysicianName"): lambda value: conditions.name("performing_physician", value),
    tags.named("ScheduledProcedureStepStatus"): lambda value: Q(
        state__in=[state for state, status in _STATUSES.items() if status in value.upper().split("\\")]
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
    """The result of a worklist query: the matching orders, and what is needed to turn them into entries."""

    rows: list[dict[str, Any]]
    truncated: bool
    # The tags of the query keys that have a value, but that we cannot match on.
    ignored: list[int]
    stations: Stations
    # What the query named and who sent it. These fill in the orders that leave the station or the modality open.
    asked_stations: list[str]
    asked_modality: str
    asker: Node

    def entries(self, charset: str) -> Iterator[DataSet]:
        """Yield a data set for each matching order, encoded in the given character set."""
        codec = "utf-8" if charset == charsets.UTF8 else "latin-1"
        for row in self.rows:
            yield builder.dataset(self._entry(row) | {"SpecificCharacterSet": charset}, codec)

    def _entry(self, row: dict[str, Any]) -> dict[str, Any]:
        """Return the attributes of one order's worklist entry, by DICOM keyword."""
        stations = self.stations.of(row["stations"], row["modality"])
        # Some instruments compare the whole value with their own title.
        asked_for = [title for title in self.asked_stations if title in stations or not stations]
        stations = asked_for or stations or [self.asker.ae_title]
        description = row["description"] or row["step_description"] or row["code"] or "Eye examination"
        step_description = row["step_description"] or description
        eye = _EYES.get(row["eye"], "")
        eye_text = row["eye_text"]
        side = _one_line(", ".join(filter(None, (eye, eye_text))), limit=MAX_EYE_TEXT)
        emr_remark = EMR_WORDS + eye_text if eye_text else ""
        procedure = _code_sequence(row["code"], row["coding_scheme"], row["coding_scheme_version"], description)
        protocol = _code_sequence(row["protocol_code"], row["protocol_scheme"], "", step_description)
        step = {
            "Modality": row["modality"] or self.asked_modality or self.stations.modality_of(stations[0]) or "OT",
            "ScheduledStationAETitle": "\\".join(stations),
            "ScheduledProcedureStepStartDate": row["date"],
            "ScheduledProcedureStepStartTime": row["time"],
            "ScheduledPerformingPhysicianName": row["performing_physician"],
            "ScheduledProcedureStepDescription": _one_line(step_description, f", {side}" if side else ""),
            "ScheduledProtocolCodeSequence": protocol or procedure,
            "ScheduledProcedureStepID": row["step_id"],
            "ScheduledProcedureStepStatus": _STATUSES[row["state"]],
            "CommentsOnTheScheduledProcedureStep": ". ".join(filter(None, (eye.capitalize(), emr_remark))),
        }
        patient = {attribute.keyword: row[f"study__patient__{attribute.field}"] for attribute in STORED[Level.PATIENT]}
        return patient | {
            "StudyDate": row["date"],
            "StudyTime": row["time"],
            "AccessionNumber": row["study__accession_number"],
            "ReferringPhysicianName": row["referring_physician"],
            "ReferencedStudySequence": [
                {"ReferencedSOPClassUID": _STUDY_CLASS, "ReferencedSOPInstanceUID": row["study__uid"]}
            ],
            "StudyInstanceUID": row["study__uid"],
            "RequestingPhysician": row["requesting_physician"],
            "RequestedProcedureDescription": _one_line(description),
            "RequestedProcedureCodeSequence": procedure or protocol,
            "ScheduledProcedureStepSequence": [step],
            "RequestedProcedureID": row["requested_procedure_id"],
            "RequestedProcedureComments": row["comments"],
            "PlacerOrderNumberImagingServiceRequest": _whole_or_empty(row["placer_number"]),
            "FillerOrderNumberImagingServiceRequest": _whole_or_empty(row["filler_number"]),
        }


def _whole_or_empty(number: str) -> str:
    """Return an order number if it fits in an LO value, and an empty string otherwise."""
    return number if len(number) <= _MAX_LO else ""


def _one_line(text: str, ending: str = "", limit: int = _MAX_LO) -> str:
    """Return the text and its ending as a single LO value. If they exceed the limit, the text is cut short."""
    text = " ".join(text.replace("\\", "/").split())
    room = limit - len(ending)
    if len(text) > room:
        text = text[: room - 3] + "..."
    return text + ending


def _code_sequence(value: str, scheme: str, version: str, meaning: str) -> list[dict[str, str]]:
    """Return a code sequence with one item, or an empty one if the code is missing or too long for Code Value."""
    # Instruments drop a step whose code has no Code Value, and Long Code Value is too new for them.
    if not 0 < len(value) <= _MAX_SH:
        return []
    item = {"CodeValue": value, "CodingSchemeDesignator": scheme or "99LOCAL", "CodeMeaning": _one_line(meaning)}
    if version:
        item["CodingSchemeVersion"] = version
    return [item]


def search(keys: DataSet, asker: Node, limit: int) -> Worklist:
    """Find up to `limit` orders on the worklist that match the query keys, earliest first.

    Raise `InvalidValue` if a query key's value is malformed.
    """
    charset = charsets.of(keys)
    stations = Stations()
    steps = items(keys, _STEP)
    step = steps[0] if steps else {}
    asked = _asked_values(keys, step, charset)
    titles = [title.strip() for title in asked.pop(_STATION, "").split("\\") if title.strip()]
    titles = titles[: conditions.MAX_PATTERNS]
    modality = asked.get(_MODALITY, "").upper()

    orders = _listed_orders(stations, titles, asked)
    if any(matching.key_text(keys, tag, charset) for tag in _PATIENT_TAGS):
        patient_query = {
            tag: element for tag, element in keys.items() if tag in _PATIENT_TAGS or tag == tags.SPECIFIC_CHARACTER_SET
        }
        orders = orders.filter(study__patient__in=matching.matching(Level.PATIENT, patient_query))
    rows = list(orders.order_by("date", "time", "pk").values(*_COLUMNS)[: limit + 1])

    ignored = return_keys.valued_but(keys, {*_KEYS, *_PATIENT_TAGS, _STEP})
    ignored += return_keys.valued_but(step, {*_STEP_KEYS, _STATION})
    return Worklist(
        rows=rows[:limit],
        truncated=len(rows) > limit,
        ignored=ignored,
        stations=stations,
        # A wildcard names no station or modality that an entry could repeat.
        asked_stations=[title for title in titles if "*" not in title and "?" not in title],
        asked_modality=modality if modality.isalnum() else "",
        asker=asker,
    )


def _asked_values(keys: DataSet, step: DataSet, charset: charsets.Charset) -> dict[int, str]:
    """Return the values of the order's and the step's query keys by tag, without those that match everything."""
    values = {tag: matching.key_text(step, tag, charset) for tag in step if tag in _STEP_KEYS or tag == _STATION}
    values |= {tag: matching.key_text(keys, tag, charset) for tag in _KEYS}
    return {tag: value for tag, value in values.items() if value}


def _listed_orders(stations: Stations, titles: list[str], asked: dict[int, str]) -> QuerySet[Order]:
    """Return the orders on the worklist that match the `asked` values and, if there are any titles, one of them."""
    matchers = _KEYS | _STEP_KEYS
    orders = Order.objects.filter(listed_until__gte=today())
    try:
        orders = orders.filter(Q(*map(stations.orders_for, titles), _connector=Q.OR))
        if _DATE in asked and _TIME in asked:
            # A range of dates and a range of times make one span, so the two cannot be matched separately.
            orders = orders.filter(conditions.date_and_time("date", asked[_DATE], "time", asked[_TIME], _NO_TIME))
            asked = {tag: value for tag, value in asked.items() if tag not in (_DATE, _TIME)}
        return orders.filter(*(matchers[tag](value) for tag, value in asked.items()))
    except InvalidValue as error:
        raise InvalidValue(f"A key is not valid: {error}.") from None
