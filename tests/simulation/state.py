"""What the simulated clinic remembers between its steps, and what its steps choose from."""

from collections import defaultdict
from itertools import count
from typing import NamedTuple

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize

from tests.simulation.doors import Doors
from tests.simulation.truth import CAST, LOSSES, SPELLINGS, Identity, Person

# Picks one of whatever there is to choose from.
ANY = st.integers(0, 11)
SELDOM = st.sampled_from([False, False, False, True])
EYE = st.sampled_from("RL")
# The EMR's words for an eye, and what they must become. One of them is in no table.
ORDERED_EYES = {"OD": "R", "OS": "L", "OU": "B", "ojo izquierdo": ""}
EXAMS = st.lists(
    st.tuples(st.sampled_from(["OCT", "FUNDUS"]), st.sampled_from(list(ORDERED_EYES))), min_size=2, max_size=2
)
ORDER_FORMS = st.sampled_from(["one exam", "two exams", "one accession number", "REST"])
DEVICE_HABITS = {
    "spelling": st.sampled_from(list(SPELLINGS)),
    "loss": st.sampled_from(list(LOSSES)),
    "makes_own_uid": st.booleans(),
    "mistake": st.sampled_from([None, None, None, "eye", "person", "retyped name"]),
    "other": ANY,
}
OTHER_EYE = {"R": "L", "L": "R"}


class Told(NamedTuple):
    """What one result message (ORU) told the EMR about a study."""

    identity: Identity
    study_uid: str
    count: int
    numbers: set
    is_withdrawn: bool

    @classmethod
    def of(cls, message):
        pid, observations = message.segment("PID"), {str(one[3][0][0]): one for one in message.segments("OBX")}
        return cls(
            Identity(*(str(pid[field]) for field in (3, 5, 7, 8))),
            str(observations["110180"][5]),
            int(str(observations["COUNT"][5])),
            {str(obr[2]) for obr in message.segments("OBR")} - {""},
            str(observations["COUNT"][11]) == "W",
        )


def pick(things, number):
    """Return the item that a drawn number selects, wrapping around, or None if there are no items."""
    things = list(things)
    return things[number % len(things)] if things else None


class State(RuleBasedStateMachine):
    """What all steps share: the truth about people, orders and images, and the doors to the archive."""

    def __init__(self, listener, steps_taken):
        super().__init__()
        self.doors, self.listener, self.steps_taken = Doors(), listener, steps_taken
        self.doors.start_afresh()
        listener.received.clear()
        self.people, self.orders, self.images, self.told = [], [], [], []
        # Who has ever gone by each name and birth date.
        self.bearers = defaultdict(set)
        # Worklist entries that a device has read, and may use later.
        self.cached = []
        # Each correction's key, with what undoing it does to the truth.
        self.corrections = []
        self.wrong_merge, self.is_emr_away, self.studies_at_rebuild = None, False, set()
        self.numbers, self.rebuilds_left = count(1), 1
        # The EMR's own changes of ID: the new ID for each old one and its person.
        self.new_ids = {}
        # What doctors have written: on patients by its text, on documents by their UID, and each report's images.
        self.written, self.document_notes, self.reports = {}, defaultdict(set), {}
        self.has_merged = False

    def note(self, what):
        """Count a step, for the summary that the test prints."""
        self.steps_taken[what] += 1

    def known_as(self, person, identity):
        """Note that the person has gone by this name and birth date, and return the identity."""
        self.bearers[identity.name, identity.birth_date].add(person)
        return identity

    def merged_into(self, person):
        """Return the person into whom this one is wrongly merged at present, or else the person themselves."""
        return self.wrong_merge[1] if self.wrong_merge and person is self.wrong_merge[0] else person

    def is_of(self, identity, person):
        """Return whether the person has gone by this identity, counting a wrongly merged pair as one."""
        return self.merged_into(person) in map(self.merged_into, self.bearers[identity.name, identity.birth_date])

    def records_of(self, person):
        """Return the primary keys of the person's records. One that agrees with the EMR comes first."""
        records = self.doors.records()
        own = [key for key, one in records.items() if self.bearers[one.name, one.birth_date] == {person}]
        return sorted(own, key=lambda key: records[key] != person.identity)

    def chart_of(self, identity):
        """Return the ID under which the EMR has what it was told about this identity."""
        patient_id, person = identity.patient_id, next(iter(self.bearers[identity.name, identity.birth_date]))
        while (patient_id, person) in self.new_ids:
            patient_id = self.new_ids[patient_id, person]
        return patient_id

    def live_images(self):
        return [one for one in self.images if not one.is_deleted]

    def new_id(self):
        return f"N{next(self.numbers)}"

    @initialize(
        cast=st.lists(st.sampled_from(CAST), min_size=3, max_size=4, unique=True),
        ids=st.lists(st.sampled_from(["P1", "P2", "P3", "P4", "P5", "P6"]), min_size=4, max_size=4),
    )
    def open(self, cast, ids):
        for patient_id, values in zip(ids, cast, strict=False):
            self.people.append(Person(Identity(patient_id, *values)))
            self.known_as(self.people[-1], self.people[-1].identity)
