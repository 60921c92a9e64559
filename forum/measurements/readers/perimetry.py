"""Static perimetry (PS3.3 C.8.26)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from forum.imaging.reports import Code
from forum.measurements.readers.items import Item, Reading, readings

MAX_POINTS = 1000

_NORMALS, _TRIALS = "ResultsNormalsSequence", "VisualFieldCatchTrialSequence"
_INDICES = {
    "mean_deviation": ("dB", f"{_NORMALS} GlobalDeviationFromNormal"),
    "pattern_standard_deviation": ("dB", f"{_NORMALS} LocalizedDeviationFromNormal"),
    "mean_sensitivity": ("dB", "VisualFieldMeanSensitivity"),
    "foveal_sensitivity": ("dB", "FovealSensitivity"),
}
_FIELD_INDEX, _HEMIFIELD_TEST = "111852", "111855"
_PATTERNS = {"111800": "24-2", "111801": "10-2", "111802": "30-2", "111803": "60-4"}
# Diagnostic or screening, which the strategy says too.
_PURPOSES = {"261004008", "360156006", "R-408C3", "R-42453"}
_WHITE = {"371251000", "G-A12B", ""}
# Goldmann's sizes, in square degrees.
_SIZES = {"I": 0.009, "II": 0.036, "III": 0.145, "IV": 0.58, "V": 2.32}


class Point(NamedTuple):
    """In degrees from fixation, to the patient's right and upward. So no eye is ever mirrored."""

    x: float
    y: float
    result: str
    sensitivity: float | None
    total: float | None
    total_probability: float | None
    pattern: float | None
    pattern_probability: float | None


class Trial(NamedTuple):
    kind: str
    percent: float | None
    counts: str
    is_excessive: bool


def _named(code: Code) -> str:
    name = code.meaning.removeprefix("Visual Field ").removesuffix(" Test Pattern").removesuffix(" Test Strategy")
    return (_PATTERNS.get(code.value) if code.scheme == "DCM" else "") or name or code.value


@dataclass(frozen=True)
class Field:
    root: Item

    @cached_property
    def points(self) -> list[Point]:
        found = []
        for item in self.root.all("VisualFieldTestPointSequence")[:MAX_POINTS]:
            x, y = (item.number(f"VisualFieldTestPoint{axis}Coordinate") for axis in "XY")
            normals = item.at("VisualFieldTestPointNormalsSequence")
            deviations = [
                normals.number(f"{kind}CorrectedSensitivityDeviation{part}Value")
                for kind in ("Age", "GeneralizedDefect")
                for part in ("", "Probability")
            ]
            if x is not None and y is not None and max(abs(x), abs(y)) <= 120:
                found.append(Point(x, y, item.text("StimulusResults"), item.number("SensitivityValue"), *deviations))
        return found

    @property
    def method(self) -> str:
        """Pattern and strategy, and the stimulus unless it is the usual white size III."""
        codes = [code for code in self.root.codes("PerformedProtocolCodeSequence") if code.value not in _PURPOSES]
        parts = sorted(map(_named, codes))
        if not any("111800" <= code.value <= "111814" or "pattern" in code.meaning.lower() for code in codes):
            reach = max((max(abs(point.x), abs(point.y)) for point in self.points), default=0)
            parts.insert(0, f"{len(self.points)} points to {reach:g}°")
        if (area := self.root.number("StimulusArea")) and area > 0:
            size = min(_SIZES, key=lambda name: max(_SIZES[name] / area, area / _SIZES[name]))
            parts += [f"size {size}"] * (size != "III")
        colour = self.root.code("StimulusColorCodeSequence")
        return ", ".join(parts + [colour.meaning.lower()] * (colour.value not in _WHITE))

    @property
    def trials(self) -> list[Trial]:
        """The device's verdict counts. Where it gives none, the usual limits do."""
        fixation, catches = self.root.at("FixationSequence"), self.root.at(_TRIALS)
        lost = (fixation.number("PatientNotProperlyFixatedQuantity"), fixation.number("FixationCheckedQuantity"))
        found = [_trial("fixation_losses", *lost, None, fixation.text("ExcessiveFixationLosses"), limit=20)]
        for name, limit in (("Positive", 15), ("Negative", 33)):
            counts = catches.number(f"False{name}sQuantity"), catches.number(f"{name}CatchTrialsQuantity")
            estimate, verdict = catches.number(f"False{name}sEstimate"), catches.text(f"ExcessiveFalse{name}s")
            found.append(_trial(f"false_{name.lower()}s", *counts, estimate, verdict, limit))
        return found

    @property
    def is_unreliable(self) -> bool:
        is_called_so = re.search(r"\b(low|poor|unreliable|excessive)", self.remark, re.IGNORECASE)
        return bool(is_called_so) or any(trial.is_excessive for trial in self.trials)

    @property
    def remark(self) -> str:
        return self.root.text("PatientReliabilityIndicator")

    def _observation(self, code: str) -> Item:
        found = (one.at("DataObservationSequence") for one in self.root.all("VisualFieldGlobalResultsIndexSequence"))
        return next(
            (one for one in found if one.code("ConceptNameCodeSequence").value == code), Item({}, self.root.charset)
        )

    @property
    def hemifield_test(self) -> str:
        return self._observation(_HEMIFIELD_TEST).code("ConceptCodeSequence").meaning

    def probability_of(self, kind: str) -> float | None:
        name = {"mean_deviation": "Global", "pattern_standard_deviation": "Localized"}.get(kind)
        return (
            self.root.number(f"{_NORMALS} {name}DeviationProbabilitySequence {name}DeviationProbability")
            if name
            else None
        )

    def readings(self) -> Iterator[Reading]:
        eye, method = self.root.eye, self.method
        found = readings(self.root, _INDICES, eye, method)
        found += readings(self._observation(_FIELD_INDEX), {"visual_field_index": ("%", "NumericValue")}, eye, method)
        found += [Reading(one.kind, eye, one.percent, "%", method) for one in self.trials if one.percent is not None]
        return (reading._replace(is_unreliable=self.is_unreliable) for reading in found)


def _trial(kind: str, wrong: float | None, of: float | None, estimate: float | None, verdict: str, limit: int) -> Trial:
    is_counted = estimate is None and wrong is not None and bool(of)
    percent = round(100 * (wrong or 0) / (of or 1), 1) if is_counted else estimate
    is_excessive = verdict == "YES" if verdict else (percent or 0) >= limit
    return Trial(kind, percent, f"{wrong:g}/{of:g}" if is_counted else "", is_excessive)
