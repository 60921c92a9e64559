"""Makes an earlier release fill an archive, and notes what that archive should then hold.

To add to it, write a step and list it in `STEPS`. Steps run against every release, so the code that they hand to `forum
shell` is written for the releases and not for the checkout.
"""

from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import date, timedelta
from textwrap import dedent
from typing import NamedTuple

from tests.support.doors import Doors
from tests.support.emr import listening_emr, segment
from tests.support.objects import dataset, image
from tests.support.processes import LOOPBACK, wait_until

AUTOREFRACTION = "1.2.840.10008.5.1.4.1.1.78.2"
SPHERES = {"R": -2.25, "L": 1.5}


class Person(NamedTuple):
    patient_id: str
    name: str
    birth_date: str

    @classmethod
    def named_in(cls, header):
        return cls(header.PatientID, str(header.PatientName), header.PatientBirthDate)

    def attributes(self):
        return {"PatientID": self.patient_id, "PatientName": self.name, "PatientBirthDate": self.birth_date}

    def pid_segment(self):
        return segment("PID", f1=1, f3=self.patient_id, f5=self.name, f7=self.birth_date, f8="F")


# Nothing of hers is ever corrected.
ZOE = Person("P1", "Müller^Zoë", "19600214")
ANN = Person("P2", "Abel^Ann", "19510302")
ANN_RENAMED = ANN._replace(name="Neu^Ann")
BEA = Person("TEMP3", "Bode^Bea", "19520403")
BEA_RENUMBERED = BEA._replace(patient_id="P3")
CLARA = Person("P4", "Cramer^Clara", "19530504")
CLARA_DUPLICATE = Person("P44", "Kramer^Klara", "19530504")
DORA = Person("P5", "Dahl^Dora", "19540605")
EVA = Person("P6", "Ernst^Eva", "19550706")
FRIDA = Person("P7", "Falk^Frida", "19560807")
GRETA = Person("P8", "Graf^Greta", "19570908")
HANNA_WITH_GRETAS_ID = Person("P8", "Horn^Hanna", "19581009")
IDA = Person("P9", "Iser^Ida", "19591110")
IDA_RENAMED = IDA._replace(name="Jung^Ida")
LENA = Person("P10", "Lang^Lena", "19611211")

# Mia was photographed under Kurt's name, and staff typed her details over his.
KURT = Person("P11", "Kern^Kurt", "19400101")
MIA = Person("P12", "Moser^Mia", "19620113")


@dataclass
class Contents:
    """What an archive should hold at one moment. Objects go by the labels that the steps gave them."""

    sent: dict = field(default_factory=dict)
    # The patient of each object that queries find, and of each in the bin.
    owners: dict = field(default_factory=dict)
    binned: dict = field(default_factory=dict)
    # The labels of the objects that were moved into a new study.
    reassigned: set = field(default_factory=set)
    conflicted: set = field(default_factory=set)
    # The patient and the status for each order number.
    orders: dict = field(default_factory=dict)
    # As the release answered it.
    worklist: dict = field(default_factory=dict)

    def replace_person(self, old, new):
        """Expect everything of one person's under another, as after an edit or a merge."""
        for owners in (self.owners, self.binned):
            owners.update({label: new for label, owner in owners.items() if owner == old})
        for number, (person, status) in self.orders.items():
            if person == old:
                self.orders[number] = (new, status)


class Clinic:
    """The release's archive with its peers. After `fill`, it is stopped and only ever copied."""

    def __init__(self, archive, vna, emr_port, receiver_port, backup):
        self.archive, self.vna, self.backup = archive, vna, backup
        self.emr_port, self.receiver_port = emr_port, receiver_port
        self.contents = Contents()
        self.contents_at_backup = self.token = self.doors = self.listening_emr = None
        self.emr_uptime = ExitStack()

    def fill(self):
        """Run every step, and then stop the archive."""
        try:
            for step in STEPS:
                step(self)
            self.contents.worklist = self.doors.worklist()
        finally:
            self.emr_uptime.close()
            self.archive.stop()

    def store(self, label, person, **values):
        """Send a new image of the person, note it under this label, and return it."""
        instance = image(**person.attributes(), **values)
        assert self.doors.device.store(instance) == [0]
        self.contents.sent[label] = instance
        self.contents.owners[label] = person
        return instance

    def uid(self, label):
        return self.contents.sent[label].SOPInstanceUID

    def edit(self, old, new):
        """Change a patient's ID and name by REST, and note the change."""
        changes = {"patient_id": new.patient_id, "name": new.name}
        self.doors.api("PATCH", f"patients/{self.doors.key_of(old.patient_id)}/", changes)
        self.contents.replace_person(old, new)

    def order(self, number, person):
        """Order photographs by REST. They are for tomorrow, so that midnight does not expire them."""
        body = {"patient_id": person.patient_id, "order_number": number, "procedure": "FUNDUS", "eye": "R"}
        self.contents.orders[number] = (person, "scheduled")
        return self.doors.api("POST", "orders/", body | {"scheduled_at": f"{tomorrow()}T09:30"})

    def shell(self, code):
        """Run code in the release, for what only its pages can do."""
        preamble = """
            from forum.access.audit import Actor
            from forum.access.models import Door
            from forum.archive import bin, moving
            actor = Actor("reception", Door.COMMAND)
        """
        return self.archive.python_in(dedent(preamble) + dedent(code))

    def reassign(self, label, person):
        """Move the object with this label to a new study of another person, and note the move."""
        self.shell(f"""
            instance = Instance.objects.get(uid="{self.uid(label)}")
            destination = moving.Destination(Patient.objects.get(patient_id="{person.patient_id}"))
            moving.reassign(instance.series.study.patient, [instance.pk], destination, actor)
        """)
        self.contents.owners[label] = person
        self.contents.reassigned.add(label)


def tomorrow():
    return date.today() + timedelta(days=1)


def results_on(instance, emr):
    """Return the messages that the EMR has received about the instance's study."""
    return [message for message in emr.received if instance.StudyInstanceUID in str(message)]


def point_vna_at(archive, vna):
    """Tell the Orthanc that acts as the VNA where this archive listens."""
    address = f'["CZMA", "{LOOPBACK}", {archive.dicom_port}]'
    vna.rest("/modalities/CZMA", address.encode(), "PUT")


def start_the_archive(clinic):
    clinic.token = clinic.archive.forum("token", "create", "emr", "--role", "admin").stdout.strip()
    clinic.archive.forum("node", "add", "DEVICE", "--modality", "OP")
    clinic.doors = Doors(clinic.archive.start(), clinic.token)


def connect_the_emr(clinic):
    clinic.listening_emr = clinic.emr_uptime.enter_context(listening_emr(port=clinic.emr_port))
    clinic.shell(f'Hl7Settings(emr_host="{LOOPBACK}", emr_port={clinic.emr_port}, gather_seconds=0).save()')


def offload_to_the_vna(clinic):
    """Offload two objects. Ann is renamed later, so the journal knows of hers and not of Zoë's."""
    clinic.store("offloaded", ZOE, ImageLaterality="L")
    clinic.store("offloaded, then renamed", ANN, ImageLaterality="R")
    point_vna_at(clinic.archive, clinic.vna)
    clinic.archive.forum("node", "add", "VNA", "--port", clinic.vna.port)
    clinic.archive.forum("vna", "configure", "--node", "VNA", "--delay-days", 0, "--delete-after-days", 0)

    def are_offloaded_after_a_pass():
        clinic.archive.forum("vna", "run")
        found = clinic.doors.device.find("IMAGE", InstanceAvailability="")
        return [match.InstanceAvailability for match in found] == ["NEARLINE", "NEARLINE"]

    wait_until(are_offloaded_after_a_pass, "the files to be offloaded")
    # What comes later stays here.
    clinic.archive.forum("vna", "configure", "--node", "VNA", "--delay-days", 7)


def photograph_both_eyes(clinic):
    for person in (ANN, BEA, CLARA, CLARA_DUPLICATE, DORA, EVA, FRIDA, GRETA, IDA):
        right = clinic.store(f"{person.name} right", person, ImageLaterality="R")
        clinic.store(f"{person.name} left", person, ImageLaterality="L", StudyInstanceUID=right.StudyInstanceUID)


def measure_a_refraction(clinic):
    clinic.store(
        "refraction",
        ZOE,
        SOPClassUID=AUTOREFRACTION,
        Modality="AR",
        PixelData=None,
        AutorefractionRightEyeSequence=[dataset(SpherePower=SPHERES["R"])],
        AutorefractionLeftEyeSequence=[dataset(SpherePower=SPHERES["L"])],
    )


def leave_orders_open(clinic):
    clinic.order("OPEN-REST", CLARA_DUPLICATE)
    timing = segment("TQ1", f7=f"{tomorrow():%Y%m%d}1100")
    segments = [IDA.pid_segment(), "ORC|NW|OPEN-HL7", timing, "OBR|1|||FUNDUS"]
    assert clinic.doors.emr.send("OMG^O19", *segments) == "AA"
    clinic.contents.orders["OPEN-HL7"] = (IDA, "scheduled")


def cancel_an_order(clinic):
    order = clinic.order("CANCELLED", ANN)
    clinic.doors.api("POST", f"orders/{order['id']}/cancel/", {})
    clinic.contents.orders["CANCELLED"] = (ANN, "cancelled")


def complete_an_order(clinic):
    order = clinic.order("COMPLETED", ZOE)
    clinic.store("acknowledged", ZOE, ImageLaterality="R", StudyInstanceUID=order["study_instance_uid"])
    clinic.contents.orders["COMPLETED"] = (ZOE, "completed")


def let_the_emr_acknowledge_every_study(clinic):
    sent = clinic.contents.sent.values()
    wait_until(lambda: all(results_on(instance, clinic.listening_emr) for instance in sent), "the results")


def edit_a_name(clinic):
    clinic.edit(ANN, ANN_RENAMED)


def change_an_id(clinic):
    assert clinic.doors.emr.send("ADT^A47", BEA_RENUMBERED.pid_segment(), f"MRG|{BEA.patient_id}") == "AA"
    clinic.contents.replace_person(BEA, BEA_RENUMBERED)


def merge_a_duplicate(clinic):
    source, target = clinic.doors.key_of(CLARA_DUPLICATE.patient_id), clinic.doors.key_of(CLARA.patient_id)
    clinic.doors.api("POST", f"patients/{target}/merge/", {"source": source})
    clinic.contents.replace_person(CLARA_DUPLICATE, CLARA)


def reassign_a_photograph(clinic):
    clinic.reassign(f"{DORA.name} left", EVA)


def bin_one_photograph_and_purge_another(clinic):
    binned, purged = f"{FRIDA.name} right", f"{FRIDA.name} left"
    clinic.shell(f"""
        for instance in Instance.objects.filter(uid__in=["{clinic.uid(binned)}", "{clinic.uid(purged)}"]):
            bin.delete(instance.series.study.patient, [instance.pk], actor)
        bin.purge([Binned.objects.get(uid="{clinic.uid(purged)}").pk], actor)
    """)
    clinic.contents.binned[binned] = clinic.contents.owners.pop(binned)
    del clinic.contents.owners[purged]


def edit_a_record_into_another_person(clinic):
    """Type Mia's details over Kurt's record, and then store and order for the real Kurt.

    The first release files those under Mia.
    """
    clinic.store("Mia as Kurt", KURT, ImageLaterality="R")
    changes = {"patient_id": MIA.patient_id, "name": MIA.name, "birth_date": MIA.birth_date}
    clinic.doors.api("PATCH", f"patients/{clinic.doors.key_of(KURT.patient_id)}/", changes)
    clinic.store("the real Kurt", KURT, ImageLaterality="L")
    timing = segment("TQ1", f7=f"{tomorrow():%Y%m%d}1200")
    order = ["ORC|NW|FOR-KURT", timing, "OBR|1|||FUNDUS", "ZDS|2.25.11"]
    assert clinic.doors.emr.send("OMG^O19", KURT.pid_segment(), *order) == "AA"
    clinic.contents.orders["FOR-KURT"] = (KURT, "scheduled")
    clinic.contents.replace_person(KURT, MIA)


def photograph_for_a_cancelled_order(clinic):
    order = clinic.order("OVERTAKEN", ZOE)
    clinic.doors.api("POST", f"orders/{order['id']}/cancel/", {})
    clinic.store("despite the cancellation", ZOE, ImageLaterality="R", StudyInstanceUID=order["study_instance_uid"])
    clinic.contents.orders["OVERTAKEN"] = (ZOE, "completed")


def store_under_someone_elses_id(clinic):
    clinic.store("conflicted", HANNA_WITH_GRETAS_ID, ImageLaterality="L")
    clinic.contents.conflicted.add(HANNA_WITH_GRETAS_ID)


def leave_a_result_and_a_transfer_waiting(clinic):
    clinic.emr_uptime.close()
    clinic.archive.forum("node", "add", "RECEIVER", "--port", clinic.receiver_port)
    clinic.archive.forum("forward", "add", "--to", "RECEIVER")
    order = clinic.order("UNREPORTED", ZOE)
    clinic.store("waiting", ZOE, ImageLaterality="R", StudyInstanceUID=order["study_instance_uid"])
    clinic.contents.orders["UNREPORTED"] = (ZOE, "completed")
    for port in (clinic.emr_port, clinic.receiver_port):
        wait_until(lambda port=port: f"port {port}" in clinic.archive.output, f"a failed call to port {port}")


def back_up(clinic):
    clinic.archive.forum("backup", clinic.backup)
    clinic.contents.worklist = clinic.doors.worklist()
    clinic.contents_at_backup = deepcopy(clinic.contents)


def store_after_the_backup(clinic):
    clinic.store("late, of a known patient", IDA, ImageLaterality="R")
    clinic.store("late, of a new patient", LENA, ImageLaterality="L")


def correct_after_the_backup(clinic):
    clinic.edit(IDA, IDA_RENAMED)
    clinic.reassign(f"{IDA.name} right", LENA)


STEPS = [
    start_the_archive,
    connect_the_emr,
    offload_to_the_vna,
    photograph_both_eyes,
    measure_a_refraction,
    leave_orders_open,
    cancel_an_order,
    complete_an_order,
    edit_a_record_into_another_person,
    photograph_for_a_cancelled_order,
    let_the_emr_acknowledge_every_study,
    edit_a_name,
    change_an_id,
    merge_a_duplicate,
    reassign_a_photograph,
    bin_one_photograph_and_purge_another,
    store_under_someone_elses_id,
    # From here on the EMR is down. The waits between retries grow, so slow steps belong above.
    leave_a_result_and_a_transfer_waiting,
    back_up,
    store_after_the_backup,
    correct_after_the_backup,
]
