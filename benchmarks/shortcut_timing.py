"""Times work with and without each shortcut. This runs inside a `forum shell`, which `benchmarks/shortcuts.py` starts.

The two versions take turns, piece by piece, so that a disk that slows down meanwhile slows both.
"""

import inspect
import itertools
import json
import statistics
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any
from unittest import mock

from pydicom.encaps import encapsulate
from pydicom.uid import JPEGBaseline8Bit

from benchmarks import orm_versions
from dimse_gateway.forwarding import rules
from forum.access import audit
from forum.access.audit import Actor
from forum.access.models import Action, Door
from forum.archive import prepared_sql as archive_sql
from forum.archive.ingest import Intake
from forum.archive.signals import Outcome
from forum.archive.storage import spare_thread
from forum.db import writer
from forum.jobs import recurring
from tests.support.emr import message, segment
from tests.support.objects import file_bytes, grey_jpeg, image, sibling
from worklist import prepared_sql as worklist_sql
from worklist.hl7 import inbox
from worklist.hl7.models import Hl7Settings

TURNS = 150
OBJECTS_IN_A_STUDY = 4
ACTOR = Actor("BENCH", Door.DIMSE, "127.0.0.1")

_numbers = itertools.count()


def _store_a_study() -> float:
    """Store a new patient's small JPEG images, and return the seconds for each."""
    as_jpeg = {"syntax": JPEGBaseline8Bit, "PixelData": encapsulate([grey_jpeg(100)])}
    first = image(PatientID=f"S{next(_numbers)}")
    files = [file_bytes(sibling(first, **as_jpeg)) for _ in range(OBJECTS_IN_A_STUDY)]
    intake = Intake(ACTOR, "refuse")
    start = time.perf_counter()
    for file in files:
        with intake.receive() as incoming:
            incoming.write(file)
            assert intake.store(incoming).outcome == Outcome.STORED
    return (time.perf_counter() - start) / len(files)


def _take_an_order() -> float:
    """Apply an HL7 order for a new patient, and return the seconds."""
    number = next(_numbers)
    patient = f"PID|1||N{number}||Synthetic{number}^Zoë||19600214|F"
    data = message("OMG^O19", patient, f"ORC|NW|{number}", segment("OBR", f4="OCT-MACULA")).encode()
    start = time.perf_counter()
    assert b"MSA|AA" in inbox.receive(data, "127.0.0.1")
    return time.perf_counter() - start


def _audit_a_search() -> float:
    """Write the audit trail of a search with 1,000 matches, and return the seconds."""
    start = time.perf_counter()
    writer.run(lambda: audit.record(ACTOR, Action.LISTED, range(1000), "C-FIND"))
    return time.perf_counter() - start


def _with_the_orm(module: ModuleType) -> Callable[[], AbstractContextManager[Any]]:
    """Return a function that patches every function of a module with its ORM version.

    A missing ORM version is an error.
    """
    # The ORM has no way to take an advisory lock.
    names = [name for name, _ in inspect.getmembers(module, inspect.isfunction) if name != "take_advisory_lock"]
    own = [name for name in names if getattr(module, name).__module__ == module.__name__]
    return lambda: mock.patch.multiple(module, **{name: getattr(orm_versions, name) for name in own})


def _replacing(module: ModuleType, name: str, plain: Callable[..., Any]) -> Callable[[], AbstractContextManager[Any]]:
    """Return a function that patches one of a module's functions with the plain version."""
    return lambda: mock.patch.object(module, name, plain)


def main() -> None:
    """Print, as JSON, each shortcut's median seconds with it and without it."""
    # With an EMR, every object also plans a result message. No job runs here, so nothing is sent.
    Hl7Settings(emr_host="127.0.0.1").save()
    comparisons = {
        "a small object, archive's SQL": (_store_a_study, _with_the_orm(archive_sql)),
        "a small object, worklist's SQL": (_store_a_study, _with_the_orm(worklist_sql)),
        "a small object, waking a job": (_store_a_study, _replacing(recurring, "_mark_woken", orm_versions.mark_woken)),
        "a small object, forwarding rules": (
            _store_a_study,
            _replacing(rules, "_is_any_rule_enabled", orm_versions.is_any_rule_enabled),
        ),
        "a small object, spare thread": (
            _store_a_study,
            _replacing(spare_thread, "run", lambda compute, wait: (compute(), wait())),
        ),
        "an HL7 order, worklist's SQL": (_take_an_order, _with_the_orm(worklist_sql)),
        "auditing 1,000 matches": (_audit_a_search, _replacing(audit, "record", orm_versions.record)),
    }
    medians = {}
    for name, (work, without_shortcut) in comparisons.items():
        quick = []
        plain = []
        for _ in range(TURNS):
            for seconds, setting in ((quick, nullcontext), (plain, without_shortcut)):
                with setting():
                    seconds.append(work())
        medians[name] = (statistics.median(quick), statistics.median(plain))
    print(json.dumps(medians))
