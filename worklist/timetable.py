"""Lays orders out along a time axis: a day's in a column for each station, and a week's in a column for each day."""

from calendar import SATURDAY, SUNDAY
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, time

from forum.nodes.models import Node
from worklist.models import Order, State, today
from worklist.stations import Stations

# These hours are always on the axis. Others join it when something is scheduled in them.
_USUAL_HOURS = range(8, 18)
# A longer run of empty hours outside the usual ones is left out, such as the night after an order for 00:00.
_LONGEST_EMPTY_RUN = 2


@dataclass
class Visit:
    """One patient's orders for one day, earliest first. Cancelled ones count only if all are cancelled."""

    orders: list[Order]

    @property
    def time(self) -> str:
        return self.orders[0].time

    @property
    def titles(self) -> str:
        return ", ".join(order.title for order in self.orders)

    @property
    def next_order(self) -> Order:
        """The first exam that can still be moved, or else the first of all."""
        return next((order for order in self.orders if order.is_changeable), self.orders[0])

    @property
    def done_count(self) -> int:
        return sum(bool(order.results_at) or order.state == State.COMPLETED for order in self.orders)

    @property
    def status(self) -> State:
        """Completed when every exam is done, in progress when some are, and otherwise the next exam's status."""
        if self.done_count == len(self.orders):
            return State.COMPLETED
        return State.IN_PROGRESS if self.done_count else self.next_order.status


@dataclass
class Column:
    """One station's orders on the day's schedule. The column without a title holds the orders for any station."""

    title: str
    node: Node | None
    orders: list[Order] = field(default_factory=list)

    @property
    def waiting(self) -> int:
        """The number of the column's orders that are still on the worklist."""
        return sum(order.listed_until >= today() for order in self.orders)


@dataclass
class Day:
    """One day's visits on the week's schedule."""

    date: date
    visits: list[Visit]

    @property
    def count(self) -> int:
        """The number of visits that are not cancelled."""
        return sum(visit.status != State.CANCELLED for visit in self.visits)

    @property
    def is_free_weekend(self) -> bool:
        return not self.visits and self.date.weekday() in (SATURDAY, SUNDAY)


@dataclass
class Slot:
    """One row of a timetable, with what starts during it in each column."""

    start: time
    # Each column, with its orders or visits.
    cells: list[tuple[Column | Day, list[Order | Visit]]]
    follows_a_gap: bool
    # How much of the slot has passed, in per cent, if the present moment is in it.
    now_at: int | None


def by_station(orders: list[Order]) -> list[Column]:
    """Group orders into a column for each station, sorted by AE title, with "any station" last.

    A node that has a modality gets a column even if it has no orders.
    """
    stations = Stations()
    columns = {title: Column(title, node) for title, node in stations.nodes.items() if node.modality}
    for order in orders:
        for title in stations.of_order(order) or [""]:
            if title not in columns:
                columns[title] = Column(title, stations.nodes.get(title))
            columns[title].orders.append(order)
    return sorted(columns.values(), key=lambda column: (not column.title, column.title))


def by_day(orders: list[Order], days: list[date]) -> list[Day]:
    """Group orders, which are in order of time, into the visits of each of these days."""
    grouped: dict[str, dict[int, list[Order]]] = defaultdict(dict)
    for order in orders:
        grouped[order.date].setdefault(order.study.patient_id, []).append(order)
    return [Day(day, [_visit(of_patient) for of_patient in grouped[f"{day:%Y%m%d}"].values()]) for day in days]


def _visit(orders: list[Order]) -> Visit:
    return Visit([order for order in orders if order.state != State.CANCELLED] or orders)


def shared_names(orders: list[Order]) -> set[str]:
    """Return the names, as `Patient.name_key_1` has them, that several of these orders' patients have on one day."""
    patients = {(order.date, order.patient) for order in orders}
    counts = Counter((day, patient.name_key_1) for day, patient in patients)
    return {name for (_, name), count in counts.items() if count > 1}


def slots(columns: Sequence[Column | Day], minutes: int, now: time | None) -> list[Slot]:
    """Return the rows of a timetable, each so many minutes long. `now` is None unless it shows today."""
    entries: dict[tuple[time, int], list[Order | Visit]] = defaultdict(list)
    for number, column in enumerate(columns):
        of_column: Sequence[Order | Visit] = column.orders if isinstance(column, Column) else column.visits
        for entry in sorted(of_column, key=lambda one: one.time):
            start = _slot_start(time(int(entry.time[:2]), int(entry.time[2:4])), minutes)
            entries[start, number].append(entry)
    hours = _hours({start.hour for start, _ in entries} | ({now.hour} if now else set()))
    rows = []
    for hour in hours:
        for minute in range(0, 60, minutes):
            start = time(hour, minute)
            cells = [(column, entries[start, number]) for number, column in enumerate(columns)]
            follows_a_gap = minute == 0 and hour != hours[0] and hour - 1 not in hours
            now_at = None
            if now and _slot_start(now, minutes) == start:
                now_at = 100 * (now.minute - minute) // minutes
            rows.append(Slot(start, cells, follows_a_gap, now_at))
    return rows


def _slot_start(moment: time, minutes: int) -> time:
    return time(moment.hour, moment.minute - moment.minute % minutes)


def _hours(busy: set[int]) -> list[int]:
    """Return the hours of the axis in order: the usual ones, the busy ones, and short runs between them."""
    hours: list[int] = []
    for hour in sorted(busy.union(_USUAL_HOURS)):
        if hours and hour - hours[-1] - 1 <= _LONGEST_EMPTY_RUN:
            hours += range(hours[-1] + 1, hour)
        hours.append(hour)
    return hours
