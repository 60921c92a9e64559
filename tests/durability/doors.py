"""The ways in which devices, staff and the administrator reach the archive in this process."""

import io
import json
from typing import NamedTuple

from django.core.management import CommandError
from django.test import Client
from pydicom import dcmread

from forum.access.models import User
from forum.archive.errors import Refused
from forum.archive.models import Binned, Instance, Patient
from forum.imaging import tags
from tests.support.indexes import forum
from tests.support.stored import location, put


class Shown(NamedTuple):
    """What a search says about one instance."""

    patient_id: str
    eye: str
    study_uid: str
    series_uid: str
    availability: str


def refusal_of(*arguments):
    """Run a command, and return the line with which it failed, or an empty string."""
    try:
        forum(*arguments)
    except CommandError as error:
        return str(error)
    return ""


def store(dataset, duplicates="identical"):
    """Send an object to the archive, and return whether it was acknowledged."""
    try:
        put(dataset, duplicates=duplicates)
    except Refused:
        return False
    return True


def keys_of(uid):
    """Return the primary keys of the instance with this UID and of its patient."""
    return Instance.objects.values_list("pk", "series__study__patient").get(uid=uid)


def patient_key(patient_id):
    return Patient.objects.filter(patient_id=patient_id).values_list("pk", flat=True).first()


def bin_rows(uid):
    """Return the primary key and the patient ID of each row in the bin with this UID, newest instance last."""
    return list(Binned.objects.filter(uid=uid).order_by("instance_key").values_list("pk", "patient__patient_id"))


def files_in_bin():
    return {location(path) for path in Binned.objects.values_list("path", flat=True)}


def _text(match, keyword):
    (value,) = match.get(f"{tags.named(keyword):08X}", {}).get("Value", [""])
    return value


class Browser:
    """A member of staff who uses the pages, the REST API and DICOMweb."""

    def __init__(self):
        self.client = Client()

    def log_in(self):
        self.client.cookies.clear()
        self.client.force_login(User.objects.get_or_create(username="staff", role="admin")[0])

    def api(self, method, path, body):
        """Send a request to the REST API, and return whether the archive accepts it."""
        return getattr(self.client, method)(f"/api/v1/{path}", body, content_type="application/json").status_code < 300

    def submit(self, path, **fields):
        assert self.client.post(path, fields).status_code == 302
        self.client.cookies.pop("messages", None)

    def search(self):
        """Return each instance as a viewer finds it, by its UID, or None if the archive refuses."""
        response = self.client.get("/dicomweb/instances", {"includefield": "ImageLaterality"})
        if response.status_code >= 300:
            return None
        keywords = ("PatientID", "ImageLaterality", "StudyInstanceUID", "SeriesInstanceUID", "InstanceAvailability")
        return {
            _text(match, "SOPInstanceUID"): Shown(*(_text(match, keyword) for keyword in keywords))
            for match in json.loads(response.getvalue() or "[]")
        }

    def fetch(self, uid, shown):
        """Return the object as WADO gives it, or None if the archive refuses."""
        keys = {"studyUID": shown.study_uid, "seriesUID": shown.series_uid, "objectUID": uid}
        response = self.client.get("/dicomweb/wado", keys | {"requestType": "WADO", "contentType": "application/dicom"})
        return dcmread(io.BytesIO(response.getvalue())) if response.status_code == 200 else None
