"""The demo's patients, their visits, and today's worklist."""

from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from django.utils import timezone

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import identity
from forum.archive.ingest import Intake
from forum.demo import drawing, images, measurements
from forum.demo.drawing import Eye
from forum.demo.images import Values
from forum.imaging import builder, names, syntaxes, uids, values
from forum.imaging.builder import code
from forum.nodes.models import DuplicatePolicy, Node
from worklist import orders
from worklist.models import Procedure

ACTOR = Actor("demo", Door.COMMAND)
DAYS_BETWEEN_VISITS = 301


class Person(NamedTuple):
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
    *(Person(name, "MF"[n % 2], 31 + 4 * n, "Check-up", 1 + (n % 3 == 0)) for n, name in enumerate(_HEALTHY.split())),
]
_STATIONS = {"CAMERA": ("OP", "Fundus camera"), "OCT": ("OPT", "OCT"), "PERIMETER": ("OPV", "Perimeter")}


def _visit(number: int, person: Person, day: date) -> Values:
    born = date(timezone.localdate().year - person.age, 1 + number * 5 % 12, 1 + number * 11 % 28)
    return {
        "PatientName": person.name,
        "PatientID": f"D{1001 + number}",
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


def _eye(person: Person, side: str, visit: int) -> Eye:
    worse = 1 if side == "R" else 0.4
    return Eye(
        person.name + side,
        side,
        cup=0.5 + 0.05 * visit * worse if person.reason == "Glaucoma" else 0.3,
        drusen=round((8 + 9 * visit) * worse) * (person.reason == "Macular degeneration"),
        swelling=round((210 - 80 * visit) * worse) * (person.reason == "Macular oedema"),
    )


def _documents(person: Person, visit: Values, count: int) -> Iterator[Values]:
    eyes = [_eye(person, side, count) for side in "RL"]
    yield from _measured(person, visit, count)
    if person.visits > 4 and count % 3:
        return
    pictures = [drawing.fundus(eye) for eye in eyes]
    for eye, picture in zip(eyes, pictures, strict=True):
        yield (photograph := images.photograph(visit, eye, picture))
        if person.reason.startswith("Macular"):
            yield images.scan(visit, eye, photograph)
    if person.reason != "Check-up":
        lines = [names.fold(names.display(person.name.partition("=")[0])).title(), visit["PatientID"]]
        lines += [values.display_date(visit["StudyDate"]), f"Reason for the visit: {person.reason}"]
        report = images.report(visit, "Exam report", drawing.report("Exam report", lines, pictures))
        if person.reason == "Glaucoma":
            nerve_fibres = code("111925", "DCM", "Retinal nerve fiber layer thickness")
            report |= measurements.thicknesses(
                nerve_fibres, {"R": 84 - 2.6 * count + count % 2, "L": 91 - 0.2 * count**1.5}
            )
        elif person.reason.startswith("Macular"):
            centre = code("57109-1", "LN", "Macular grid.center subfield thickness by OCT")
            report |= measurements.thicknesses(centre, {eye.side: 255 + eye.swelling - eye.drusen / 3 for eye in eyes})
        yield report


def _measured(person: Person, visit: Values, count: int) -> Iterator[Values]:
    wobble = (0.0, 0.3, -0.4, 0.2, -0.1, 0.4, -0.2)[count]
    if person.reason == "Glaucoma":
        for side, damage in (("R", 5 + 4.4 * count), ("L", 2 + 0.7 * count)):
            yield measurements.visual_field(visit, side, damage, is_restless=(side, count) == ("L", 2))
        yield measurements.acuity(visit, {"R": (1.0, 0.8)[count > 3], "L": (1.0, 1.25)[count % 3 == 1]})
    elif person.reason == "Myopia":
        yield measurements.refraction(visit, "AR", {"R": -0.75 - 0.55 * count + wobble / 3, "L": -0.5 - 0.45 * count})
        yield measurements.axial(
            visit, {"R": 23.6 + 0.25 * count + wobble / 10, "L": 23.5 + 0.21 * count - wobble / 12}
        )
        yield measurements.acuity(visit, {"R": 1.0, "L": (1.25, 1.0)[count % 2]})
    elif person.reason == "Cataract":
        yield measurements.acuity(visit, {"R": (0.5, 0.32)[count], "L": (0.8, 0.63)[count]})
        yield measurements.refraction(visit, "SRF", {"R": -1.0 - 1.25 * count, "L": 0.25 - 0.5 * count})
        if count:
            lengths = {"R": 23.41, "L": 23.52}
            yield measurements.refraction(visit, "LEN", {"R": -1.0, "L": 0.25})
            yield from (measurements.keratometry(visit), measurements.axial(visit, lengths))
            yield measurements.lens_calculation(visit, lengths)


def objects_of(number: int) -> Iterator[bytes]:
    """One more than there are people: someone whom an instrument gave the last one's ID."""
    person = PEOPLE[number] if number < len(PEOPLE) else PEOPLE[-1]._replace(name="Janssen^Femke", visits=1)
    for count in range(person.visits):
        days_ago = (person.visits - 1 - count) * DAYS_BETWEEN_VISITS + 1 + 9 * (len(PEOPLE) - number) % 70
        visit = _visit(min(number, len(PEOPLE) - 1), person, timezone.localdate() - timedelta(days_ago))
        for document in _documents(person, visit, count):
            yield builder.file(
                document, syntaxes.JPEG_BASELINE if "PixelData" in document else syntaxes.EXPLICIT_LITTLE
            )


def admit(number: int) -> None:
    intake = Intake(ACTOR, DuplicatePolicy.REFUSE)
    for data in objects_of(number):
        with intake.receive() as incoming:
            incoming.write(data)
            intake.store(incoming)


def open_for_today() -> None:
    for title, (modality, description) in _STATIONS.items():
        Node.objects.create(ae_title=title, modality=modality, description=description)
    exams = {"Glaucoma": ["FIELD", "OCT-DISC"], "Check-up": ["FUNDUS"], "Myopia": ["FUNDUS"]}
    for number, person in enumerate(PEOPLE[:9]):
        start = datetime.combine(timezone.localdate(), time(8, 30)) + timedelta(minutes=40 * number)
        for procedure in Procedure.objects.filter(code__in=exams.get(person.reason, ["OCT-MACULA", "FUNDUS"])):
            given = orders.from_catalogue(procedure) | orders.moment(start) | {"eye": "B"}
            orders.place(identity.sharing_id(f"D{1001 + number}", "")[0], given, ACTOR)
