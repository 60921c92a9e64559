"""Tests who the client is taken to be, how much it may send, and what is left in the audit trail, log and cookies."""

import io
import ipaddress
import logging
import re
import socket
import struct

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.test import Client
from gunicorn.config import Config
from gunicorn.glogging import Logger
from gunicorn.http import RequestParser

from dimse_gateway.link.forms import token_of
from dimse_gateway.link.models import Station
from forum.access.models import NO_RECORD, AuditEvent, User
from forum.archive.models import Correction, Patient, StorageSettings
from forum.archive.querying import search
from forum.server import gunicorn_config, proxies
from forum.server.web_worker import Worker
from tests.support.emr import PID
from tests.support.objects import image
from tests.support.processes import LOOPBACK
from tests.support.stations import drop, picture
from tests.support.stored import patient_of, put, row_of, run_jobs
from tests.support.wire import ABORT, DATA, RawPeer

STOW = "multipart/related; boundary=B"
HUGE = 100 << 30


class Unreadable(io.RawIOBase):
    def read(self, size=-1):
        pytest.fail("The body was read.")


def announce(client, path, size, content_type, method="POST"):
    extra = {"CONTENT_LENGTH": str(size), "CONTENT_TYPE": content_type, "wsgi.input": Unreadable()}
    return client.generic(method, path, **extra).status_code


@pytest.mark.parametrize(
    ("peer", "header", "expected"),
    [
        ("192.0.2.1", "198.51.100.1", "192.0.2.1"),
        ("10.0.0.1", "", "10.0.0.1"),
        ("10.0.0.1", "198.51.100.1, 192.0.2.1", "192.0.2.1"),
        ("10.0.0.1", "10.0.0.3,192.0.2.1, 10.0.0.2", "192.0.2.1"),
        ("10.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3"),
        ("10.0.0.1", "192.0.2.1, unknown", "10.0.0.1"),
        ("::ffff:10.0.0.1", "::ffff:192.0.2.1", "192.0.2.1"),
        ("172.16.0.1", "192.0.2.1:4711", "192.0.2.1"),
        ("fd00::1", "[2001:DB8:0::1]:4711", "2001:db8::1"),
        ("fd00::1", "fe80::1%anything", "fe80::1"),
    ],
)
def test_the_client_is_the_nearest_address_that_is_no_trusted_proxy(
    client, settings, monkeypatch, peer, header, expected
):
    monkeypatch.setenv("FORUM_TRUSTED_PROXIES", "10.0.0.0/24, fd00::/8 ::ffff:172.16.0.1")
    settings.TRUSTED_PROXIES = proxies.trusted_networks()
    response = client.get("/static/forum/icon.svg", REMOTE_ADDR=peer, headers={"X-Forwarded-For": header})
    assert response.wsgi_request.META["REMOTE_ADDR"] == expected
    list(response.streaming_content)


@pytest.mark.parametrize("value", ["*", "proxy.example", "10.0.0.1/8", "10.0.0.1:80"])
def test_a_bad_proxy_is_named(monkeypatch, value):
    monkeypatch.setenv("FORUM_TRUSTED_PROXIES", f"::1,{value}")
    with pytest.raises(ImproperlyConfigured, match=re.escape(f"FORUM_TRUSTED_PROXIES: '{value}'")):
        proxies.trusted_networks()


def test_only_a_trusted_proxy_is_believed(archive, client, settings):
    def seen_as(peer):
        headers = {"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "https"}
        request = client.get("/healthz", REMOTE_ADDR=peer, headers=headers).wsgi_request
        return request.META["REMOTE_ADDR"], request.scheme

    assert seen_as(LOOPBACK) == (LOOPBACK, "http")
    settings.TRUSTED_PROXIES = [ipaddress.ip_network("10.0.0.1")]
    assert seen_as("10.0.0.1") == ("192.0.2.1", "https") and seen_as("10.0.0.2") == ("10.0.0.2", "http")


def test_wrong_passwords_lock_out_only_the_client_behind_the_proxy(archive, settings):
    settings.TRUSTED_PROXIES = [ipaddress.ip_network(LOOPBACK)]
    User.objects.create_user("doctor", password="right", role="clinician")

    def log_in(password, chain):
        form = {"username": "doctor", "password": password}
        return Client().post("/login/", form, headers={"X-Forwarded-For": chain}).status_code

    for number in range(5):
        log_in("wrong", f"198.51.100.{number}, 192.0.2.1")
    assert log_in("right", "192.0.2.2, 192.0.2.1") == 429 and log_in("right", "192.0.2.2") == 302


def test_each_door_refuses_a_large_body_unread_with_one_log_line(administrator, api, caplog):
    doors = ["/login/", "/setup/x/", "/", "/admin/", "/api/v1/patients/", "/static/forum/icon.svg", "/nowhere"]
    uploads = ["/dicomweb/studies", "/dicomweb/studies/2.25.1", "/import/", "/patients/1/import/?thumbnail=1"]
    anonymous = Client(enforce_csrf_checks=True)
    cases = [(client, path, HUGE, STOW) for client in (anonymous, administrator, api) for path in doors + uploads]
    cases += [(anonymous, path, (1 << 20) + 1, STOW) for path in doors + uploads]
    cases += [(administrator, path, 2 << 20, "multipart/form-data; boundary=B") for path in uploads]
    cases += [(api, "/dicomweb/studies", 2 << 20, STOW, method) for method in ("GET", "PUT")]
    for case in cases:
        caplog.clear()
        assert announce(*case) == 413 and len(caplog.records) == 1, case


def test_an_upload_by_someone_who_may_not_store_is_not_read(archive):
    forged_login, receptionist = Client(enforce_csrf_checks=True), Client()
    forged_login.cookies["sessionid"] = "x" * 32
    receptionist.force_login(User.objects.create_user("desk", role="reception"))
    for client in (forged_login, receptionist, Client(headers={"Authorization": "Bearer wrong"})):
        for path in ("/dicomweb/studies", "/import/"):
            assert announce(client, path, 1 << 30, "application/dicom") in (401, 403)


def test_one_object_may_be_as_large_as_the_setting_says(administrator):
    StorageSettings(min_free_mb=1, max_object_mb=2).save()
    for path in ("/dicomweb/studies", "/import/"):
        assert announce(administrator, path, (2 << 20) + 1, "application/dicom") == 413
        assert administrator.post(path, bytes(2 << 20), "application/dicom").status_code in (200, 409)


def test_an_overlong_pdu_is_refused_by_its_header(gateway):
    for is_associated, kind in ((False, 1), (True, DATA)):
        with RawPeer(gateway.port) as peer:
            if is_associated:
                peer.associate()
            peer.send(struct.pack(">BxI", kind, 0xFFFFFFF0))
            assert peer.read_pdu()[0] == ABORT


def test_dicom_and_hl7_events_have_the_peers_address(device, emr):
    device.store(image())
    emr.send("ORM^O01", PID, "ORC|NW|1", "OBR|1|||OCT")
    assert set(AuditEvent.objects.values_list("door", "address")) == {("dimse", LOOPBACK), ("hl7", LOOPBACK)}


def test_a_stations_send_names_the_person_even_for_a_new_patient(administrator, gateway, tmp_path):
    station = Station.objects.create(name="Lamp", ae_title="SLIT", modality="OP", folder=tmp_path, settle_seconds=0)
    subject = token_of({"PatientName": "Novak^Ida", "PatientID": "P9"})
    form = {"f": drop(station, a_jpg=picture()), "eye": "R", "subject": subject}
    assert administrator.post(f"/stations/{station.pk}/", form).status_code == 302
    run_jobs()
    found = administrator.get("/admin/access/auditevent/", {"q": "ida novak", "action__exact": "sent"})
    assert [(event.actor, event.address, event.patient_key) for event in found.context["cl"].result_list] == [
        ("admin", None, Patient.objects.get().pk),
        ("admin", LOOPBACK, NO_RECORD),
    ]
    assert LOOPBACK in found.text


def test_a_message_that_names_a_patient_sets_no_cookie(administrator):
    one, other = put(image()), patient_of(put(image(PatientID="P2", PatientName="Other^Otto")))
    moved = administrator.post(
        f"/patients/{patient_of(one).pk}/reassign/?d={row_of(one).pk}&other={other.pk}", {"destination": "new"}
    )
    undone = administrator.post(f"/corrections/{Correction.objects.get().pk}/undo/")
    assert {*moved.cookies, *undone.cookies} <= {"sessionid", "csrftoken"}
    assert re.search("Undone: Moved .*Müller", administrator.get(undone.url).text)


@pytest.fixture
def log(monkeypatch):
    """Return a stream that collects what the product's own log handler writes."""
    (handler,) = (one for one in logging.getLogger().handlers if one.name == "stderr")
    monkeypatch.setattr(handler, "stream", io.StringIO())
    return handler.stream


def test_an_error_is_logged_without_its_text_or_its_url(administrator, monkeypatch, log):
    def fail(text):
        try:
            open(f"/nowhere/{text}.jpg")  # noqa: PTH123, SIM115
        except OSError as error:
            raise ValueError(text) from error

    monkeypatch.setattr(search, "patients", fail)
    administrator.raise_request_exception = False
    assert administrator.get("/admin/access/auditevent/", {"q": "Novak"}).status_code == 500
    assert administrator.get("/admin/archive/patient/Novak/change/?_to_field=Novak").status_code == 400
    assert administrator.get("/", headers={"Host": "Novak Ida"}).status_code == 400
    assert "Novak" not in log.getvalue() and log.getvalue().count("ERROR") == 3
    for words in (
        "/admin/access/auditevent/",
        "in fail",
        "FileNotFoundError (No such file or directory)",
        "ValueError",
    ):
        assert words in log.getvalue()


def test_an_error_that_reaches_gunicorn_is_logged_without_its_text_or_its_url(capsys):
    config = Config()
    worker = Worker(1, 1, [], None, 30, config, Logger(config))
    gunicorn_config.on_starting(None)
    request = next(RequestParser(config, [b"GET /?q=Novak HTTP/1.1\r\nHost: x\r\n\r\n"], (LOOPBACK, 1)))
    ours, theirs = socket.socketpair()
    with ours, theirs:
        try:
            int(request.query)
        except ValueError as error:
            worker.handle_error(request, ours, (LOOPBACK, 1), error)
    worker.tmp.close()
    logged = capsys.readouterr().err
    assert "ValueError" in logged and "Novak" not in logged
