import pytest
from django.core.management import call_command
from django.test import Client

from forum.access.models import User
from forum.archive.identity import merging
from forum.archive.models import Correction, Instance, Patient
from tests.support.objects import image
from tests.support.stored import TESTER, patient_of, put, register
from tests.support.web import Api
from worklist import orders
from worklist.models import Order

pytestmark = pytest.mark.usefixtures("archive")


@pytest.fixture
def technician(client):
    client.force_login(User.objects.create_user("technician", role="technician"))
    return client


def test_a_technician_corrects_an_eye_and_undoes_only_that(technician):
    photograph = image(ImageLaterality="R")
    put(photograph)
    patient, instance = patient_of(photograph), Instance.objects.get()
    technician.post(f"/patients/{patient.pk}/change-eye/?d={instance.pk}", {"eye": "L"})
    assert Instance.objects.get().eye == "L"
    technician.post(f"/corrections/{Correction.objects.get().pk}/undo/")
    assert Instance.objects.get().eye == "R"

    merging.merge(register(patient_id="P2", name="Married^Zoë"), patient, TESTER)
    merge = Correction.objects.get(kind=Correction.MERGE)
    assert technician.post(f"/corrections/{merge.pk}/undo/").status_code == 403
    assert Patient.objects.count() == 1
    assert technician.post(f"/patients/{patient.pk}/documents/{instance.pk}/marks/").status_code == 403


def test_a_technician_reads_an_order_but_cannot_change_it(technician):
    order = orders.place(register(), {"comments": "Dilate first"}, TESTER)
    path = f"/schedule/orders/{order.pk}/"
    shown = technician.get(path).text
    assert "Dilate first" in shown and "Save" not in shown and "Cancel" not in shown
    assert technician.post(path, {"date": "2030-01-05", "time": "10:00"}).status_code == 403
    assert Order.objects.get().date == order.date
    assert "New patient" not in technician.get("/schedule/").text


def test_a_technicians_token_reads_and_corrects_an_eye_and_no_more():
    photograph = image(ImageLaterality="R")
    put(photograph)
    patient = patient_of(photograph)
    order = orders.place(patient, {}, TESTER)
    api = Api("technician")
    assert api.call("patch", f"instances/{photograph.SOPInstanceUID}/", {"eye": "OS"})["eye"] == "L"
    assert api.call("get", f"patients/{patient.pk}/studies/")["count"] == 1
    refused = [
        *((method, f"patients/{patient.pk}/") for method in ("put", "patch", "delete")),
        *((method, f"orders/{order.pk}/") for method in ("put", "patch", "delete")),
        *(("post", path) for path in ("patients/", "orders/", "procedures/")),
        ("delete", f"instances/{photograph.SOPInstanceUID}/"),
    ]
    for method, path in refused:
        api.call(method, path, {}, status=403)


def test_the_command_makes_a_technicians_token(capsys):
    call_command("token", "create", "camera", "--role", "technician")
    client = Client(headers={"Authorization": f"Bearer {capsys.readouterr().out.strip()}"})
    assert [client.get(path).status_code for path in ("/import/", "/conflicts/")] == [200, 403]
