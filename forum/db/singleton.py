"""Settings that an administrator changes: a model with one row, whose defaults hold until it is saved."""

from typing import Any, Self

from django.db import models
from django.utils.text import capfirst


class Singleton(models.Model):
    """The base of a model that has at most one row."""

    class Meta:
        abstract = True

    def __str__(self) -> str:
        return str(capfirst(self._meta.verbose_name))

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.pk = 1
        super().save(*args, **kwargs)

    @classmethod
    def load(cls) -> Self:
        """Return the saved row, or an unsaved one with the defaults if there is none."""
        # Raw SQL, because every association and message reads this, and building a query costs more than running it.
        return next(iter(cls._default_manager.raw(f"SELECT * FROM {cls._meta.db_table}")), None) or cls()
