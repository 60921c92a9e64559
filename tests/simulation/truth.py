"""The truth about the simulated clinic: who each person is, and whose eye each image shows. All are synthetic."""

import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple


class Identity(NamedTuple):
    patient_id: str
    name: str
    birth_date: str
    sex: str


# Triplets, their father and his namesake, names that devices mangle, and two who have one name each.
CAST = [
    ("Smith^Anna", "19820303", "F"),
    ("Smith^Berta", "19820303", "F"),
    ("Smith^Ben", "19820303", "M"),
    ("Smith^John", "19500101", "M"),
    ("Smith^John", "19790724", "M"),
    ("Wałęsa^Łucja", "19600214", "F"),
    ("Große-Brömer^Friederike", "19471130", "F"),
    ("Wahyuni", "19660808", "F"),
    ("Sulastri", "19660808", "F"),
]


@dataclass(eq=False)
class Person:
    # As the EMR has it now.
    identity: Identity

    def __repr__(self):
        return f"<{' '.join(self.identity)}>"


@dataclass(eq=False)
class Order:
    person: Person
    number: str
    is_by_hl7: bool
    key: int
    step_id: str
    code: str
    eye: str
    is_cancelled: bool = False


@dataclass(eq=False)
class Image:
    """A stored image: whose eye it really shows, and whose it has been said to show."""

    dataset: object = field(repr=False)
    person: Person
    eye: str
    # What its header leads to, and what the last word on it was. They are wrong after a mistake.
    header_person: Person
    said_person: Person
    said_eye: str
    # The order whose worklist entry it was made from, and whether nobody changed that entry by hand.
    order: Order | None = None
    is_faithful: bool = False
    is_reassigned: bool = False
    is_deleted: bool = False
    # Its header alone no longer says whose it is, so no device sends more of its kind.
    is_closed: bool = False

    @property
    def uid(self):
        return self.dataset.SOPInstanceUID


def _without_accents(name):
    return (
        unicodedata.normalize("NFKD", name.replace("ł", "l").replace("Ł", "L").replace("ß", "ss"))
        .encode("ascii", "ignore")
        .decode()
    )


def _with_initial(name):
    family, caret, given = name.partition("^")
    return family + caret + given[:1]


def _on_name(change):
    """Turn a function that changes a name into one that changes an `Identity`."""
    return lambda identity: identity._replace(name=change(identity.name))


# What devices do to any name, typed or from the worklist.
SPELLINGS = {
    "as it is": lambda identity: identity,
    "in capitals": _on_name(str.upper),
    "without accents": _on_name(_without_accents),
    "in Latin-1": _on_name(lambda name: name.encode("latin-1", "replace").decode("latin-1")),
}
# What some also lose of a worklist entry.
LOSSES = {
    "nothing": lambda identity: identity,
    "the birth date": lambda identity: identity._replace(birth_date=""),
    "the sex": lambda identity: identity._replace(sex="O"),
    "all after 16 characters": _on_name(lambda name: name[:16]),
    "all but an initial": _on_name(_with_initial),
    "the caret": _on_name(lambda name: name.replace("^", " ")),
}


def mistyped(identity):
    return identity._replace(name=identity.name + "x")
