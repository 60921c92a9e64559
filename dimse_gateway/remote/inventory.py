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

EARLIEST, LATEST = date(1900, 1, 1), date(2099, 12, 31)
MAX_ANSWER = 5000
_ID_CHARACTERS = set(string.ascii_letters + string.digits + string.punctuation + " ") - set("*?\\")
_KEPT = ("StudyInstanceUID", "NumberOfStudyRelatedInstances", "StudyDate", "PatientID", "PatientName")


def _uids(answer: PulledRange) -> set[str]:
    return {study["StudyInstanceUID"] for study in answer.studies}


@dataclass
class Inventory:
    call: Call
    since: date | None
    until: date | None
    # By UID: the number of instances, or zero if that is unknown.
    dated: dict[str, int] = field(default_factory=dict)
    undated: dict[str, int] = field(default_factory=dict)
    # Queries whose answer stayed capped.
    doubts: list[str] = field(default_factory=list)
    # An answer for one day, or for no date, was capped. A study with neither ID nor name may hide there.
    was_capped: bool = False
    _longest: int = 1
    _characters: set[str] = field(default_factory=_ID_CHARACTERS.copy)

    @property
    def name(self) -> str:
        return f"{self.since or ''}/{self.until or ''}"

    def take(self, undated_too: bool) -> None:
        self._by_date(self.since or EARLIEST, self.until or LATEST)
        # Only a query without a date is sure to match them.
        if undated_too and self._is_suspect(self._ask("")):
            self._by_patient("")

    def _by_date(self, first: date, last: date) -> None:
        if not self._is_suspect(self._ask(dates := f"{first:%Y%m%d}-{last:%Y%m%d}")):
            return
        if first == last:
            self._by_patient(dates)
        else:
            middle = first + (last - first) // 2
            self._by_date(first, middle)
            self._by_date(middle + timedelta(1), last)

    def _by_patient(self, dates: str) -> None:
        """By name too, for studies without an ID."""
        whole = self._ask(dates)
        found = self._by_start(dates, "PatientID", "")
        if whole.is_cut or found - _uids(whole):
            self.was_capped = True
            found |= self._by_start(dates, "PatientName", "")
            if not _uids(whole) <= found:
                self.doubts.append(f"the studies of {dates or 'any date'}")

    def _by_start(self, dates: str, keyword: str, start: str) -> set[str]:
        found: set[str] = set()
        is_name = keyword == "PatientName"
        # Archives ignore the case of names, so each would be found again in every spelling.
        characters = {one.upper()[0] for one in self._characters} if is_name else self._characters
        for character in (
            sorted(characters - {" "} if not start else characters) if len(start) < (8 if is_name else 64) else ()
        ):
            answer = self._ask(dates, keyword, f"{start}{character}*")
            # Some archives take a sign for a wildcard, or ignore the key. Splitting further would never end.
            if all(study[keyword].casefold().startswith((start + character).casefold()) for study in answer.studies):
                found |= _uids(answer)
                if self._is_suspect(answer):
                    found |= self._by_start(dates, keyword, start + character)
                    if (
                        keyword == "PatientID"
                        and (own := self._ask(dates, keyword, start + character)).is_cut
                        and own.studies
                    ):
                        self.doubts.append(f"one patient's studies of {dates or 'any date'}")
        return found

    def _is_suspect(self, answer: PulledRange) -> bool:
        return bool(answer.is_cut and answer.studies) or 1 < len(answer.studies) == self._longest

    def _ask(self, dates: str, keyword: str = "PatientID", value: str = "") -> PulledRange:
        """Or remembers the answer from before an interruption."""
        named = {"node": self.call.node, "pull": self.name, "query": f"{dates} {keyword} {value}"}
        if not (answer := PulledRange.objects.filter(**named).first()):
            rows, is_cut = querying.studies(self.call, {"StudyDate": dates, keyword: value}, MAX_ANSWER)
            answer = PulledRange(**named, studies=[{key: row[key] for key in _KEPT} for row in rows], is_cut=is_cut)
            if rows:
                answer.save()
        for study in answer.studies:
            uid, day = study["StudyInstanceUID"], study["StudyDate"]
            if not (len(day) == 8 and f"{EARLIEST:%Y%m%d}" <= day <= f"{LATEST:%Y%m%d}"):
                self.undated[uid] = querying.count_in(study)
            elif f"{self.since or EARLIEST:%Y%m%d}" <= day <= f"{self.until or LATEST:%Y%m%d}":
                self.dated[uid] = querying.count_in(study)
            self._characters |= set(study["PatientID"] + study["PatientName"][:3]) - set("*?\\")
        self._longest = max(self._longest, len(answer.studies))
        return answer

    def forget(self) -> None:
        PulledRange.objects.filter(node=self.call.node, pull=self.name).delete()
