"""What each role may do. Pages and the API ask the same table."""

from collections.abc import Callable
from enum import StrEnum, auto
from typing import Any, TypeVar

from django.core.exceptions import PermissionDenied
from django.db import models

View = TypeVar("View", bound=Callable[..., Any])


class Role(models.TextChoices):
    ADMIN = "admin", "Administrator"
    CLINICIAN = "clinician"
    TECHNICIAN = "technician"
    RECEPTION = "reception"
    INTEGRATION = "integration"


class Ability(StrEnum):
    """Something that a role may do. `ABILITIES` says which role has which."""

    BROWSE = auto()  # Use the pages at all.
    PATIENTS = auto()  # Find patients, and list their studies.
    EDIT_PATIENTS = auto()  # Register and edit patients, and decide on held messages.
    SEE_SCHEDULE = auto()
    SCHEDULE = auto()  # Place, move, cancel and reinstate orders.
    CATALOGUE = auto()  # Change the procedures.
    VIEW = auto()  # Read images, reports and measurements.
    STORE = auto()
    WRITE = auto()  # Write notes, marks, treatments, values and reports, and mark results as reviewed.
    CORRECT_EYE = auto()  # Change the eye of a document, and undo that.
    REPAIR = auto()  # Merge patients, and move or delete documents.
    EXCHANGE = auto()  # Send, export, and retrieve from other archives.
    MONITOR = auto()
    ADMINISTER = auto()


ABILITIES: dict[str, frozenset[Ability]] = {
    Role.ADMIN: frozenset(Ability),
    Role.CLINICIAN: frozenset(Ability) - {Ability.CATALOGUE, Ability.MONITOR, Ability.ADMINISTER},
    Role.TECHNICIAN: frozenset(
        {Ability.BROWSE, Ability.PATIENTS, Ability.SEE_SCHEDULE, Ability.VIEW, Ability.STORE, Ability.CORRECT_EYE}
    ),
    Role.RECEPTION: frozenset(
        {Ability.BROWSE, Ability.PATIENTS, Ability.EDIT_PATIENTS, Ability.SEE_SCHEDULE, Ability.SCHEDULE}
    ),
    Role.INTEGRATION: frozenset(Ability) - {Ability.BROWSE, Ability.ADMINISTER},
}


def abilities_of(user: object) -> frozenset[Ability]:
    """Return the abilities of a user's role. An anonymous user has none."""
    return ABILITIES.get(getattr(user, "role", ""), frozenset())


def require(user: object, ability: Ability) -> None:
    """Raise `PermissionDenied` unless the user has the ability. It is for a view of which only a part needs it."""
    if ability not in abilities_of(user):
        raise PermissionDenied


def page(*needed: Ability) -> Callable[[View], View]:
    """Return a decorator that opens a view to the roles with `BROWSE` and all the `needed` abilities.

    `AccessMiddleware` does the check. A view without this decorator is closed to all.
    """

    def mark(view: View) -> View:
        vars(view)["abilities"] = frozenset({Ability.BROWSE, *needed})
        return view

    return mark
