"""Tests the real `forum serve` command, with all its processes."""

import json
import re
import socket
import threading
import urllib.error
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.request import Request

import pydicom
import pytest

from tests.support import processes
from tests.support.emr import PID, Emr, listening_emr
from tests.support.objects import PHOTOGRAPH, data_set_bytes, file_bytes, image, new_uid, save, sibling
from tests.support.peers import Device, Receiver
from tests.support.processes import LOOPBACK, free_port, http, is_alive, wait_until
from tests.support.stow import related
from tests.support.wire import RawPeer


def test_first_run_restarts_and_a_clean_stop(installations):
    installation = installations(first_start=True).start()
    link = re.search(r"http\S+/setup/\S+", installation.output)[0]
    cookies = urllib.request.HTTPCookieProcessor()
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}), cookies)
    token = re.search(r'csrfmiddlewaretoken" value="(\w+)', browser.open(link).read().decode())[1]
    form = {"csrfmiddlewaretoken": token, "username": "first", "password1": "iris-lens-42", "password2": "iris-lens-42"}
    assert "Log out" in browser.open(link, urllib.parse.urlencode(form).encode()).read().decode()
    with pytest.raises(urllib.error.HTTPError, match="404"):
        browser.open(link)
    assert installation.get("/static/admin/css/base.css").status == 200
    assert installation.data.stat().st_mode & 0o077 == 0

    installation.forum("node", "add", "DEVICE")
    for word in ("dimse_gateway", "gunicorn", "hl7_listener", "qcluster"):
        child = installation.child(word)
        child.kill()
        wait_until(lambda: installation.child(word) not in (None, child), f"a new {word}")  # noqa: B023
    with RawPeer(installation.dicom_port).associate() as peer:
        assert peer.echo() == 0 and installation.get("/healthz").status == 200

    everything = installation.processes()
    installation.stop()
    assert installation.process.returncode == 0
    wait_until(lambda: not any(map(is_alive, everything)), "every process to end")


def test_a_port_in_use_or_a_bad_setting_gets_one_line(installation):
    with socket.create_server((LOOPBACK, 0)) as taken:
        port = taken.getsockname()[1]
        result = installation.forum("serve", "--http-port", 0, "--dicom-port", port, check=False)
    assert result.returncode and result.stderr.count("\n") == 1 and f"Port {port} is already in use" in result.stderr
    installation.environment["FORUM_TIME_ZONE"] = "Mars/Olympus"
    result = installation.forum("serve", check=False)
    assert result.returncode and result.stderr.count("\n") == 1 and "FORUM_TIME_ZONE" in result.stderr


def test_what_was_acknowledged_or_promised_outlives_kill_9(installation):
    port = free_port()
    installation.forum("node", "add", "DEVICE", "--port", port)
    device = Device(installation.start().dicom_port)
    acknowledged, enough = {}, threading.Event()

    def send_for_ever():
        with suppress(Exception), RawPeer(device.port).associate() as peer:
            while True:
                instance = image(400, 400)
                data = data_set_bytes(file_bytes(instance))
                if peer.store(data, instance.SOPInstanceUID).Status == 0:
                    acknowledged[instance.SOPInstanceUID] = data
                if len(acknowledged) >= 40:
                    enough.set()

    promised = image()
    assert device.store(promised) == [0] and device.ask_commitment([(PHOTOGRAPH, promised.SOPInstanceUID)]) == 0
    with ThreadPoolExecutor(4) as pool:
        for _ in range(4):
            pool.submit(send_for_ever)
        assert enough.wait(60)
        installation.kill()

    listener = Receiver("DEVICE", port=port)
    try:
        installation.start()
        got = device.get("PATIENT", "PatientRoot", PatientID="P1")
        assert got.final.Status == 0
        assert acknowledged.items() <= {one.SOPInstanceUID: one.encoded for one in got.instances}.items()
        assert wait_until(lambda: listener.reports, "the report")[0].event_type == 1
    finally:
        listener.stop()
    assert not list((installation.data / "incoming").iterdir())
    assert "Müller" not in installation.output


def test_two_processes_that_store_at_once_agree_on_patients(installation, tmp_path):
    firsts = [image(PatientID=f"P{number}") for number in range(150)]
    for number, first in enumerate(firsts):
        for side in "ab":
            save(sibling(first, SOPInstanceUID=f"2.25.{1000 + number}.{ord(side)}"), tmp_path / side)
    installation.forum("node", "add", "DEVICE")
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda side: installation.forum("import", tmp_path / side).stdout, "ab"))
    assert results == ["150 stored, 0 skipped.\n"] * 2
    found = Device(installation.start().dicom_port).find(
        "STUDY", NumberOfPatientRelatedInstances="", StudyInstanceUID=""
    )
    assert {(m.StudyInstanceUID, m.NumberOfPatientRelatedInstances) for m in found} == {
        (f.StudyInstanceUID, 2) for f in firsts
    }


def test_dcmtk_echoes_stores_finds_moves_and_gets(installation, tool, tmp_path):
    tool.path("storescu")
    port, instance = free_port(), image(512, 512, SOPInstanceUID=new_uid())
    instance.private_block(0x0405, "Maker", create=True).add_new(1, "OB", b"secret")
    installation.forum("node", "add", "DCMTK", "--port", port)
    peer = ["-aet", "DCMTK", "-aec", "CZMA", LOOPBACK, installation.start().dicom_port]
    tool("echoscu", *peer)
    with pytest.raises(AssertionError, match="Calling AE Title Not Recognized"):
        tool("echoscu", *peer[2:])
    tool("storescu", *peer, save(instance, tmp_path))
    keys = ["-S", "-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={instance.StudyInstanceUID}"]
    assert "Müller^Zoë" in tool("findscu", *peer, *keys, "-k", "PatientName").stderr
    for name, options in (("movescu", ["--port", port]), ("getscu", [])):
        (tmp_path / name).mkdir()
        tool(name, *peer, *keys, *options, "-od", tmp_path / name)
        (path,) = (tmp_path / name).iterdir()
        assert pydicom.dcmread(path) == pydicom.dcmread(save(instance, tmp_path))


def test_dcmtk_sends_the_sample_files(installation, tool, samples):
    tool.path("dcmsend")
    installation.forum("node", "add", "DCMTK", "--duplicates", "replace")
    # DCMTK 3.6.7 is older than High-Throughput JPEG 2000.
    paths = [path for path in samples.glob("*/*.dcm") if "HTJ2K" not in path.name]
    peer = ["-aet", "DCMTK", "-aec", "CZMA", LOOPBACK, installation.start().dicom_port]
    result = tool("dcmsend", "-v", "--decompress-never", *peer, *paths)
    assert re.search(rf"with status SUCCESS\s*: {len(paths)}", result.stderr + result.stdout), installation.output


def test_from_an_hl7_order_to_the_emrs_notification(installation, tool, tmp_path):
    tool.path("findscu")
    installation.forum("node", "add", "OCT1", "--modality", "OPT")
    peer = ["-aet", "OCT1", "-aec", "CZMAMWL", LOOPBACK, installation.start().dicom_port]
    keys = ["-W", "-k", "StudyInstanceUID", "-k", "ScheduledProcedureStepSequence[0].ScheduledStationAETitle=OCT1"]
    token = "Bearer " + installation.forum("token", "create", "test", "--role", "admin").stdout.strip()
    with listening_emr() as listener:
        setting = f"Hl7Settings(emr_host='{LOOPBACK}', emr_port={listener.port}, gather_seconds=0).save()"
        installation.forum("shell", "-c", setting)
        assert Emr(installation.hl7_port).send("OMG^O19", PID, "ORC|NW|N1", "OBR|1|||OCT-MACULA") == "AA"
        (uid,) = re.findall(r"UI \[(2\.25\.\d+)", tool("findscu", *peer, *keys).stderr)
        tool("storescu", "-R", *peer, save(image(frames=2, StudyInstanceUID=uid), tmp_path))
        assert uid not in tool("findscu", *peer, *keys).stderr
        (result,) = wait_until(lambda: listener.received, "the notification")
    page = installation.get(result["OBX.5"].removeprefix(installation.url("")), Authorization=token)
    assert result["OBR.2"] == "N1" and "Müller, Zoë" in page.read().decode()

    chunks = iter([b'{"patient_id": "P2",', b' "name": "Chunked"}'])
    headers = {"Authorization": token, "Content-Type": "application/json"}
    assert (
        processes.http.open(urllib.request.Request(installation.url("/api/v1/patients/"), chunks, headers)).status
        == 201
    )


def test_dicomweb_takes_a_chunked_body_and_a_long_query(installation):
    token = installation.forum("token", "create", "viewer", "--role", "integration").stdout.strip()
    installation.start()
    instance, headers = image(1500, 1500), {"Authorization": f"Bearer {token}"}
    body = related(file_bytes(instance))
    chunks = (body[start : start + 50_000] for start in range(0, len(body), 50_000))
    kind = {"Content-Type": "multipart/related; boundary=B"}
    assert http.open(Request(installation.url("/dicomweb/studies"), chunks, headers | kind)).status == 200
    listed = ",".join([*(new_uid() for _ in range(500)), instance.StudyInstanceUID])
    assert len(json.load(installation.get(f"/dicomweb/studies?StudyInstanceUID={listed}", **headers))) == 1
