"""An earlier release fills an archive, and the checkout's code opens, restores and rebuilds copies of it.

The checks go through the doors and compare with what was sent, so they hold however the tables change.
"""

import json
import os
import re
import shutil
from contextlib import ExitStack
from copy import deepcopy
from pathlib import Path

import pytest

from tests.support import filling, orthanc, releases
from tests.support.doors import Doors
from tests.support.emr import listening_emr
from tests.support.filling import CLARA, CLARA_DUPLICATE, DORA, EVA, KURT, MIA, Clinic, Person, point_vna_at, results_on
from tests.support.objects import PHOTOGRAPH, image, sibling
from tests.support.peers import UNCOMPRESSED, Receiver
from tests.support.processes import CHECKOUT, Archive, reserved_port, wait_until
from tests.support.servers import scratch_database

# One worker runs them all, so that each release fills its archive once.
pytestmark = pytest.mark.xdist_group("upgrade")


@pytest.fixture(scope="module", params=releases.RELEASES, ids=lambda commit: commit[:7])
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def release_python(commit):
    if not os.environ.get("FORUM_TEST_RELEASES"):
        pytest.skip("FORUM_TEST_RELEASES names no folder with the earlier releases. Run `make test-upgrade`.")
    folder = Path(os.environ["FORUM_TEST_RELEASES"]).resolve()
    if not releases.is_installed(commit, folder):
        pytest.skip(f"Release {commit[:7]} is not installed. Run `python -m tests.support.releases {folder}`.")
    return releases.python_of(commit, folder)


@pytest.fixture(scope="module")
def clinic(release_python, tool, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with ExitStack() as stack:
        archive = Archive(folder, stack.enter_context(scratch_database()), python=release_python)
        log_imports(archive)
        emr_port, receiver_port, unused_port = (stack.enter_context(reserved_port()) for _ in range(3))
        # The VNA is told the port of each archive once that has started.
        vna = stack.enter_context(orthanc.running(tool.path("Orthanc"), folder / "vna", "VNA", unused_port))
        clinic = Clinic(archive, vna, emr_port, receiver_port, backup=folder / "backup")
        clinic.fill()
        yield clinic


@pytest.fixture
def backup(clinic, tmp_path):
    return shutil.copytree(clinic.backup, tmp_path / "backup")


@pytest.fixture
def emr_listener(clinic):
    with listening_emr(port=clinic.emr_port) as listener:
        yield listener


@pytest.fixture
def destination(clinic):
    receiver = Receiver("RECEIVER", port=clinic.receiver_port)
    yield receiver
    receiver.stop()


def test_only_the_releases_code_filled_the_archive(commit, clinic):
    installed = source_folder(clinic.archive)
    assert installed.is_relative_to(clinic.archive.python.parents[1])
    source = releases.source_of(commit)
    modules = [name for name in source.namelist() if name.endswith(".py") and (installed / name).exists()]
    assert "forum/cli.py" in modules
    assert [name for name in modules if (installed / name).read_bytes() != source.read(name)] == []


def test_the_archive_opens_in_place(clinic, emr_listener, destination, new_database, installations):
    archive = installations(new_database(copy_of=clinic.archive.environment["FORUM_DATABASE_URL"]))
    shutil.copytree(clinic.archive.data, archive.data)
    log_imports(archive)
    doors, expected = serve(archive, clinic, clinic.token), deepcopy(clinic.contents)
    check_all_that_a_backup_has(doors, expected, emr_listener, destination)
    check_former_identities(doors, expected)
    check_what_a_deletion_undoes(doors, expected, emr_listener)
    check_that_the_backups_folder_is_known(archive, clinic)
    archive.stop()
    assert source_folder(archive) == CHECKOUT


def test_its_backup_restores_into_an_empty_archive(clinic, backup, emr_listener, destination, installation):
    installation.forum("restore", backup)
    installation.forum("resume")
    doors, expected = serve(installation, clinic, clinic.token), deepcopy(clinic.contents_at_backup)
    check_all_that_a_backup_has(doors, expected, emr_listener, destination)


def test_its_backup_catches_up_with_its_files(clinic, backup, emr_listener, destination, installation):
    copy_without_database(clinic.archive, installation)
    installation.forum("restore", backup, "--keep-files")
    installation.forum("resume")
    doors, expected = serve(installation, clinic, clinic.token), deepcopy(clinic.contents)
    check_all_that_a_backup_has(doors, expected, emr_listener, destination)


def test_its_files_and_journal_rebuild_a_lost_database(clinic, installation):
    copy_without_database(clinic.archive, installation)
    installation.forum("rebuild")
    # A rebuild loses the tokens, nodes and settings, and what only the VNA has must be pulled.
    token = installation.forum("token", "create", "emr", "--role", "admin").stdout.strip()
    installation.forum("node", "add", "DEVICE")
    installation.forum("node", "add", "VNA", "--port", clinic.vna.port)
    installation.forum("vna", "configure", "--node", "VNA")
    doors, expected = serve(installation, clinic, token), deepcopy(clinic.contents)
    installation.forum("pull", "--from", "VNA")
    # No correction has named this image, so it is filed anew, and by today's rules.
    expected.owners["the real Kurt"] = KURT

    check_documents(doors, expected)
    restore_the_bin(doors, expected)
    check_documents(doors, expected)
    assert "came under" not in installation.forum("verify").stdout


def log_imports(archive):
    folders = [str(CHECKOUT / "tests" / "support" / "import_log"), archive.environment["PYTHONPATH"]]
    archive.environment["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    archive.environment["FORUM_TEST_IMPORT_LOG"] = str(archive.log.with_name("imports.log"))


def source_folder(archive):
    """Return the one folder from which all processes of a stopped archive imported the project."""
    lines = Path(archive.environment["FORUM_TEST_IMPORT_LOG"]).read_text().splitlines()
    processes = [json.loads(line) for line in lines]
    words = {word for process in processes for word in process["command"]}
    assert words >= {"serve", "gunicorn", "dimse_gateway", "hl7_listener", "qcluster"}
    folders = {Path(file).parents[1] for process in processes for file in process["files"]}
    assert len(folders) == 1, processes
    return folders.pop()


def copy_without_database(old, new):
    shutil.copytree(old.data, new.data, ignore=shutil.ignore_patterns("index.sqlite3*"))


def serve(archive, clinic, token):
    archive.start()
    point_vna_at(archive, clinic.vna)
    return Doors(archive, token)


def check_all_that_a_backup_has(doors, expected, emr_listener, destination):
    check_documents(doors, expected)
    check_orders(doors, expected)
    assert doors.worklist() == expected.worklist
    check_deliveries(expected, emr_listener, destination)

    undo_the_merge(doors, expected)
    undo_the_reassignment(doors, expected)
    restore_the_bin(doors, expected)
    check_documents(doors, expected)
    check_orders(doors, expected)
    doors.archive.forum("verify")
    assert not results_on(expected.sent["acknowledged"], emr_listener), "The EMR was told again of an old result."


def check_documents(doors, expected):
    check_patients(doors, expected)
    check_index(doors, expected)
    check_retrieval(doors, expected)
    check_measurements(doors, expected)


def check_patients(doors, expected):
    found = [
        (Person(patient["patient_id"], patient["name"], patient["birth_date"].replace("-", "")), patient["conflicted"])
        for patient in doors.api("GET", "patients/")["results"]
    ]
    people = {*expected.owners.values(), *expected.binned.values()}
    assert sorted(found) == sorted((person, person in expected.conflicted) for person in people)


def by_label(headers, expected):
    labels = {instance.SOPInstanceUID: label for label, instance in expected.sent.items()}
    labelled = {labels[header.SOPInstanceUID]: header for header in headers}
    assert len(labelled) == len(headers), "An instance came twice."
    return labelled


def check_filing(found, expected):
    """Check the patient, eye and study in each of the headers, and that none is missing or extra."""
    assert {label: Person.named_in(header) for label, header in found.items()} == expected.owners
    for label, header in found.items():
        sent = expected.sent[label]
        assert header.get("ImageLaterality", "") == sent.get("ImageLaterality", ""), label
        has_moved = header.StudyInstanceUID != sent.StudyInstanceUID
        assert has_moved == (label in expected.reassigned), label


def check_index(doors, expected):
    keywords = ["SOPInstanceUID", "StudyInstanceUID", "ImageLaterality", "PatientID", "PatientName", "PatientBirthDate"]
    matches = doors.device.find("IMAGE", **dict.fromkeys(keywords, ""))
    check_filing(by_label(matches, expected), expected)


def check_retrieval(doors, expected):
    """Ask for all that was ever sent, and check that what is on the VNA comes, and what was deleted does not."""
    uids = [instance.SOPInstanceUID for instance in expected.sent.values()]
    kinds = [(PHOTOGRAPH, UNCOMPRESSED), (filling.AUTOREFRACTION, UNCOMPRESSED)]
    retrieved = by_label(doors.device.get("IMAGE", kinds=kinds, SOPInstanceUID=uids).instances, expected)
    check_filing(retrieved, expected)
    for label, instance in retrieved.items():
        assert instance.get("PixelData") == expected.sent[label].get("PixelData"), label


def check_measurements(doors, expected):
    path = f"measurements/?patient_id={expected.owners['refraction'].patient_id}&kind=sphere"
    results = wait_until(lambda: doors.api("GET", path)["results"], "the measurements to be read")
    assert sorted((result["eye"], result["value"]) for result in results) == sorted(filling.SPHERES.items())


def check_orders(doors, expected):
    orders = doors.api("GET", "orders/")["results"]
    found = [(order["order_number"], order["patient_id"], order["status"]) for order in orders]
    wanted = [(number, person.patient_id, status) for number, (person, status) in expected.orders.items()]
    assert sorted(found) == sorted(wanted)
    assert set(doors.worklist()) == {order["accession_number"] for order in orders if order["status"] == "scheduled"}


def check_deliveries(expected, emr_listener, destination):
    waiting, patient = expected.sent["waiting"], expected.owners["waiting"]
    result = wait_until(lambda: results_on(waiting, emr_listener), "the waiting result")[0]
    assert (result["PID.3"], result["OBR.2"]) == (patient.patient_id, "UNREPORTED")

    def forwarded():
        return [instance for instance in destination.instances if instance.SOPInstanceUID == waiting.SOPInstanceUID]

    instance = wait_until(forwarded, "the waiting transfer")[0]
    assert (Person.named_in(instance), instance.PixelData) == (patient, waiting.PixelData)


def check_former_identities(doors, expected):
    """Check that what came for Kurt after the edit is listed for review, and that no more of his goes to Mia."""

    def listed():
        return re.findall(r"tudy ([\d.]+) came under", doors.archive.forum("verify").stdout)

    first, doubtful = expected.sent["Mia as Kurt"], expected.sent["the real Kurt"].StudyInstanceUID
    assert listed() == ["2.25.11", doubtful]
    doors.archive.forum("verify", "--checked", doubtful)
    assert listed() == ["2.25.11"]
    later = [sibling(first), image(**KURT.attributes()), image(**filling.ANN.attributes())]
    assert doors.device.store(*later) == [0, 0, 0]
    assert [Person.named_in(doors.device.fetch(one)) for one in later] == [MIA, KURT, filling.ANN_RENAMED]


def check_what_a_deletion_undoes(doors, expected, emr_listener):
    """Delete an image, and check that its result is withdrawn and its order is cancelled again.

    The release had sent that result, and had cancelled that order before the image came.
    """
    instance = expected.sent["despite the cancellation"]
    record = f"/patients/{doors.key_of(instance.PatientID)}/"
    page = doors.page(record)
    key = doors.archive.python_in(f'print(Instance.objects.get(uid="{instance.SOPInstanceUID}").pk)')
    doors.submit(page, f"{record}delete/", d=key)
    (withdrawal,) = wait_until(lambda: results_on(instance, emr_listener), "the withdrawal")
    assert (withdrawal["OBR.2"], withdrawal["OBX.11"]) == ("OVERTAKEN", "W")
    assert doors.api("GET", "orders/?order_number=OVERTAKEN")["results"][0]["status"] == "cancelled"


def check_that_the_backups_folder_is_known(archive, clinic):
    away = clinic.backup.rename(clinic.backup.with_name("unmounted"))
    try:
        assert "its disk is mounted" in archive.forum("backup", clinic.backup, check=False).stderr
    finally:
        away.rename(clinic.backup)


def undo_the_correction_of(person, doors):
    record = doors.page(f"/patients/{doors.key_of(person.patient_id)}/")
    (action,) = re.findall(r'action="(/corrections/\d+/undo/)"', record)
    doors.submit(record, action)


def undo_the_merge(doors, expected):
    undo_the_correction_of(CLARA, doors)
    for side in ("right", "left"):
        expected.owners[f"{CLARA_DUPLICATE.name} {side}"] = CLARA_DUPLICATE
    expected.orders["OPEN-REST"] = (CLARA_DUPLICATE, "scheduled")


def undo_the_reassignment(doors, expected):
    undo_the_correction_of(EVA, doors)
    expected.owners[f"{DORA.name} left"] = DORA
    expected.reassigned.remove(f"{DORA.name} left")


def restore_the_bin(doors, expected):
    page = doors.page("/bin/")
    keys = re.findall(r'name="b"\s+value="(\d+)"', page)
    assert len(keys) == len(expected.binned)
    doors.submit(page, "/bin/restore/", b=keys)
    expected.owners.update(expected.binned)
    expected.binned.clear()
