"""Puts objects into the archive of this process, and tampers with them there."""

from django.conf import settings
from django.utils import timezone

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive.identity import corrections
from forum.archive.ingest import Intake
from forum.archive.models import Instance
from forum.archive.storage import files
from forum.jobs import runner
from forum.jobs.models import Job
from tests.support.objects import file_bytes

TESTER = Actor("test", Door.DIMSE)


def put(*instances, duplicates="refuse"):
    """Store the instances, given as data sets or as files' bytes, and return the first."""
    intake = Intake(TESTER, duplicates)
    for instance in instances:
        with intake.receive() as incoming:
            incoming.write(instance if isinstance(instance, bytes) else file_bytes(instance))
            intake.store(incoming)
    return instances[0]


def row_of(instance):
    """Return the `Instance` row of this data set."""
    return Instance.objects.select_related("series__study__patient").get(uid=instance.SOPInstanceUID)


def patient_of(instance):
    return row_of(instance).series.study.patient


def location(path):
    """Return the full path of a file, given its path below `objects/`."""
    return settings.DATA_DIR / "objects" / path


def file_of(instance):
    return location(row_of(instance).path)


def is_local(instance):
    """Return whether the instance's file is in the data folder."""
    path = row_of(instance).path
    return bool(path) and location(path).exists()


def damage(instance):
    """Flip a bit in the last byte of the instance's stored file."""
    path = file_of(instance)
    data = bytearray(path.read_bytes())
    data[-1] ^= 1
    path.write_bytes(data)


def all_files():
    """Return the paths of all stored files and scratch files."""
    return {path for folder in (location(""), files.scratch_folder()) for path in folder.rglob("*") if path.is_file()}


def run_jobs(waiting_too=False):
    """Make one attempt at each job that is due. With `waiting_too`, include those that are due later."""
    jobs = (
        Job.objects.exclude(next_attempt_at=None)
        if waiting_too
        else Job.objects.filter(next_attempt_at__lte=timezone.now())
    )
    for job in list(jobs.order_by("pk")):
        runner.run(job.pk, job.attempts)


def register(**values):
    """Register and return Zoë Müller, as `image` names her, unless `values` say otherwise."""
    usual = {"patient_id": "P1", "name": "Müller^Zoë", "birth_date": "19600214", "sex": "F"}
    return corrections.register(usual | values, TESTER)
