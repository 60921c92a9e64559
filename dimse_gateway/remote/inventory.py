"""Lists every study of another archive, although it caps its answers, and may do so without saying.

A cap is the same for every query. So an answer that is shorter than another one is whole, and any as long as the
longest is split: by date, and within a day by the start of the patient ID.
"""

import string
from dataclasses import dataclass, field
from datetime import date, timedelta

from dimse_gateway.calls import Call
from dimse_gateway.remote import querying
from dimse_gateway.remote.models import PulledRange

EARLIEST, LATEST = date(1900, 1, 1), date(2099, 12, 31)
MAX_ANSWER = 5000
_ID_CHARACTERS = set(string.ascii_letters + string.digits + string.punctuation + " ") - set("*?\\")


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
    _longest: int = 1
    _answered: int = 0
    _characters: set[str] = field(default_factory=_ID_CHARACTERS.copy)

    @property
    def name(self) -> str:
        return f"{self.since or ''}/{self.until or ''}"

    def take(self, undated_too: bool) -> None:
        self._by_date(self.since or EARLIEST, self.until or LATEST)
        # Only a query without a date is sure to match them.
        if undated_too and self._is_suspect("", "")[0]:
            self._by_patient("", "")

    def _by_date(self, first: date, last: date) -> None:
        dates = f"{first:%Y%m%d}-{last:%Y%m%d}"
        if not self._is_suspect(dates, "")[0]:
            return
        if first == last:
            self._by_patient(dates, "")
        else:
            middle = first + (last - first) // 2
            self._by_date(first, middle)
            self._by_date(middle + timedelta(1), last)

    def _by_patient(self, dates: str, start: str) -> None:
        if start and self._is_suspect(dates, start)[1]:
            self.doubts.append(f"one patient's studies of {dates or 'any date'}")
        before = self._answered
        for character in sorted(self._characters) if len(start) < 64 else ():
            if (start or character != " ") and self._is_suspect(dates, f"{start}{character}*")[0]:
                self._by_patient(dates, start + character)
        if not start and self._answered == before and self._is_suspect(dates, "")[1]:
            self.doubts.append(f"the studies of {dates or 'any date'}")

    def _is_suspect(self, dates: str, patient_id: str) -> tuple[bool, bool]:
        """Asks, or remembers the answer from before an interruption. Also gives whether it was cut for certain."""
        named = {"node": self.call.node, "pull": self.name, "query": f"{dates} {patient_id}"}
        if not (answer := PulledRange.objects.filter(**named).first()):
            rows, is_cut = querying.studies(self.call, {"StudyDate": dates, "PatientID": patient_id}, MAX_ANSWER)
            studies = [
                [row["StudyInstanceUID"], querying.count_in(row), row["StudyDate"], row["PatientID"]] for row in rows
            ]
            answer = PulledRange(**named, studies=studies, is_cut=is_cut)
            if rows:
                answer.save()
        for uid, count, day, found_id in answer.studies:
            is_dated = len(day) == 8 and f"{EARLIEST:%Y%m%d}" <= day <= f"{LATEST:%Y%m%d}"
            if not is_dated:
                self.undated[uid] = count
            elif f"{self.since or EARLIEST:%Y%m%d}" <= day <= f"{self.until or LATEST:%Y%m%d}":
                self.dated[uid] = count
            self._characters |= set(found_id) - set("*?\\")
        self._longest = max(self._longest, len(answer.studies))
        # Some archives take a sign for a wildcard, or ignore the key. Splitting further would never end.
        if not all(study[3].casefold().startswith(patient_id.rstrip("*").casefold()) for study in answer.studies):
            return False, False
        self._answered += bool(answer.studies)
        return (answer.is_cut and bool(answer.studies)) or 1 < len(answer.studies) == self._longest, answer.is_cut

    def forget(self) -> None:
        PulledRange.objects.filter(node=self.call.node, pull=self.name).delete()
