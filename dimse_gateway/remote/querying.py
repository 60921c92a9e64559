"""Hierarchical Study Root queries, which every archive answers, and what we hold of their answers."""

from collections.abc import Iterator
from dataclasses import dataclass

from django.db.models import Q, QuerySet

from dimse_gateway.requestor import CallFailed
from dimse_gateway.scu import Call, Row
from forum.archive.models import Instance, Study
from forum.imaging import uids

MAX_BELOW_STUDY = 50_000

STUDY_KEYS = """StudyInstanceUID PatientName PatientID PatientBirthDate PatientSex PatientAge StudyDate StudyTime
    StudyID AccessionNumber StudyDescription ReferringPhysicianName ModalitiesInStudy NumberOfStudyRelatedSeries
    NumberOfStudyRelatedInstances"""
_SERIES_KEYS = "SeriesInstanceUID Modality SeriesNumber SeriesDescription NumberOfSeriesRelatedInstances"
_IMAGE_KEYS = "SOPInstanceUID SOPClassUID InstanceNumber"


@dataclass(frozen=True, slots=True)
class Target:
    study: str
    series: str = ""
    instance: str = ""

    @property
    def keys(self) -> Row:
        named = {"StudyInstanceUID": self.study, "SeriesInstanceUID": self.series, "SOPInstanceUID": self.instance}
        return {keyword: uid for keyword, uid in named.items() if uid}

    @property
    def level(self) -> str:
        return "IMAGE" if self.instance else "SERIES" if self.series else "STUDY"

    def held(self) -> QuerySet[Instance]:
        if self.instance:
            return Instance.objects.filter(uid=self.instance)
        found = Instance.objects.filter(
            series__study__in=Study.objects.filter(Q(uid=self.study) | Q(received_uid=self.study))
        )
        return found.filter(Q(series__uid=self.series) | Q(series__received_uid=self.series)) if self.series else found


def count_in(row: Row) -> int:
    """Zero if the archive does not say."""
    text = row.get("NumberOfStudyRelatedInstances") or row.get("NumberOfSeriesRelatedInstances", "")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 9 else 0


def _rows(call: Call, level: str, returned: str, keys: Row, limit: int) -> tuple[list[Row], bool]:
    """The first of the `returned` keys is the level's UID. A match without a usable one cannot be retrieved."""
    rows, is_cut = call.rows(level, dict.fromkeys(returned.split(), "") | keys, limit)
    return [row for row in rows if uids.is_usable(row[returned.split()[0]])], is_cut


def studies(call: Call, keys: Row, limit: int) -> tuple[list[Row], bool]:
    return _rows(call, "STUDY", STUDY_KEYS, keys, limit)


def below(call: Call, target: Target) -> tuple[list[Row], bool]:
    """A study's series, or a series' images."""
    level, returned = ("IMAGE", _IMAGE_KEYS) if target.series else ("SERIES", _SERIES_KEYS)
    return _rows(call, level, returned, target.keys, MAX_BELOW_STUDY)


def instances(call: Call, target: Target) -> Iterator[Target]:
    if target.instance:
        yield target
        return
    rows, is_cut = below(call, target)
    for row in rows:
        series = target.series or row["SeriesInstanceUID"]
        yield from instances(call, Target(target.study, series, row.get("SOPInstanceUID", "")))
    if is_cut:
        raise ListCut(f"{call.node} does not list all of the study.")


class ListCut(CallFailed):
    pass
