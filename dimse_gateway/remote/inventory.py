"""Lists every study of another archive, although it caps its answers, and may do so without saying.

A cap is the same for every query. So an answer that is shorter than another one is whole, and any as long as the
longest is split: by date, and within a day by the start of the patient's ID and name.
"""

import string
from dataclasses import dataclass, field
from datetime import date, timedelta

from dimse_gateway.remote import querying
from dimse_gateway.remote.models import PulledRange
from dimse_gateway.scu import Call

EARLIEST = date(1900, 1, 1)
LATEST = date(2099, 12, 31)
MAX_ANSWER = 5000
# These have a meaning of their own in a query key.
_QUERY_SYNTAX = set("*?\\")
_ID_CHARACTERS = set(string.ascii_letters + string.digits + string.punctuation + " ") - _QUERY_SYNTAX
# The longest prefixes by which a query is split.
_MAX_NAME_PREFIX = 8
_MAX_ID_PREFIX = 64
_KEPT_KEYWORDS = ("StudyInstanceUID", "NumberOfStudyRelatedInstances", "StudyDate", "PatientID", "PatientName")


def _study_uids(answer: PulledRange) -> set[str]:
    return {study["StudyInstanceUID"] for study in answer.studies}


@dataclass
class Inventory:
    """The studies that another archive has between two dates. `take` fills it in."""

    call: Call
    since: date | None
    until: date | None
    # Each study's number of instances by its UID, or zero if that is unknown.
    dated: dict[str, int] = field(default_factory=dict)
    undated: dict[str, int] = field(default_factory=dict)
    # Queries whose answer stayed capped.
    doubts: list[str] = field(default_factory=list)
    # An answer for one day, or for no date, was capped. A study with neither ID nor name may hide there.
    was_capped: bool = False
    # The most studies in any answer so far, which may be the archive's cap.
    _longest: int = 1
    # The characters with which a prefix is extended. Those seen in answers are added.
    _characters: set[str] = field(default_factory=_ID_CHARACTERS.copy)

    @property
    def name(self) -> str:
        """The date range, under which this pull's answers are saved."""
        return f"{self.since or ''}/{self.until or ''}"

    def take(self, undated_too: bool) -> None:
        """Query the other archive until all its studies in the range are listed, or are noted in `doubts`."""
        self._by_date(self.since or EARLIEST, self.until or LATEST)
        # Only a query without a date is sure to match the undated studies.
        if undated_too and self._may_be_capped(self._ask("")):
            self._by_patient("")

    def _by_date(self, first: date, last: date) -> None:
        """List the studies of a date range, and halve the range for as long as its answer may be capped."""
        dates = f"{first:%Y%m%d}-{last:%Y%m%d}"
        if not self._may_be_capped(self._ask(dates)):
            return
        if first == last:
            self._by_patient(dates)
        else:
            middle = first + (last - first) // 2
            self._by_date(first, middle)
            self._by_date(middle + timedelta(days=1), last)

    def _by_patient(self, dates: str) -> None:
        """List the studies of these dates by patient ID. If they were capped, also by name, for those without an ID."""
        unsplit = self._ask(dates)
        study_uids = self._by_prefix(dates, "PatientID", "")
        if unsplit.is_cut or study_uids - _study_uids(unsplit):
            self.was_capped = True
            study_uids |= self._by_prefix(dates, "PatientName", "")
            if not _study_uids(unsplit) <= study_uids:
                self.doubts.append(f"the studies of {dates or 'any date'}")

    def _by_prefix(self, dates: str, keyword: str, prefix: str) -> set[str]:
        """Return the UIDs of the studies whose patient ID or name goes on from `prefix`, with a query per character.

        An answer that may be capped is split again by the next character.
        """
        study_uids: set[str] = set()
        for character in self._next_characters(keyword, prefix):
            longer = prefix + character
            answer = self._ask(dates, keyword, f"{longer}*")
            # Some archives take a sign for a wildcard, or ignore the query key. Splitting further would never end.
            if not all(study[keyword].casefold().startswith(longer.casefold()) for study in answer.studies):
                continue
            study_uids |= _study_uids(answer)
            if not self._may_be_capped(answer):
                continue
            study_uids |= self._by_prefix(dates, keyword, longer)
            if keyword == "PatientID":
                # The patient whose whole ID this is matches none of the longer prefixes.
                exact = self._ask(dates, keyword, longer)
                if exact.is_cut and exact.studies:
                    self.doubts.append(f"one patient's studies of {dates or 'any date'}")
        return study_uids

    def _next_characters(self, keyword: str, prefix: str) -> list[str]:
        """Return the characters to try after a prefix of a patient's ID or name, or none if it is long enough."""
        if keyword == "PatientName":
            # Archives ignore the case of names, so each would be found again in every spelling.
            characters = {character.upper()[0] for character in self._characters}
            max_length = _MAX_NAME_PREFIX
        else:
            characters = self._characters
            max_length = _MAX_ID_PREFIX
        if len(prefix) >= max_length:
            return []
        if not prefix:
            characters = characters - {" "}
        return sorted(characters)

    def _may_be_capped(self, answer: PulledRange) -> bool:
        """Return whether an answer may be capped: the archive says so, or it is as long as the longest so far."""
        if answer.is_cut and answer.studies:
            return True
        return len(answer.studies) > 1 and len(answer.studies) == self._longest

    def _ask(self, dates: str, keyword: str = "PatientID", value: str = "") -> PulledRange:
        """Return the answer to one query, and add its studies to the inventory.

        An answer with studies is saved, so that a pull which was interrupted does not ask for it again.
        """
        fields = {"node": self.call.node, "pull": self.name, "query": f"{dates} {keyword} {value}"}
        answer = PulledRange.objects.filter(**fields).first()
        if not answer:
            rows, is_cut = querying.studies(self.call, {"StudyDate": dates, keyword: value}, MAX_ANSWER)
            studies = [{kept: row[kept] for kept in _KEPT_KEYWORDS} for row in rows]
            answer = PulledRange(**fields, studies=studies, is_cut=is_cut)
            if rows:
                answer.save()
        self._add_studies(answer)
        return answer

    def _add_studies(self, answer: PulledRange) -> None:
        """Sort an answer's studies into `dated` and `undated`, and learn its length and its patients' characters."""
        for study in answer.studies:
            uid = study["StudyInstanceUID"]
            day = study["StudyDate"]
            has_date = len(day) == len("YYYYMMDD") and f"{EARLIEST:%Y%m%d}" <= day <= f"{LATEST:%Y%m%d}"
            if not has_date:
                self.undated[uid] = querying.count_in(study)
            elif f"{self.since or EARLIEST:%Y%m%d}" <= day <= f"{self.until or LATEST:%Y%m%d}":
                self.dated[uid] = querying.count_in(study)
            self._characters |= set(study["PatientID"] + study["PatientName"][:3]) - _QUERY_SYNTAX
        self._longest = max(self._longest, len(answer.studies))

    def forget(self) -> None:
        """Delete the saved answers, so that the next pull of this range asks afresh."""
        PulledRange.objects.filter(node=self.call.node, pull=self.name).delete()
