"""The figures behind the status page and `/metrics`."""

from dataclasses import dataclass
from datetime import date, timedelta

from django.db.models import Count, Min, Q, Sum
from django.utils import timezone

from forum.archive.models import Instance, StorageSettings
from forum.archive.storage import files

GROWTH_DAYS = 30
# In days.
LONGEST_FORECAST = 50 * 365
_BYTES_IN_A_MB = 1 << 20


@dataclass(frozen=True)
class Space:
    """How much the archive holds, how much room is left, and how fast it grows. Sizes are in bytes."""

    instances: int
    size: int
    free: int
    capacity: int
    bytes_a_day: float
    # The free space below which new objects are refused.
    reserve: int

    @classmethod
    def now(cls) -> "Space":
        """Measure the archive. Its growth is the average of the last `GROWTH_DAYS`, or of its life if that is less."""
        is_here = ~Q(path="")
        is_recent = is_here & Q(received_at__gt=timezone.now() - timedelta(GROWTH_DAYS))
        totals = Instance.objects.aggregate(
            count=Count("pk"),
            held=Sum("size", filter=is_here, default=0),
            recent=Sum("size", filter=is_recent, default=0),
            first=Min("received_at"),
        )
        age_in_days = (timezone.now() - totals["first"]).days if totals["first"] else 0
        days_measured = min(GROWTH_DAYS, max(1, age_in_days))
        reserve = StorageSettings.load().min_free_mb * _BYTES_IN_A_MB
        return cls(
            instances=totals["count"],
            size=totals["held"],
            free=files.free_space(),
            capacity=files.capacity(),
            bytes_a_day=totals["recent"] / days_measured,
            reserve=reserve,
        )

    @property
    def days_left(self) -> float | None:
        """The days until new objects are refused for lack of space, or None if that is not in sight."""
        if self.free <= self.reserve:
            return 0
        days = (self.free - self.reserve) / self.bytes_a_day if self.bytes_a_day else LONGEST_FORECAST
        return days if days < LONGEST_FORECAST else None

    @property
    def full_on(self) -> date | None:
        """The day on which new objects will be refused for lack of space, or None if that is not in sight."""
        return None if self.days_left is None else timezone.localdate() + timedelta(self.days_left)
