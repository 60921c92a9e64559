import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from forum.archive.storage import stores
from tests.support.objects import PHOTOGRAPH, image, save, sibling
from tests.support.peers import Device, Receiver
from tests.support.processes import LOOPBACK, Archive, free_port, wait_until
from tests.support.stored import all_files
from tests.support.stow import url_of


@pytest.mark.own_database
def test_a_practice_moves_to_two_hosts_and_one_is_killed(installations, postgresql, bucket, tmp_path):
    practice, old, copies = installations(database_url=""), image(), Receiver("COPY")
    practice.forum("import", save(old, tmp_path / "in"))
    practice.forum("node", "add", "DEVICE")
    practice.forum("node", "add", "COPY", "--host", LOOPBACK, "--port", copies.port)
    practice.forum("forward", "add", "--to", "COPY")
    token = "Bearer " + practice.forum("token", "create", "emr", "--role", "admin").stdout.strip()
    database = postgresql.new_database()
    practice.forum("move", "--database-url", database, "--storage-url", bucket.url)
    for stray in (installations(database), Archive(practice.data.parent, database)):
        assert "files are not in" in stray.forum("import", tmp_path / "in", check=False).stderr
    hosts = [installations(database, bucket.url) for _ in range(2)]
    study = [first := image(PatientID="P2"), *(sibling(first) for _ in range(39))]
    acknowledged = []

    def store(host):
        with Device(host.dicom_port).associated((PHOTOGRAPH, first.file_meta.TransferSyntaxUID)) as association:
            for one in study if host is hosts[0] else reversed(study):
                if association.is_established and association.send_c_store(one).get("Status") == 0:
                    acknowledged.append(one.SOPInstanceUID)

    with ThreadPoolExecutor(2) as pool:
        storing = [pool.submit(store, host) for host in list(pool.map(lambda host: host.start(), hosts))]
        wait_until(lambda: len(acknowledged) >= 12, "the first objects")
        hosts[0].kill()
        storing[1].result()
    device, expected = Device(hosts[1].dicom_port), {one.SOPInstanceUID: one.PixelData for one in study}
    fetched = device.get(StudyInstanceUID=first.StudyInstanceUID).instances
    assert len(fetched) == 40 and {one.SOPInstanceUID: one.PixelData for one in fetched} == expected
    assert len(acknowledged) == len(set(acknowledged)) and device.fetch(old).PixelData == old.PixelData
    assert json.load(hosts[1].get("/api/v1/patients/", Authorization=token))["count"] == 2
    wait_until(lambda: {one.SOPInstanceUID for one in copies.instances} == expected.keys(), "the forwarding", 60)
    copies.stop()
    assert not [path for host in hosts for path in host.data.rglob("*.dcm")]
    assert len({(host.data / "secret").read_text() for host in (practice, *hosts)}) == 1


def test_frames_are_read_by_range_and_success_waits_for_the_bucket(device, api, bucket, settings):
    settings.STORAGE_URL, cube = bucket.url, image(1024, 1024, 20)
    assert device.store(cube, cube) == [0, 0x0111] and len(bucket.keys()) == 1 and not all_files()
    sizes = []
    events = stores.current()._client.meta.events
    events.register("after-call.s3.GetObject", lambda parsed, **_: sizes.append(parsed["ContentLength"]))
    assert cube.PixelData[7 << 20 : 8 << 20] in api.get(url_of(cube, "/frames/8")).getvalue()
    assert sum(sizes) < 2 << 20
    assert device.fetch(cube).PixelData == cube.PixelData

    settings.STORAGE_URL = bucket.url_through(free_port())
    assert device.store(image(), cube) == [0xA700] * 2
    assert api.get(url_of(cube)).status_code == 503 and len(device.find("IMAGE")) == 1
