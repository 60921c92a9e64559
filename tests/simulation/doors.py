"""The ways in which the simulated clinic reaches the archive in this process."""

import json
import re
from collections import defaultdict
from typing import NamedTuple
from uuid import uuid4

from django.apps import apps
from django.conf import settings
from django.core.management.color import no_style
from django.db import connection
from django.test import Client

from forum.access.models import User
from forum.archive.errors import Duplicate
from forum.archive.models import Binned, Correction, Instance, Patient
from forum.clinical.models import DocumentNote, Treatment, VisitNote
from forum.db import writer
from forum.imaging import builder, charsets, tags
from forum.imaging.dataset import items
from forum.imaging.kinds import PDF_CLASS
from forum.jobs import runner
from forum.jobs.models import Job
from forum.maintenance import rebuild
from forum.measurements.models import TypedValue
from forum.nodes.models import Node
from tests.simulation.truth import Identity
from tests.support.emr import message
from tests.support.stored import put
from worklist import entries
from worklist.hl7 import inbox

_KEPT_MODELS = ("Installation", "StorageSettings", "Hl7Settings", "Procedure", "Procedure_stations")
_PATIENT = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")


class Entry(NamedTuple):
    """What a device reads from one worklist entry."""

    identity: Identity
    study_uid: str
    accession_number: str
    step_id: str
    modality: str
    description: str


class Filed(NamedTuple):
    """Where the archive has filed an image. `key` and `record` are the instance's and the patient's primary keys."""

    key: int
    record: int
    study_uid: str
    identity: Identity
    eye: str


def remembered(read):
    """Cache a reading method of `Doors` until the next change, since most of a history's time goes to reading."""

    def read_once(doors):
        if read not in doors.seen:
            doors.seen[read] = read(doors)
        return doors.seen[read]

    return read_once


def _text(match, keyword):
    (value,) = match.get(f"{tags.named(keyword):08X}", {}).get("Value", [""])
    return value["Alphabetic"] if isinstance(value, dict) else value


class Doors:
    """The simulation's access to the archive. Each change clears the readings that are cached in `seen`."""

    def __init__(self):
        self.seen, self.report_studies = {}, set()
        self.browser = Client()
        self.browser.force_login(User.objects.get_or_create(username="staff", role="admin")[0])

    def lose_the_index(self):
        self.seen.clear()
        writer.finish()
        tables = [
            model._meta.db_table
            for label in ("archive", "worklist", "hl7", "jobs", "care", "clinical", "measurements")
            for model in apps.get_app_config(label).get_models(include_auto_created=True)
            if model.__name__ not in _KEPT_MODELS
        ]
        connection.ops.execute_sql_flush(connection.ops.sql_flush(no_style(), tables, allow_cascade=True))

    def start_afresh(self):
        self.lose_the_index()
        for folder in ("objects", "journal"):
            for path in (settings.DATA_DIR / folder).rglob("*.*"):
                path.unlink()

    def rebuild(self):
        self.lose_the_index()
        lines = list(rebuild.rebuild(despite_gaps=False))
        assert len(lines) == 1, lines

    def hl7(self, kind, identity, *segments):
        """Send a message about this patient, and return whether it was accepted."""
        self.seen.clear()
        pid = f"PID|1||{identity.patient_id}||{identity.name}||{identity.birth_date}|{identity.sex}"
        answer = inbox.receive(message(kind, pid, *segments).encode(), "simulation").decode()
        assert "|207^" not in answer
        return "\rMSA|AA" in answer

    def api(self, method, path, body=None):
        """Send a request to the REST API, and return the answer, or None if the archive refuses."""
        if method != "get":
            self.seen.clear()
        response = getattr(self.browser, method)(f"/api/v1/{path}", body, content_type="application/json")
        return response.json() if response.status_code < 300 else None

    def submit(self, path, **fields):
        self.seen.clear()
        assert self.browser.post(path, fields).status_code == 302
        self.browser.cookies.pop("messages", None)

    def write(self, path, **fields):
        """Send the form for a new entry, as the dialog does."""
        self.seen.clear()
        response = self.browser.post(path, fields | {"ticket": uuid4()}, headers={"HX-Request": "true"})
        assert response.get("HX-Trigger") == "entry:saved", response.text

    def file_report(self, record, keys):
        """File a report that shows the images with these primary keys, and return its UID."""
        images = [f"{key}:1" for key in keys]
        self.submit(f"/patients/{record}/report/", token=uuid4().hex, image=images, file="yes")
        report = Instance.objects.latest("pk")
        self.report_studies.add(report.series.study.uid)
        return report.uid

    def store(self, dataset):
        """Send an object to the archive, and return whether it was acknowledged."""
        self.seen.clear()
        try:
            put(dataset, duplicates="identical")
        except Duplicate:
            return False
        return True

    @remembered
    def worklist(self):
        def text(dataset, *keywords):
            return [charsets.text(dataset, tags.named(one), charsets.named(charsets.UTF8)) for one in keywords]

        found = []
        for entry in entries.search(builder.dataset({}), Node(ae_title="DEVICE"), 1000).entries(charsets.UTF8):
            (step,) = items(entry, tags.named("ScheduledProcedureStepSequence"))
            of_step = text(step, "ScheduledProcedureStepID", "Modality", "ScheduledProcedureStepDescription")
            found.append(
                Entry(Identity(*text(entry, *_PATIENT)), *text(entry, "StudyInstanceUID", "AccessionNumber"), *of_step)
            )
        return found

    @remembered
    def records(self):
        """Return each patient's identity, by primary key."""
        rows = Patient.objects.order_by("pk").values_list("pk", *Identity._fields)
        return {key: Identity(*values) for key, *values in rows}

    @remembered
    def conflicted(self):
        return set(Patient.objects.filter(conflicted=True).values_list("pk", flat=True))

    @remembered
    def orders(self):
        return {order["id"]: order for order in self.api("get", "orders/")["results"]}

    @remembered
    def images(self):
        """Return each image as a viewer finds it, by its UID."""
        keys = {uid: rest for uid, *rest in Instance.objects.values_list("uid", "pk", "series__study__patient")}
        found = {}
        for one in self._search("instances", includefield="ImageLaterality"):
            uid, identity = _text(one, "SOPInstanceUID"), Identity(*(_text(one, keyword) for keyword in _PATIENT))
            if uid not in self.reports():
                found[uid] = Filed(*keys[uid], _text(one, "StudyInstanceUID"), identity, _text(one, "ImageLaterality"))
        return found

    @remembered
    def reports(self):
        """Return the patient's primary key for each report that is in a record, by its UID."""
        rows = Instance.objects.filter(sop_class_uid=PDF_CLASS)
        # Undoing a merge may give a report another study.
        self.report_studies.update(rows.values_list("series__study__uid", flat=True))
        return dict(rows.values_list("uid", "series__study__patient"))

    def patients_entries(self):
        """Return the record of each note, treatment and pressure, and whether it is in doubt, by its text."""
        found = {}
        for model, field in ((VisitNote, "text"), (Treatment, "name"), (TypedValue, "method")):
            found |= {text: rest for text, *rest in model.objects.values_list(field, "patient", "is_in_doubt")}
        return found

    def document_notes(self):
        found = defaultdict(set)
        for uid, text in DocumentNote.objects.values_list("instance__uid", "text"):
            found[uid].add(text)
        return found

    def studies_with_id(self, patient_id):
        return {_text(one, "StudyInstanceUID") for one in self._search("studies", PatientID=patient_id)}

    def _search(self, level, **keys):
        response = self.browser.get(f"/dicomweb/{level}", keys)
        return json.loads(response.getvalue()) if response.status_code == 200 else []

    def decide_on_held(self, is_same_person):
        """Accept or reject every held HL7 message on its page, and return whether there was any."""
        actions = re.findall(r'action="(/held/\d+/)"', self.browser.get("/held/").text)
        for action in actions:
            self.submit(action, decision="same" if is_same_person else "reject")
        return bool(actions)

    def last_correction(self):
        return Correction.objects.latest("pk").pk

    def undo(self, key):
        """Ask to undo the correction with this primary key, and return whether it was undone."""
        self.submit(f"/corrections/{key}/undo/")
        return Correction.objects.get(pk=key).undone_at is not None

    def restore(self, uid):
        self.submit("/bin/restore/", b=Binned.objects.filter(uid=uid).latest("pk").pk)

    def send_results(self):
        for job in Job.objects.filter(kind="result notification", state="waiting").order_by("pk"):
            runner.run(job.pk, job.attempts)
