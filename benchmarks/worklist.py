"""Measures a worklist query among 100,000 synthetic steps, and the rate of orders over HL7."""

import statistics
import time
from datetime import date, timedelta
from pathlib import Path

from benchmarks import large, servers
from benchmarks.report import Figure
from benchmarks.servers import CLIENT
from tests.support import wire
from tests.support.emr import Emr, message, read_frame, segment, verdict
from tests.support.objects import dataset

WORKLIST = "1.2.840.10008.5.1.4.31"
ORDERS = 1000
_PENDING = 0xFF00


def _step(number: int) -> dict[str, object]:
    """Return the row of the order with this number. All are open, 500 a day on ten stations, centred on today."""
    return {
        "study_id": number,
        "date": f"{date.today() + timedelta(number // 500 - 100):%Y%m%d}",
        "time": f"{8 + number % 9:02}{number % 60:02}00",
        "stations": f"STATION{number % 10}",
        "modality": "OPT",
        "code": "OCT",
        "description": "OCT of the macula",
        "state": "scheduled",
        "listed_until": "99999999",
        "created_at": "2026-01-01 08:00:00",
    }


def _expected_study(number: int) -> dict[str, object]:
    return {"patient_id": number, "uid": f"2.25.1.{number}", "accession_number": f"A{number}"}


_STEPS: dict[str, large.Table] = {
    "archive_patient": large.tables(1_000_000)["archive_patient"],
    "archive_expectedstudy": (100_000, _expected_study),
    "worklist_order": (100_000, _step),
}
_KEYS = """PatientName PatientID IssuerOfPatientID PatientBirthDate PatientSex AccessionNumber StudyInstanceUID
RequestedProcedureID RequestedProcedureDescription RequestingPhysician ReferringPhysicianName"""
_STEP_KEYS = "Modality ScheduledProcedureStepStartTime ScheduledProcedureStepID ScheduledProcedureStepDescription"


def _query(port: int) -> float:
    """Ask for one station's steps for today, and return the milliseconds from connecting to the final response."""
    step = dataset(**dict.fromkeys(_STEP_KEYS.split(), ""), ScheduledProtocolCodeSequence=[])
    step.ScheduledStationAETitle = "STATION3"
    step.ScheduledProcedureStepStartDate = time.strftime("%Y%m%d")
    query = dataset(**dict.fromkeys(_KEYS.split(), ""), ScheduledProcedureStepSequence=[step])
    request = wire.find_request(query, sop_class=WORKLIST, context=1)
    start = time.perf_counter()
    with wire.RawPeer(port, CLIENT).associate([(WORKLIST, wire.IMPLICIT)]) as peer:
        peer.send(request)
        count = 0
        while peer.response().Status == _PENDING:
            count += 1
        seconds = time.perf_counter() - start
        peer.send(wire.pdu(wire.RELEASE, bytes(4)))
        peer.read_pdu()
    assert count == 50, f"The worklist had {count} entries."
    return seconds * 1000


def _orders_a_second(port: int) -> float:
    """Send HL7 orders for new patients one after another, and return how many are accepted per second."""
    obr = segment("OBR", f4="OCT-MACULA", f16="1^Synthetic^Doctor")
    texts = [
        message("OMG^O19", f"PID|1||N{number}||Synthetic{number}^Zoë||19600214|F", f"ORC|NW|{number}", obr)
        for number in range(ORDERS)
    ]
    with Emr(port).connect() as sock:
        start = time.perf_counter()
        for text in texts:
            sock.sendall(b"\x0b" + text.encode() + b"\x1c\r")
            assert verdict(read_frame(sock)) == "AA"
        return ORDERS / (time.perf_counter() - start)


def measure(folder: Path, receiver_port: int) -> list[Figure]:
    """Fill an archive with 100,000 orders, and time a worklist query and new HL7 orders on it."""
    with servers.forum_archive(folder / "worklist", receiver_port) as archive:
        large.fill(archive, _STEPS)
        time.sleep(3)  # Lets start-up end in every process.
        milliseconds = statistics.median(_query(archive.dicom_port) for _ in range(21))
        return [
            Figure("a station's 50 steps for today, among 100,000", milliseconds, "ms", under=30),
            Figure(
                "HL7 orders for new patients, one at a time", _orders_a_second(archive.hl7_port), "/s", at_least=100
            ),
        ]
