"""Lets days pass. File names, the journal's numbers and the rows' times all follow this one clock."""

import time
from datetime import datetime, timedelta

from django.utils import timezone

from forum.db import prepared


class Clock:
    """A clock that runs `days` ahead of the real one."""

    def __init__(self, monkeypatch):
        self.days = 0
        real_time_ns = time.time_ns

        class ShiftedDatetime(datetime):
            @staticmethod
            def now(tz=None):
                return datetime.now(tz) + timedelta(self.days)

        # The models' defaults hold `timezone.now` itself, so it is the name that it uses that must be replaced.
        monkeypatch.setattr(timezone, "datetime", ShiftedDatetime)
        monkeypatch.setattr(prepared, "datetime", ShiftedDatetime)
        monkeypatch.setattr(time, "time_ns", lambda: real_time_ns() + self.days * 86_400 * 10**9)
