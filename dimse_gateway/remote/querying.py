"""Queries another archive level by level in the Study Root model, which every archive answers."""

from collections.abc import Iterator
from dataclasses import dataclass

from django.db.models import Q, QuerySet

from dimse_gateway.requestor import CallFailed
from dimse_gateway.scu import Call, Row
from forum.archive.models import Instance, Study
from forum.imaging import uids

MAX_BELOW_STUDY = 50_000

# The query keys that we ask to have returned at each level. The first is the level's UID.
STUDY_KEYS = """StudyInstanceUID PatientName PatientID PatientBirthDate PatientSex PatientAge StudyDate StudyTime
    StudyID AccessionNumber StudyDescription ReferringPhysicianName ModalitiesInStudy NumberOfStudyRelatedSeries
    NumberOfStudyRelatedInstances"""
_SERIES_KEYS = "SeriesInstanceUID Modality SeriesNumber SeriesDescription NumberOfSeriesRelatedInstances"
_IMAGE_KEYS = "SOPInstanceUID SOPClassUID InstanceNumber"


@dataclass(frozen=True, slots=True)
class Target:
    """A study, series or instance at another archive, named by its UIDs."""

    study: str
    series: str = ""
    instance: str = ""

    @property
    def keys(self) -> Row:
        """The query keys that name it."""
        by_keyword = {"StudyInstanceUID": self.study, "SeriesInstanceUID": self.series, "SOPInstanceUID": self.instance}
        return {keyword: uid for keyword, uid in by_keyword.items() if uid}

    @property
    def level(self) -> str:
        if self.instance:
            return "IMAGE"
        return "SERIES" if self.series else "STUDY"

    def held(self) -> QuerySet[Instance]:
        """Return the instances of it that this archive holds."""
        if self.instance:
            return Instance.objects.filter(uid=self.instance)
        own_studies = Study.objects.filter(Q(uid=self.study) | Q(received_uid=self.study))
        in_study = Instance.objects.filter(series__study__in=own_studies)
        if self.series:
            return in_study.filter(Q(series__uid=self.series) | Q(series__received_uid=self.series))
        return in_study


def count_in(row: Row) -> int:
    """Return how many instances a matching study or series has, or zero if the other archive does not say."""
    text = row.get("NumberOfStudyRelatedInstances") or row.get("NumberOfSeriesRelatedInstances", "")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 9 else 0


def _rows(call: Call, level: str, return_keys: str, keys: Row, limit: int) -> tuple[list[Row], bool]:
    """Query at a level, and return the matches and whether there may be more.

    The first of the `return_keys` is the level's UID. A match without a usable one cannot be retrieved, and is dropped.
    """
    keywords = return_keys.split()
    uid_keyword = keywords[0]
    rows, is_cut = call.rows(level, dict.fromkeys(keywords, "") | keys, limit)
    return [row for row in rows if uids.is_usable(row[uid_keyword])], is_cut


def studies(call: Call, keys: Row, limit: int) -> tuple[list[Row], bool]:
    """Return the studies that match the query keys, and whether there may be more."""
    return _rows(call, "STUDY", STUDY_KEYS, keys, limit)


def below(call: Call, target: Target) -> tuple[list[Row], bool]:
    """Return the series of a study or the images of a series, and whether there may be more."""
    if target.series:
        return _rows(call, "IMAGE", _IMAGE_KEYS, target.keys, MAX_BELOW_STUDY)
    return _rows(call, "SERIES", _SERIES_KEYS, target.keys, MAX_BELOW_STUDY)


def instances(call: Call, target: Target) -> Iterator[Target]:
    """Yield every instance that the other archive lists for the target. Raise `ListCut` if it may have more."""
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
    """The other archive cut short its list of a study's series or instances."""
