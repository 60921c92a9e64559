"""The figures behind the status page and `/metrics`."""

from dataclasses import dataclass
from datetime import date, timedelta

from django.db.models import Count, Min, Q, Sum
from django.utils import timezone

from forum.archive.models import Instance, StorageSettings
from forum.archive.storage import files

GROWTH_DAYS = 30
LONGEST_FORECAST = 50 * 365


@dataclass(frozen=True)
class Space:
    instances: int
    size: int
    free: int
    capacity: int
    bytes_a_day: float
    reserve: int

    @classmethod
    def now(cls) -> "Space":
        is_here = ~Q(path="")
        is_recent = is_here & Q(received_at__gt=timezone.now() - timedelta(GROWTH_DAYS))
        totals = Instance.objects.aggregate(
            count=Count("pk"),
            held=Sum("size", filter=is_here, default=0),
            recent=Sum("size", filter=is_recent, default=0),
            first=Min("received_at"),
        )
        days = min(GROWTH_DAYS, max(1, (timezone.now() - (totals["first"] or timezone.now())).days))
        reserve = StorageSettings.load().min_free_mb << 20
        return cls(
            totals["count"], totals["held"], files.free_space(), files.capacity(), totals["recent"] / days, reserve
        )

    @property
    def days_left(self) -> float | None:
        """Until new objects are refused. None if that is not in sight."""
        if self.free <= self.reserve:
            return 0
        days = (self.free - self.reserve) / self.bytes_a_day if self.bytes_a_day else LONGEST_FORECAST
        return days if days < LONGEST_FORECAST else None

    @property
    def full_on(self) -> date | None:
        return None if self.days_left is None else timezone.localdate() + timedelta(self.days_left)
