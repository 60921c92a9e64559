"""A client of a running `forum serve`, with a token and the AE title DEVICE."""

import json
import re
from urllib.parse import urlencode
from urllib.request import HTTPCookieProcessor, ProxyHandler, Request, build_opener

from tests.support.emr import Emr
from tests.support.peers import Device


class Doors:
    """The ways into a running archive: an instrument, an EMR, the REST API and the pages."""

    def __init__(self, archive, token):
        self.archive = archive
        self.device = Device(archive.dicom_port)
        self.emr = Emr(archive.hl7_port)
        self._browser = build_opener(ProxyHandler({}), HTTPCookieProcessor())
        self._browser.addheaders = [("Authorization", f"Bearer {token}")]

    def api(self, method, path, body=None):
        """Send a request to the REST API, and return its decoded JSON answer."""
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"}
        return json.loads(self._read(Request(self.archive.url(f"/api/v1/{path}"), data, headers, method=method)))

    def page(self, path):
        """Return the HTML of a page."""
        return self._read(self.archive.url(path))

    def submit(self, page, action, **fields):
        """Post fields to `action`, with the CSRF token from the HTML of a `page` that was read before."""
        fields["csrfmiddlewaretoken"] = re.search(r'name="csrfmiddlewaretoken" value="(\w+)"', page)[1]
        return self._read(Request(self.archive.url(action), urlencode(fields, doseq=True).encode()))

    def key_of(self, patient_id):
        """Return the primary key of the one patient who has this ID."""
        (patient,) = self.api("GET", f"patients/?patient_id={patient_id}")["results"]
        return patient["id"]

    def worklist(self):
        """Return what an instrument learns of each open order, by accession number."""
        of_order = ["PatientID", "PatientName", "PatientBirthDate", "StudyInstanceUID", "RequestedProcedureID"]
        of_step = [
            "Modality",
            "ScheduledStationAETitle",
            "ScheduledProcedureStepID",
            "ScheduledProcedureStepDescription",
            "ScheduledProcedureStepStartDate",
            "ScheduledProcedureStepStartTime",
        ]
        entries = {}
        for entry in self.device.worklist(AccessionNumber="", **dict.fromkeys(of_order, "")):
            (step,) = entry.ScheduledProcedureStepSequence
            values = {keyword: str(entry[keyword].value) for keyword in of_order}
            entries[entry.AccessionNumber] = values | {keyword: str(step[keyword].value) for keyword in of_step}
        return entries

    def _read(self, request):
        with self._browser.open(request, timeout=60) as response:
            return response.read().decode()
