"""The generations of a backup, which are its earlier databases: the last of each recent day, week and month."""

import os
import re
import shutil
from collections.abc import Callable, Hashable
from contextlib import suppress
from datetime import date
from pathlib import Path

from forum.archive.storage import stores

FOLDER = "generations"
# How many of each period are kept. Only periods with a backup count, so a long break removes nothing.
_KEPT: list[tuple[int, Callable[[date], Hashable]]] = [
    (7, lambda day: day),  # Days.
    (5, lambda day: (day.isocalendar().year, day.isocalendar().week)),  # Weeks.
    (12, lambda day: (day.year, day.month)),  # Months.
]


def path_of(backup: Path, day: date) -> Path:
    """Return where a backup keeps the generation of this day."""
    return backup / FOLDER / f"{day.isoformat()}.sqlite3"


def days_in(backup: Path) -> list[date]:
    """Return the days that have a generation, the newest first."""
    days = []
    for path in (backup / FOLDER).glob("*.sqlite3"):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", path.stem):
            with suppress(ValueError):
                days.append(date.fromisoformat(path.stem))
    return sorted(days, reverse=True)


def add(backup: Path, database: Path, day: date) -> None:
    """Copy a database into the backup as the generation of this day, in place of any that the day has.

    It is a real copy, because a hard link would share any damage.
    """
    target = path_of(backup, day)
    stores.make_folder(target.parent)
    draft = target.with_name(".draft")
    try:
        # Created first, so that only its owner can ever read it.
        os.close(os.open(draft, os.O_WRONLY | os.O_CREAT, 0o600))
        shutil.copyfile(database, draft)
        stores.sync_path(draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    stores.sync_path(target.parent)


def thin_out(backup: Path, today: date) -> None:
    """Remove the generations that no rule keeps. One from the future, made under a wrong clock, displaces none."""
    days = [day for day in days_in(backup) if day <= today]
    kept: set[date] = set()
    for count, period_of in _KEPT:
        last_of_period: dict[Hashable, date] = {}
        for day in days:
            last_of_period.setdefault(period_of(day), day)
        kept.update(list(last_of_period.values())[:count])
    for day in set(days) - kept:
        path_of(backup, day).unlink()
