"""Reads visual fields from static perimetry (PS3.3 C.8.26)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from forum.imaging.reports import Code
from forum.measurements.readers.items import Item, Reading, readings

MAX_POINTS = 1000

# No test point lies further from fixation than this.
_MAX_DEGREES = 120
_NORMALS = "ResultsNormalsSequence"
_INDICES = {
    "mean_deviation": ("dB", f"{_NORMALS} GlobalDeviationFromNormal"),
    "pattern_standard_deviation": ("dB", f"{_NORMALS} LocalizedDeviationFromNormal"),
    "mean_sensitivity": ("dB", "VisualFieldMeanSensitivity"),
    "foveal_sensitivity": ("dB", "FovealSensitivity"),
}
_FIELD_INDEX = "111852"
_HEMIFIELD_TEST = "111855"
# The codes of all test patterns lie in this range.
_FIRST_PATTERN, _LAST_PATTERN = "111800", "111814"
_PATTERNS = {"111800": "24-2", "111801": "10-2", "111802": "30-2", "111803": "60-4"}
# The codes for "diagnostic" and "screening". The method leaves them out, since the strategy says that too.
_PURPOSES = {"261004008", "360156006", "R-408C3", "R-42453"}
_WHITE = {"371251000", "G-A12B", ""}
# Goldmann's sizes, in square degrees.
_SIZES = {"I": 0.009, "II": 0.036, "III": 0.145, "IV": 0.58, "V": 2.32}
# The usual limits, in percent, from which a test is unreliable.
_FIXATION_LOSS_LIMIT = 20
_FALSE_ANSWER_LIMITS = {"Positive": 15, "Negative": 33}


class Point(NamedTuple):
    """One test point, with its sensitivity and its total and pattern deviation.

    Its position is in degrees from fixation, to the patient's right and upward. So no eye is ever mirrored.
    """

    x: float
    y: float
    result: str
    sensitivity: float | None
    total: float | None
    total_probability: float | None
    pattern: float | None
    pattern_probability: float | None


class Trial(NamedTuple):
    """One check of a test's reliability: its fixation losses, false positives or false negatives."""

    kind: str
    percent: float | None
    # Such as "2/14". Empty unless the percentage was worked out from counts.
    counts: str
    is_excessive: bool


def _short_name(code: Code) -> str:
    """Return what a clinic calls a test pattern or a strategy, such as "24-2"."""
    if code.scheme == "DCM" and code.value in _PATTERNS:
        return _PATTERNS[code.value]
    name = code.meaning.removeprefix("Visual Field ").removesuffix(" Test Pattern").removesuffix(" Test Strategy")
    return name or code.value


def _is_pattern(code: Code) -> bool:
    return _FIRST_PATTERN <= code.value <= _LAST_PATTERN or "pattern" in code.meaning.lower()


def _goldmann_size(area: float) -> str:
    """Return the Goldmann size that is nearest, by ratio, to a stimulus of this many square degrees."""
    return min(_SIZES, key=lambda size: max(_SIZES[size] / area, area / _SIZES[size]))


def _point(item: Item) -> Point | None:
    """Read one test point. Return None if it has no believable position."""
    x = item.number("VisualFieldTestPointXCoordinate")
    y = item.number("VisualFieldTestPointYCoordinate")
    if x is None or y is None or max(abs(x), abs(y)) > _MAX_DEGREES:
        return None
    normals = item.at("VisualFieldTestPointNormalsSequence")
    return Point(
        x,
        y,
        result=item.text("StimulusResults"),
        sensitivity=item.number("SensitivityValue"),
        total=normals.number("AgeCorrectedSensitivityDeviationValue"),
        total_probability=normals.number("AgeCorrectedSensitivityDeviationProbabilityValue"),
        pattern=normals.number("GeneralizedDefectCorrectedSensitivityDeviationValue"),
        pattern_probability=normals.number("GeneralizedDefectCorrectedSensitivityDeviationProbabilityValue"),
    )


@dataclass(frozen=True)
class Field:
    """One visual field test, read from its header."""

    root: Item

    @cached_property
    def points(self) -> list[Point]:
        """The test points that have a believable position."""
        points = map(_point, self.root.all("VisualFieldTestPointSequence")[:MAX_POINTS])
        return [point for point in points if point]

    @property
    def method(self) -> str:
        """The test's pattern and strategy, and its stimulus unless that is the usual white size III."""
        codes = [code for code in self.root.codes("PerformedProtocolCodeSequence") if code.value not in _PURPOSES]
        parts = sorted(map(_short_name, codes))
        if not any(map(_is_pattern, codes)):
            reach = max((max(abs(point.x), abs(point.y)) for point in self.points), default=0)
            parts.insert(0, f"{len(self.points)} points to {reach:g}°")
        area = self.root.number("StimulusArea")
        if area is not None and area > 0:
            size = _goldmann_size(area)
            if size != "III":
                parts.append(f"size {size}")
        colour = self.root.code("StimulusColorCodeSequence")
        if colour.value not in _WHITE:
            parts.append(colour.meaning.lower())
        return ", ".join(parts)

    @property
    def trials(self) -> list[Trial]:
        """The fixation losses, the false positives and the false negatives, in that order."""
        fixation = self.root.at("FixationSequence")
        catch_trials = self.root.at("VisualFieldCatchTrialSequence")
        fixation_losses = _trial(
            "fixation_losses",
            wrong=fixation.number("PatientNotProperlyFixatedQuantity"),
            total=fixation.number("FixationCheckedQuantity"),
            estimate=None,
            verdict=fixation.text("ExcessiveFixationLosses"),
            limit=_FIXATION_LOSS_LIMIT,
        )
        false_answers = [
            _trial(
                f"false_{answer.lower()}s",
                wrong=catch_trials.number(f"False{answer}sQuantity"),
                total=catch_trials.number(f"{answer}CatchTrialsQuantity"),
                estimate=catch_trials.number(f"False{answer}sEstimate"),
                verdict=catch_trials.text(f"ExcessiveFalse{answer}s"),
                limit=limit,
            )
            for answer, limit in _FALSE_ANSWER_LIMITS.items()
        ]
        return [fixation_losses, *false_answers]

    @property
    def is_unreliable(self) -> bool:
        """True if the device's remark calls the test unreliable, or any of its trials had too many errors."""
        is_called_so = re.search(r"\b(low|poor|unreliable|excessive)", self.remark, re.IGNORECASE)
        return bool(is_called_so) or any(trial.is_excessive for trial in self.trials)

    @property
    def remark(self) -> str:
        """What the device says about the patient's reliability, as free text."""
        return self.root.text("PatientReliabilityIndicator")

    def _observation(self, code: str) -> Item:
        """Return the global result that has this code, or an empty item."""
        for result in self.root.all("VisualFieldGlobalResultsIndexSequence"):
            observation = result.at("DataObservationSequence")
            if observation.code("ConceptNameCodeSequence").value == code:
                return observation
        return Item({}, self.root.charset)

    @property
    def hemifield_test(self) -> str:
        """The result of the glaucoma hemifield test in words, or empty."""
        return self._observation(_HEMIFIELD_TEST).code("ConceptCodeSequence").meaning

    def probability_of(self, kind: str) -> float | None:
        """Return the probability in percent that the device gives for its MD or PSD. Other kinds have none."""
        name = {"mean_deviation": "Global", "pattern_standard_deviation": "Localized"}.get(kind)
        if not name:
            return None
        return self.root.number(f"{_NORMALS} {name}DeviationProbabilitySequence {name}DeviationProbability")

    def readings(self) -> Iterator[Reading]:
        """Return the global indices and the trials' percentages, each marked if the test is unreliable."""
        eye = self.root.eye
        method = self.method
        results = readings(self.root, _INDICES, eye, method)
        results += readings(self._observation(_FIELD_INDEX), {"visual_field_index": ("%", "NumericValue")}, eye, method)
        for trial in self.trials:
            if trial.percent is not None:
                results.append(Reading(trial.kind, eye, trial.percent, "%", method))
        return (reading._replace(is_unreliable=self.is_unreliable) for reading in results)


def _trial(
    kind: str, wrong: float | None, total: float | None, estimate: float | None, verdict: str, limit: int
) -> Trial:
    """Return a trial with the device's estimate as its percentage, or else the share of `wrong` in `total`.

    The device's `verdict` says whether that is excessive. Where it gives none, the `limit` does.
    """
    percent = estimate
    counts = ""
    if estimate is None and wrong is not None and total:
        percent = round(100 * wrong / total, 1)
        counts = f"{wrong:g}/{total:g}"
    is_over_limit = percent is not None and percent >= limit
    is_excessive = (verdict == "YES") if verdict else is_over_limit
    return Trial(kind, percent, counts, is_excessive)
