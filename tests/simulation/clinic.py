"""A clinic as a state machine: an EMR, devices, staff and doctors act in any order, and sometimes make mistakes."""

from hypothesis.stateful import invariant, precondition, rule

from tests.simulation import promises
from tests.simulation.devices import Devices
from tests.simulation.doctors import Doctors
from tests.simulation.staff import Staff
from tests.simulation.state import Told


class Clinic(Devices, Staff, Doctors):
    """The whole state machine, which checks its promises after every step."""

    @invariant()
    def keeps_its_promises(self):
        if self.doors.seen.get("checked") == self.is_emr_away:
            return
        self.doors.seen["checked"] = self.is_emr_away
        filed, orders = self.doors.images(), self.doors.orders()
        promises.check_images(self, filed)
        self.check_written(filed)
        promises.check_searches(self, filed)
        results = promises.results_of(self, filed, orders)
        promises.check_orders(self, orders, results)
        if not self.is_emr_away:
            self.doors.send_results()
            self.told += map(Told.of, self.listener.received[len(self.told) :])
            promises.check_emr(self, filed, results)

    def repair_everything(self):
        """Put right every mistake that is left. Each image must then be under its true person and eye."""
        self.is_emr_away = False
        if self.wrong_merge:
            self.undo()
        for one in self.live_images():
            if one.said_person is not one.person:
                self.move(one, one.person)
            if one.said_eye != one.eye:
                self.set_eye(one, one.eye)
        self.keeps_its_promises()

    @precondition(lambda self: any((one.said_person, one.said_eye) != (one.person, one.eye) for one in self.images))
    @rule()
    def close_the_day(self):
        self.note("repair everything")
        self.repair_everything()
