"""Builds a clinic with a patient on every page that can show one, and the requests that bring those pages up."""

import re
from dataclasses import dataclass
from itertools import product

from django.apps import apps
from django.utils import timezone

from dimse_gateway.forwarding import transfers
from dimse_gateway.link import sending
from dimse_gateway.link.models import File, Station
from dimse_gateway.remote.models import Retrieval, SavedSearch
from forum.archive import recycle_bin
from forum.archive.identity import reassignment
from forum.archive.models import Instance
from forum.media import burning
from forum.media.models import Burner
from forum.nodes.models import Node
from tests.support.objects import file_bytes, image, sibling
from tests.support.peers import Device
from tests.support.processes import LOOPBACK
from tests.support.stations import drop, picture
from tests.support.stored import TESTER, patient_of, put, row_of
from vna.models import Copy
from worklist import orders
from worklist.hl7.models import HeldMessage
from worklist.models import Order

_JSON = {"content_type": "application/json"}


def _person(word):
    """Return a patient whose name and ID both hold the word, so that either is noticed in a response."""
    return {"PatientName": f"{word.title()}^Jo", "PatientID": word.upper()}


@dataclass
class Clinic:
    """The patients that `fill_every_page` made, and how to request each route so that it shows them."""

    # The key of each patient by their word, or None for someone who has no record.
    people: dict
    # The values of a route's parameters, by the start of the route.
    parameters: dict
    # Queries to try besides none, and bodies to post, by a pattern for the route.
    queries: dict
    posts: dict

    def requests(self, route):
        """Yield the test client's method, path and options for each request to try on this route."""
        names = re.findall(r"{(\w+)}", route)
        for values in product(*(self._values(route, name) for name in names)):
            path = route.format(**dict(zip(names, values, strict=True)))
            yield "get", path, {}
            for pattern, queries in self.queries.items():
                if re.fullmatch(pattern, route):
                    yield from (("get", f"{path}?{query}", {}) for query in queries)
            if route in self.posts:
                yield "post", path, self.posts[route]

    def _values(self, route, name):
        """Return the values to try for one of a route's parameters."""
        if name == "object_id" and not route.startswith("/admin/r/"):
            app_label, model_name = route.split("/")[2:4]
            keys = apps.get_model(app_label, model_name).objects.order_by("-pk").values_list("pk", flat=True)
            return keys[: 3 if route.endswith("/change/") else 1]
        for start, given in self.parameters.items():
            if re.match(start, route) and name in given:
                return [given[name]]
        return [1]


def fill_every_page(gateway, emr, folder):
    """Put a patient's name on every page that can show one, and return the `Clinic`.

    Ashby is the main patient, and Birch has lost an image to her. Frost shares an ID. The others have no record.
    """
    first = put(image(**_person("ashby")))
    ashby, instance = patient_of(first), row_of(first)
    misfiled = put(image(**_person("birch")))
    birch = patient_of(misfiled)
    reassignment.reassign(birch, [row_of(misfiled).pk], reassignment.Destination(ashby), TESTER)
    recycle_bin.delete(ashby, [row_of(put(sibling(first))).pk], TESTER)
    put(image(PatientID="TWICE"))
    frost = patient_of(put(image(PatientID="TWICE", PatientName="Frost^Jo")))

    (folder / "camera").mkdir()
    station = Station.objects.create(
        name="Lamp", ae_title="SLIT", modality="OP", folder=folder / "camera", settle_seconds=0
    )
    order = {"modality": "OP", "description": "Cornea", "code": "SL"} | orders.moment(timezone.now())
    orders.place(ashby, order | {"placer_number": "N1"}, TESTER, "api:admin")
    sending.send(station, drop(station, a_jpg=picture()), _person("crane"), "", None, "nurse")
    drop(station, eames_jpg=picture())

    # The archive stands in for the other one.
    node = Node.objects.create(ae_title="CZMA", host=LOOPBACK, port=gateway.port)
    retrieval = Retrieval.objects.create(node=node, study_uid="2.25.1", label="Dunne, Jo · DUNNE · 5 Jan 2026")
    SavedSearch.objects.create(node=node, name="Daily", keys={"PatientID": "CRANE"}, every_minutes=60)
    transfers.send([instance.pk], node, TESTER)
    burning.order(Burner.objects.create(name="Robot", folder=folder), Instance.objects.all(), "nurse", ashby.pk)
    Copy.objects.create(instance=instance, size=1, tried_at=timezone.now(), last_error="It was refused.")

    emr.send("ADT^A40", "PID|1||BIRCH||Birch^Jo", "MRG|DUNNE")
    emr.send("ADT^A08", "PID|1||ASHBY||Crane^Max||19500101|M")
    emr.send("ORU^R01", "PID|1||DUNNE||Dunne^Jo")
    assert HeldMessage.objects.exists()
    Device(gateway.port).find("STUDY", PatientName="Dunne^Jo")
    gateway.settle()

    uids = {"study": first.StudyInstanceUID, "series": first.SeriesInstanceUID, "instance": first.SOPInstanceUID}
    document = f"d={instance.pk}"
    return Clinic(
        people={"ashby": ashby.pk, "birch": birch.pk, "frost": frost.pk, "crane": None, "dunne": None, "eames": None},
        parameters={
            "/stations/": {"key": station.pk, "file_key": File.objects.get(state="ready").pk},
            "/exchange/archives/retrievals/": {"key": retrieval.pk},
            "/exchange/archives/": {"key": node.pk},
            "/(schedule|api/v1)/orders/": {"key": Order.objects.get().pk, "pk": Order.objects.get().pk},
            "/": {"key": ashby.pk, "pk": ashby.pk, "instance_key": instance.pk, "uid": instance.uid, **uids},
        },
        queries={
            "/": ["q=jo"],
            "/launch/?": ["patient_id=TWICE"],
            "/patients/{key}/(view|merge|reassign|change-eye)/": [
                document,
                f"{document}&other={birch.pk}",
                f"{document}&q=jo",
            ],
            "/stations/{key}/patients/": ["tab=find&q=birch", "tab=find&q=ashby", "tab=last"],
            "/exchange/archives/": [f"node={node.pk}&name=*"],
            "/exchange/archives/{key}/below/": [f"study={first.StudyInstanceUID}&label=Ashby, Jo · ASHBY · Undated"],
            "/dicomweb/(wado)?": [
                "requestType=WADO&studyUID={study}&seriesUID={series}&objectUID={instance}&contentType=application/dicom".format(
                    **uids
                )
            ],
        },
        posts={
            "/api/v1/patients/": {"data": {"patient_id": "ASHBY", "name": "Ashby^Jo"}, **_JSON},
            "/api/v1/orders/": {"data": {"patient_id": "ASHBY", "order_number": "N1"}, **_JSON},
            "/schedule/register/": {"data": {"family_name": "New", "patient_id": "ASHBY"}},
            "/import/": {"data": file_bytes(first), "content_type": "application/octet-stream"},
            "/stations/{key}/files/change/": {},
            "/exchange/archives/retrievals/{key}/": {},
        },
    )
