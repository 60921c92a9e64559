"""The demo's patients, their visits, and today's worklist."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from django.utils import timezone

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import identity
from forum.archive.ingest import Intake
from forum.demo import drawing, entries, images, measurements
from forum.demo.drawing import Eye
from forum.demo.images import Values
from forum.imaging import builder, names, syntaxes, uids, values
from forum.imaging.builder import code
from forum.nodes.models import DuplicatePolicy, Node
from forum.viewer.models import Letterhead
from worklist import orders
from worklist.models import Procedure

ACTOR = Actor("demo", Door.COMMAND)
DAYS_BETWEEN_VISITS = 301


class Person(NamedTuple):
    """A made-up patient: who they are, why they come, and how many visits they have had."""

    name: str
    sex: str
    age: int
    reason: str
    visits: int


_HEALTHY = """Andersen^Søren Dubois^Amélie Singh^Arjun Rossi^Giulia Nguyen^Minh Ivanova^Olga
Smith^David Yılmaz^Elif Cohen^Noam Silva^Beatriz Mensah^Kofi Jansen^Femke"""
PEOPLE = [
    Person("Müller^Zoë", "F", 74, "Macular degeneration", 4),
    Person("Okafor^Samuel", "M", 68, "Glaucoma", 7),
    Person("Nakamura^Hana=中村^花", "F", 13, "Myopia", 6),
    Person("O'Neil^Patrick", "M", 77, "Cataract", 2),
    Person("García^Lucía", "F", 59, "Macular oedema", 3),
    Person("Παπαδόπουλος^Νίκος", "M", 63, "Check-up", 2),
    Person("Kowalska^Małgorzata", "F", 81, "Macular degeneration", 2),
    Person("Haddad^Omar", "M", 55, "Macular oedema", 2),
    *(
        Person(name, sex="F" if index % 2 else "M", age=31 + 4 * index, reason="Check-up", visits=1 if index % 3 else 2)
        for index, name in enumerate(_HEALTHY.split())
    ),
]
# The numbers of the people whose last visit was today, so that some results wait for a review.
_SEEN_TODAY = (4, 10, 13)
# The modality and the description of each instrument, by AE title.
_STATIONS = {"CAMERA": ("OP", "Fundus camera"), "OCT": ("OPT", "OCT"), "PERIMETER": ("OPV", "Perimeter")}


def _patient_id(number: int) -> str:
    return f"D{1001 + number}"


def _visit(number: int, person: Person, day: date) -> Values:
    """Return the patient's and the study's attributes, which all objects of one visit share."""
    # The person's number spreads birthdays over the year, and visits over the day.
    born = date(timezone.localdate().year - person.age, 1 + number * 5 % 12, 1 + number * 11 % 28)
    return {
        "PatientName": person.name,
        "PatientID": _patient_id(number),
        "PatientBirthDate": f"{born:%Y%m%d}",
        "PatientSex": person.sex,
        "StudyInstanceUID": uids.generate(),
        "StudyDate": f"{day:%Y%m%d}",
        "StudyTime": f"{8 + number % 8:02}{number * 7 % 60:02}00",
        "StudyID": "1",
        "StudyDescription": person.reason,
        "AccessionNumber": f"S{day:%y%m%d}{number:02}",
        "ReferringPhysicianName": "",
    }


def _eye(person: Person, side: str, visit_index: int) -> Eye:
    """Return how an eye looks at a visit. Glaucoma and degeneration progress, and oedema recedes."""
    severity = 1 if side == "R" else 0.4
    return Eye(
        person.name + side,
        side,
        cup=0.5 + 0.05 * visit_index * severity if person.reason == "Glaucoma" else 0.3,
        drusen=round((8 + 9 * visit_index) * severity) if person.reason == "Macular degeneration" else 0,
        swelling=round((210 - 80 * visit_index) * severity) if person.reason == "Macular oedema" else 0,
    )


def _documents(person: Person, visit: Values, visit_index: int) -> Iterator[Values]:
    """Yield the objects of one visit: measurements, photographs, scans and a report. The first visit has index 0."""
    eyes = [_eye(person, side, visit_index) for side in "RL"]
    yield from _measurements(person, visit, visit_index)
    # Those who come often have pictures taken only at every third visit.
    if person.visits > 4 and visit_index % 3 != 0:
        return
    pictures = [drawing.fundus(eye) for eye in eyes]
    for eye, picture in zip(eyes, pictures, strict=True):
        has_scan = person.reason.startswith("Macular")
        # No two photographs are taken from the same place. One with a scan must stay where the scan's lines are.
        as_taken = picture if has_scan else drawing.displaced(picture, seed=visit["StudyDate"])
        photograph = images.photograph(visit, eye, as_taken)
        yield photograph
        if has_scan:
            yield images.scan(visit, eye, photograph)
    if person.name.startswith("García") and visit_index == 0:
        yield from images.angiogram(visit, eyes[0])
    if person.reason != "Check-up":
        yield _report(person, visit, visit_index, eyes, pictures)


def _report(person: Person, visit: Values, visit_index: int, eyes: list[Eye], pictures: list[bytes]) -> Values:
    """Return a visit's PDF report, with the thicknesses that are followed for the person's condition."""
    alphabetic_name = person.name.partition("=")[0]
    lines = [
        names.fold(names.display(alphabetic_name)).title(),
        visit["PatientID"],
        values.display_date(visit["StudyDate"]),
        f"Reason for the visit: {person.reason}",
    ]
    report = images.report(visit, "Exam report", drawing.report("Exam report", lines, pictures))
    if person.reason == "Glaucoma":
        nerve_fibres = code("111925", "DCM", "Retinal nerve fiber layer thickness")
        by_eye = {"R": 84 - 2.6 * visit_index + visit_index % 2, "L": 91 - 0.2 * visit_index**1.5}
        report |= measurements.thicknesses(nerve_fibres, by_eye)
    elif person.reason.startswith("Macular"):
        centre = code("57109-1", "LN", "Macular grid.center subfield thickness by OCT")
        report |= measurements.thicknesses(centre, {eye.side: 255 + eye.swelling - eye.drusen / 3 for eye in eyes})
    return report


def _measurements(person: Person, visit: Values, visit_index: int) -> Iterator[Values]:
    """Yield the measurements that the person's condition calls for at one visit, if any."""
    if person.reason == "Glaucoma":
        yield from _glaucoma_measurements(visit, visit_index)
    elif person.reason == "Myopia":
        yield from _myopia_measurements(visit, visit_index)
    elif person.reason == "Cataract":
        yield from _cataract_measurements(visit, visit_index)


def _glaucoma_measurements(visit: Values, visit_index: int) -> Iterator[Values]:
    """Yield visual fields that worsen, faster in the right eye, and acuities. One field is unreliable."""
    yield measurements.visual_field(visit, "R", damage=5 + 4.4 * visit_index, is_restless=False)
    yield measurements.visual_field(visit, "L", damage=2 + 0.7 * visit_index, is_restless=visit_index == 2)
    yield measurements.acuity(visit, {"R": 0.8 if visit_index > 3 else 1.0, "L": 1.25 if visit_index % 3 == 1 else 1.0})


def _myopia_measurements(visit: Values, visit_index: int) -> Iterator[Values]:
    """Yield the refractions, axial lengths and acuities of eyes that grow longer and more short-sighted."""
    # This keeps the trend from being a straight line.
    wobble = (0.0, 0.3, -0.4, 0.2, -0.1, 0.4, -0.2)[visit_index]
    spheres = {"R": -0.75 - 0.55 * visit_index + wobble / 3, "L": -0.5 - 0.45 * visit_index}
    lengths = {"R": 23.6 + 0.25 * visit_index + wobble / 10, "L": 23.5 + 0.21 * visit_index - wobble / 12}
    yield measurements.refraction(visit, "AR", spheres)
    yield measurements.axial(visit, lengths)
    yield measurements.acuity(visit, {"R": 1.0, "L": 1.0 if visit_index % 2 else 1.25})


def _cataract_measurements(visit: Values, visit_index: int) -> Iterator[Values]:
    """Yield acuities and refractions that worsen and, at the second visit, the measurements for planning surgery."""
    is_first_visit = visit_index == 0
    yield measurements.acuity(visit, {"R": 0.5, "L": 0.8} if is_first_visit else {"R": 0.32, "L": 0.63})
    yield measurements.refraction(visit, "SRF", {"R": -1.0 - 1.25 * visit_index, "L": 0.25 - 0.5 * visit_index})
    if not is_first_visit:
        lengths = {"R": 23.41, "L": 23.52}
        yield measurements.refraction(visit, "LEN", {"R": -1.0, "L": 0.25})
        yield measurements.keratometry(visit)
        yield measurements.axial(visit, lengths)
        yield measurements.lens_calculation(visit, lengths)


def _days_of(number: int, person: Person) -> list[date]:
    """Return the days of a person's visits, oldest first."""
    days_since_last_visit = 0 if number in _SEEN_TODAY else 1 + 9 * (len(PEOPLE) - number) % 70
    last_day = timezone.localdate() - timedelta(days_since_last_visit)
    return [last_day - timedelta(later * DAYS_BETWEEN_VISITS) for later in reversed(range(person.visits))]


def objects_of(number: int) -> Iterator[bytes]:
    """Yield the DICOM files of all visits of the person at this index in `PEOPLE`, oldest first.

    The index after the last stands for an extra person, to whom an instrument gave the last one's ID.
    """
    person = PEOPLE[number] if number < len(PEOPLE) else PEOPLE[-1]._replace(name="Janssen^Femke", visits=1)
    id_number = min(number, len(PEOPLE) - 1)
    for visit_index, day in enumerate(_days_of(number, person)):
        visit = _visit(id_number, person, day)
        for document in _documents(person, visit, visit_index):
            syntax = syntaxes.JPEG_BASELINE if "PixelData" in document else syntaxes.EXPLICIT_LITTLE
            yield builder.file(document, syntax)


def admit(number: int) -> None:
    """Store all objects of the person with this number in the archive, and write their record."""
    intake = Intake(ACTOR, DuplicatePolicy.REFUSE)
    for data in objects_of(number):
        with intake.receive() as incoming:
            incoming.write(data)
            intake.store(incoming)
    if number < len(PEOPLE):
        patient = identity.sharing_id(_patient_id(number), "")[0]
        entries.write(patient, PEOPLE[number].reason, _days_of(number, PEOPLE[number]), ACTOR)


def open_for_today() -> None:
    """Set up the demo's letterhead and instruments, and order today's exams for those who are yet to come."""
    Letterhead(name="Synthetic Eye Clinic", address="Its patients and images are all made up.").save()
    for title, (modality, description) in _STATIONS.items():
        Node.objects.create(ae_title=title, modality=modality, description=description)
    codes_by_reason = {"Glaucoma": ["FIELD", "OCT-DISC"], "Check-up": ["FUNDUS"], "Myopia": ["FUNDUS"]}
    for number, person in enumerate(PEOPLE[:9]):
        if number in _SEEN_TODAY:
            continue
        start = datetime.combine(timezone.localdate(), time(8, 30)) + timedelta(minutes=40 * number)
        codes = codes_by_reason.get(person.reason, ["OCT-MACULA", "FUNDUS"])
        for procedure in Procedure.objects.filter(code__in=codes):
            given = orders.from_catalogue(procedure) | orders.moment(start) | {"eye": "B"}
            patient = identity.sharing_id(_patient_id(number), "")[0]
            orders.place(patient, given, ACTOR)
