"""Picks the few values that a doctor looks at first: each eye's latest with its change, and a document's key value."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from forum.imaging import values
from forum.measurements import typed
from forum.measurements.display import formatting, tables
from forum.measurements.models import Measurement

# In the order of the table. The thicknesses of the retina and the nerve fibres stand where the star is.
_LEADING = (
    typed.ACUITY,
    typed.PRESSURE,
    "*",
    "mean_deviation",
    "visual_field_index",
    "spherical_equivalent",
    "axial_length",
    typed.THICKNESS,
)
# For a document that has none of those.
_OTHER_KEY_VALUES = ("steep_k", "iol_power", "sphere")
_LABELS = {
    "spherical_equivalent": "Sph. equivalent",
    "macular_center_subfield_thickness": "Central thickness",
    "steep_k": "K steep",
}
_KEY_VALUE_PREFIXES = {"mean_deviation": "MD ", "spherical_equivalent": "SE ", "steep_k": "K "}


@dataclass
class Latest:
    """One eye's newest value of a kind, and the value that it is compared with."""

    now: Measurement
    # The newest reliable one of an earlier day.
    before: Measurement | None

    @property
    def text(self) -> str:
        return short_text(self.now)

    @property
    def change(self) -> str:
        """The difference with its sign, such as "+3". For an acuity it is the earlier one, as in "was 0.63"."""
        if not self.before or self.now.is_unreliable:
            return ""
        if short_text(self.before) == self.text:
            return "unchanged"
        if self.now.kind == typed.ACUITY or self.before.unit != self.now.unit:
            return f"was {short_text(self.before).partition(' · ')[0]}"
        difference = _shown_number(self.now) - _shown_number(self.before)
        _, unit = formatting.in_shown_unit(self.now.kind, 0, self.now.unit)
        if unit in ("D", "mm", "dB"):
            return formatting.number(difference, signed=True)
        return formatting.number(difference, 1, signed=True).removesuffix(".0")

    @property
    def dates(self) -> str:
        """When it was measured, and when the value that it is compared with was."""
        day = values.display_date(self.now.at[:8]) or "Undated"
        if self.before and self.change:
            return f"{day}, against {values.display_date(self.before.at[:8])}"
        return day

    @property
    def direction(self) -> str:
        """Whether the number has gone "up" or "down". It does not say whether that is good."""
        if not self.before or self.change in ("", "unchanged") or self.now.value == self.before.value:
            return ""
        return "up" if self.now.value > self.before.value else "down"


@dataclass
class Row:
    """One kind of value by one method, for the right and the left eye."""

    label: str
    method: str
    by_eye: dict[str, Latest] = field(default_factory=dict)

    @property
    def shared_dates(self) -> str:
        """The dates of both eyes if they are the same, so that they are written once."""
        dates = {latest.dates for latest in self.by_eye.values()}
        return dates.pop() if len(self.by_eye) == 2 and len(dates) == 1 else ""


def _shown_number(one: Measurement) -> float:
    value, _ = formatting.in_shown_unit(one.kind, one.value, one.unit)
    return value


def _rank(kind: str) -> int | None:
    """Return a kind's place among the leading ones, or None if it is not one of them."""
    if kind in _LEADING:
        return _LEADING.index(kind)
    return _LEADING.index("*") if tables.is_headline_thickness(kind) else None


def label(kind: str) -> str:
    return _LABELS.get(kind) or formatting.label(kind)


def short_text(one: Measurement) -> str:
    """Format a value for a small space. An acuity has two of its notations, as in "0.50 · 20/40"."""
    if one.kind == typed.ACUITY and one.unit == "decimal":
        return formatting.acuity(one.value).partition(" · 6/")[0]
    value = round(one.value, 1) if one.unit in ("um", "%", "mmHg") else one.value
    return formatting.quantity(one.kind, value, one.unit)


def latest(oldest_first: Iterable[Measurement]) -> list[Row]:
    """Return a row for each leading kind, and each method by which an eye was last measured.

    A change is between values of one method. Only pressures are compared whatever the tonometer.
    """
    histories = defaultdict(list)
    last_days: dict[tuple[str, str], str] = {}
    for one in oldest_first:
        if one.eye in ("R", "L") and _rank(one.kind) is not None:
            method = "" if one.kind == typed.PRESSURE else one.method
            histories[one.kind, method, one.eye].append(one)
            last_days[one.kind, one.eye] = one.at[:8]
    rows: dict[tuple[str, str], Row] = {}
    for (kind, method, eye), history in histories.items():
        now = history[-1]
        if now.at[:8] == last_days[kind, eye]:
            earlier = [one for one in history if one.at and one.at[:8] < now.at[:8] and not one.is_unreliable]
            row = rows.setdefault((kind, method), Row(label(kind), method))
            row.by_eye[eye] = Latest(now, earlier[-1] if earlier else None)
    return [rows[kind, method] for kind, method in sorted(rows, key=lambda pair: (_rank(pair[0]), pair))]


def key_values(measurements: Iterable[Measurement]) -> list[tuple[Measurement, str]]:
    """Return the most telling of one document's values for each eye, the right eye first, each with its text."""

    def order(one: Measurement) -> int:
        rank = _rank(one.kind)
        return len(_LEADING) + _OTHER_KEY_VALUES.index(one.kind) if rank is None else rank

    telling = [one for one in measurements if _rank(one.kind) is not None or one.kind in _OTHER_KEY_VALUES]
    chosen = []
    for eye in ("R", "L", "B", ""):
        of_eye = [one for one in telling if one.eye == eye]
        if of_eye:
            one = min(of_eye, key=order)
            chosen.append((one, _KEY_VALUE_PREFIXES.get(one.kind, "") + short_text(one)))
    return chosen
