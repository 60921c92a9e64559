"""Works out how long after the injection each frame of an angiogram was taken. It never guesses a missing time."""

import re
from itertools import accumulate
from typing import NamedTuple

from forum.imaging import exams, tags, values
from forum.imaging.dataset import DataSet, ascii_text, functional_group, items, numbers

_HOUR = 3600
_DAY = 24 * _HOUR
# The injection has a time of day but no date. A frame outside this span is put down to a wrong clock.
_EARLIEST = -_HOUR / 2
_LATEST = 6 * _HOUR
# Some instruments write 00:00:00 for a start that they lack. It counts only if a frame follows soon after.
_LATEST_AFTER_MIDNIGHT = _HOUR / 2
_START_TIME = tags.named("ContrastBolusStartTime")
_UTC_OFFSET = re.compile(r"([+-])(\d\d)(\d\d)$", re.ASCII)


class Elapsed(NamedTuple):
    """The time from the injection to a frame. It is negative for a frame that was taken before."""

    seconds: float
    # One of the two times was stated only to the minute, or is not quite that of the acquisition.
    is_rough: bool = False

    def __str__(self) -> str:
        if self.seconds < 0:
            return "Before injection"
        minutes, seconds = divmod(int(self.seconds), 60)
        return f"{'About ' if self.is_rough else ''}{minutes}:{seconds:02} after injection"


class _Clock(NamedTuple):
    """A time of day."""

    seconds: float
    is_rough: bool


def since_injection(header: DataSet, frame_count: int) -> list[Elapsed | None]:
    """Return the time since the injection for each frame, with None where the header does not state it."""
    start = _injection(header)
    if not start:
        return [None] * frame_count
    return [_between(start, taken) if taken else None for taken in _frame_times(header, frame_count)]


def _between(start: _Clock, taken: _Clock) -> Elapsed | None:
    # The remainder carries the count across midnight.
    seconds = round((taken.seconds - start.seconds - _EARLIEST) % _DAY + _EARLIEST, 3)
    if start.seconds == 0 and seconds > _LATEST_AFTER_MIDNIGHT:
        return None
    return Elapsed(seconds, start.is_rough or taken.is_rough) if seconds <= _LATEST else None


def _injection(header: DataSet) -> _Clock | None:
    """Return when the image's dye was injected (PS3.3 C.7.6.4b, else C.7.6.4), or None if that is not clear."""
    agents = items(header, tags.named("ContrastBolusAgentSequence"))
    if len(agents) > 1:
        dye = exams.of(header).technique
        agents = [agent for agent in agents if exams.dye_in(agent) == dye] or agents
    starts = set()
    for agent in agents:
        phases = items(agent, tags.named("ContrastAdministrationProfileSequence"))
        stated = (_clock(ascii_text(item, _START_TIME)) for item in (*phases, agent))
        starts.add(next(filter(None, stated), None))
    if len(starts) > 1:
        return None
    return next(iter(starts), None) or _clock(ascii_text(header, _START_TIME))


def _frame_times(header: DataSet, frame_count: int) -> list[_Clock | None]:
    """Return when each frame was taken: by its own time, else by the start of the acquisition and its offset."""
    first = _clock_of_datetime(header, ascii_text(header, tags.named("AcquisitionDateTime")))
    first = first or _clock(ascii_text(header, tags.named("AcquisitionTime")))
    made = _clock(ascii_text(header, tags.named("ContentTime")))
    if made and not first:
        # That is when the pixels were made, which may be a little later.
        first = _Clock(made.seconds, is_rough=True)
    offsets = _offsets(header, frame_count)
    times = []
    for index in range(frame_count):
        content = next(iter(functional_group(header, index, tags.named("FrameContentSequence"))), {})
        taken = _clock_of_datetime(header, ascii_text(content, tags.named("FrameAcquisitionDateTime")))
        if not taken and first and index < len(offsets):
            taken = _Clock(first.seconds + offsets[index] / 1000, first.is_rough)
        times.append(taken)
    return times


def _offsets(header: DataSet, frame_count: int) -> list[float]:
    """Return the milliseconds from the start to each frame, as far as they are known (PS3.3 C.7.6.5.1)."""
    increments = numbers(header, tags.named("FrameTimeVector"))
    if len(increments) >= frame_count and min(increments, default=0) >= 0:
        return list(accumulate(increments))
    delay = max(numbers(header, tags.named("FrameDelay")), default=0)
    interval = max(numbers(header, tags.named("FrameTime")), default=0)
    if interval > 0 and not increments:
        return [delay + interval * index for index in range(frame_count)]
    return [delay]


def _clock(text: str) -> _Clock | None:
    """Return the time of day in a DICOM time, or None unless it has at least its minutes."""
    time = values.read_partial_time(text)
    if not time or len(time) < len("HHMM"):
        return None
    return _Clock(int(time[:2]) * _HOUR + int(time[2:4]) * 60 + float(time[4:] or 0), is_rough=not time[4:])


def _clock_of_datetime(header: DataSet, text: str) -> _Clock | None:
    """Return the time of day in a DICOM date and time, in the zone of the header's plain times."""
    clock = _clock(_UTC_OFFSET.sub("", text)[len("YYYYMMDD") :])
    own_zone = _utc_offset(text)
    header_zone = _utc_offset(ascii_text(header, tags.named("TimezoneOffsetFromUTC")))
    if not clock or own_zone is None or header_zone is None:
        return clock
    return _Clock(clock.seconds - own_zone + header_zone, clock.is_rough)


def _utc_offset(text: str) -> int | None:
    """Return the seconds of the offset that the text ends in, such as +0100."""
    match = _UTC_OFFSET.search(text)
    if not match:
        return None
    seconds = int(match[2]) * _HOUR + int(match[3]) * 60
    return -seconds if match[1] == "-" else seconds
