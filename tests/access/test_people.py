import time

import pytest
from django.db import DatabaseError

from forum.access.models import AuditEvent, User
from forum.archive.identity import merging
from tests.support.emr import PID
from tests.support.objects import image
from tests.support.stored import TESTER, patient_of, put, register
from tests.support.web import Api

pytestmark = pytest.mark.usefixtures("archive")


@pytest.mark.parametrize(
    ("method", "path", "allowed"),
    [
        ("get", "/admin/", {"admin"}),
        ("get", "/schedule/", {"admin", "clinician", "reception"}),
        ("get", "/api/v1/orders/", {"admin", "clinician", "reception", "integration"}),
        ("post", "/api/v1/patients/1/merge/", {"admin", "clinician", "integration"}),
        ("post", "/api/v1/procedures/", {"admin", "integration"}),
    ],
)
def test_roles_hold_on_pages_and_api(client, method, path, allowed):
    assert getattr(client, method)(path).status_code in (302, 401)
    for role in ("admin", "clinician", "reception", "integration"):
        client.force_login(User.objects.create_user(role, role=role))
        for caller in (client, Api(role)):
            assert (getattr(caller, method)(path).status_code != 403) == (role in allowed), role


def test_guessing_locks_one_name_and_not_the_clinic(client):
    for name in ("anna", "ben"):
        User.objects.create_user(name, password="right", role="reception")

    def log_in(name, password):
        return client.post("/login/", {"username": name, "password": password}).status_code

    assert [log_in("anna", "wrong") for _ in range(5)] == [200] * 4 + [429]
    assert (log_in("anna", "right"), log_in("ben", "right")) == (429, 302)


@pytest.mark.parametrize(("headers", "status"), [({}, 200), ({"X-Background": "1"}, 302)])
def test_a_page_that_refreshes_itself_does_not_keep_a_login_alive(administrator, monkeypatch, headers, status):
    start = time.time()
    administrator.get("/schedule/")
    monkeypatch.setattr(time, "time", lambda: start + 20 * 60)
    administrator.get("/schedule/", headers=headers)
    monkeypatch.setattr(time, "time", lambda: start + 40 * 60)
    assert administrator.get("/schedule/").status_code == status


def test_every_door_writes_the_trail_and_it_follows_a_merge(administrator, device, emr, api):
    instance = image()
    device.store(instance)
    for _ in range(2):
        device.find("STUDY", PatientID="P1")
    device.fetch(instance)
    emr.send("ORM^O01", PID, "ORC|NW|1", "OBR|1|||OCT")
    api.call("get", f"patients/{patient_of(instance).pk}/")
    administrator.get(f"/patients/{patient_of(instance).pk}/")
    merging.merge(patient_of(instance), register(patient_id="P2", name="Married^Zoë"), TESTER)
    put(image(PatientID="P3", PatientName="Other^Otto"))
    shown = administrator.get("/admin/access/auditevent/", {"q": "married"}).context["cl"].result_list
    assert [(event.door, event.action) for event in reversed(shown)] == [
        *(("dimse", action) for action in ("stored", "listed", "sent")),
        ("hl7", "changed"),
        ("rest", "read"),
        ("page", "read"),
        *[("dimse", "changed")] * 3,
    ]


def test_the_database_refuses_to_change_the_trail():
    register()
    for change in (AuditEvent.objects.all().delete, lambda: AuditEvent.objects.update(actor="other")):
        with pytest.raises(DatabaseError, match="cannot be changed"):
            change()
