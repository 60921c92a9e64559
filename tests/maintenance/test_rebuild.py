"""Each test loses the database, and compares every instance's place before and after."""

import random
from contextlib import suppress

import pytest
from django.core.management import CommandError, call_command

from forum.archive import recycle_bin
from forum.archive.errors import Refused
from forum.archive.identity import corrections, eyes, merging, reassignment
from forum.archive.models import Binned, Correction, Instance, Patient
from forum.archive.storage import installation
from tests.support.indexes import lose_database, places
from tests.support.objects import image, save, sibling
from tests.support.stored import TESTER, file_of, location, patient_of, put, register, row_of
from worklist import orders
from worklist.models import Order

OTTO = {"PatientID": "P2", "PatientName": "Other^Otto"}


def corrected_clinic():
    renamed, twin, wrong = put(image()), put(image(PatientName="Mueller^Zoe")), put(image(**OTTO))
    stays, binned, purged = (put(sibling(wrong)) for _ in range(3))
    merging.merge(patient_of(twin), patient_of(renamed), TESTER)
    corrections.edit(patient_of(renamed), {"patient_id": "N1", "name": "Neu^Zoë"}, TESTER)
    keys = [row_of(one).pk for one in (wrong, binned, purged)]
    reassignment.reassign(patient_of(wrong), keys, reassignment.Destination(patient_of(renamed)), TESTER)
    recycle_bin.delete(patient_of(wrong), keys[1:], TESTER)
    recycle_bin.purge([Binned.objects.latest("pk").pk], TESTER)
    # Under the retired ID; a replacement; and a merge that was undone.
    put(image(), image(PatientID="P3"))
    put(sibling(stays, SOPInstanceUID=stays.SOPInstanceUID), duplicates="replace")
    merging.merge(patient_of(put(image(PatientID="P4"))), patient_of(stays), TESTER)
    reassignment.undo(Correction.objects.latest("pk"), TESTER)
    return wrong, purged


def test_every_image_returns_to_the_patient_whom_people_chose(device):
    wrong, purged = corrected_clinic()
    before = places()
    for _ in range(2):
        lose_database()
        with pytest.raises(CommandError, match="The database is empty, but the archive has files"):
            call_command("node", "list")
        call_command("rebuild")
        assert places() == before
    call_command("node", "add", "DEVICE")
    assert device.fetch(wrong).PatientName == "Neu^Zoë" and device.store(purged) == [0x0111]
    call_command("verify")


def delete(one):
    recycle_bin.delete(patient_of(one), [row_of(one).pk], TESTER)


def sent_again_to_the_right_patient(one):
    delete(one)
    put(image(SOPInstanceUID=one.SOPInstanceUID, **OTTO))


def sent_again_as_it_was(one):
    delete(one)
    put(one)


def sent_again_and_corrected(one):
    for _ in range(2):
        sent_again_as_it_was(one)
    corrections.edit(patient_of(one), {"name": "Neu^Zoë"}, TESTER)


def swapped_with_its_binned_twin(one):
    sent_again_to_the_right_patient(one)
    delete(one)
    recycle_bin.restore([Binned.objects.earliest("pk").pk], TESTER)


def replaced_and_reassigned(one):
    put(sibling(one, SOPInstanceUID=one.SOPInstanceUID), duplicates="replace")
    reassignment.reassign(
        patient_of(one), [row_of(one).pk], reassignment.Destination(register(patient_id="P2")), TESTER
    )


def replaced_and_deleted(one):
    put(sibling(one, SOPInstanceUID=one.SOPInstanceUID), duplicates="replace")
    delete(one)


def filed_by_a_retired_id_that_is_then_given_out(one):
    corrections.edit(patient_of(one), {"patient_id": "P9"}, TESTER)
    put(image(frames=2))
    register()


def filed_by_its_order_alone(one):
    order = orders.place(patient_of(one), {}, TESTER)
    put(image(PatientName="MULLER^Z", PatientBirthDate="", AccessionNumber=order.study.accession_number))


def replaced_by_a_degraded_copy(one):
    order = orders.place(patient_of(one), {}, TESTER)
    first = put(image(StudyInstanceUID=order.study.uid))
    put(sibling(first, SOPInstanceUID=first.SOPInstanceUID, PatientBirthDate=""), duplicates="replace")


def a_stranger_comes_first_with_the_id_and_the_orders_uid(one):
    order = orders.place(register(patient_id="P2"), {}, TESTER)
    put(
        *(
            image(PatientID="P2", PatientName=name, StudyInstanceUID=order.study.uid)
            for name in ("O^Otto", "Müller^Zoë")
        )
    )


def given_another_eye(one):
    eyes.change(patient_of(one), [row_of(one).pk], "L", TESTER)


def edited_into_another_person_before_the_real_one_comes(one):
    corrections.edit(patient_of(one), {"patient_id": "P9", "name": "Really^Rita"}, TESTER)
    put(sibling(one), image())


@pytest.mark.parametrize("has_backup", [False, True])
@pytest.mark.parametrize(
    "story",
    [
        sent_again_to_the_right_patient,
        sent_again_as_it_was,
        sent_again_and_corrected,
        swapped_with_its_binned_twin,
        replaced_and_reassigned,
        replaced_and_deleted,
        filed_by_a_retired_id_that_is_then_given_out,
        filed_by_its_order_alone,
        replaced_by_a_degraded_copy,
        a_stranger_comes_first_with_the_id_and_the_orders_uid,
        given_another_eye,
        edited_into_another_person_before_the_real_one_comes,
    ],
)
def test_each_file_returns_to_its_place(archive, tmp_path, story, has_backup):
    one = put(image())
    call_command("backup", tmp_path / "b")
    story(one)
    before = places()
    lose_database()
    call_command(*(["restore", tmp_path / "b", "--keep-files"] if has_backup else ["rebuild"]))
    assert places() == before
    call_command("verify")


def anything(chance):
    """Take one random step in a clinic that has few IDs, names and UIDs, so that they collide."""
    patient_id, name = f"P{chance.randrange(3)}", chance.choice(["Abel^Ann", "Bode^Bea"])
    one, other = (chance.choice(list(Patient.objects.order_by("pk")) or [None]) for _ in range(2))
    own = list(Instance.objects.filter(series__study__patient=one).order_by("uid").values_list("pk", flat=True))[:1]
    binned = chance.choice(list(Binned.objects.order_by("pk").values_list("pk")) or [()])
    correction = Correction.objects.filter(undone_at=None).last()
    study = f"1.2.{chance.randrange(4)}"
    uids = {"SOPInstanceUID": f"1.1.{chance.randrange(8)}", "StudyInstanceUID": study}
    new = image(PatientID=patient_id, PatientName=name, SeriesInstanceUID=f"{study}.1", **uids)
    steps = [
        *[lambda: put(new, duplicates="replace")] * 4,
        lambda: register(patient_id=patient_id, name=name),
        lambda: corrections.edit(one, {"patient_id": patient_id}, TESTER),
        lambda: corrections.edit(one, {"name": name}, TESTER),
        lambda: merging.merge(one, other, TESTER),
        lambda: reassignment.reassign(one, own, reassignment.Destination(other), TESTER),
        lambda: correction and reassignment.undo(correction, TESTER),
        *[lambda: recycle_bin.delete(one, own, TESTER)] * 2,
        lambda: recycle_bin.restore(binned, TESTER),
        lambda: recycle_bin.purge(binned, TESTER),
    ]
    with suppress(Refused):
        (chance.choice(steps) if one else steps[0])()


@pytest.mark.parametrize("seed", range(6))
def test_any_history_is_rebuilt(archive, tmp_path, seed):
    def owners():
        patient = [f"series__study__patient__{field}" for field in ("patient_id", "name")]
        return sorted(Instance.objects.values_list("uid", "checksum", "changed_hands", *patient))

    installation.join(False)
    chance = random.Random(seed)
    for step in range(40):
        if step == 15:
            call_command("backup", tmp_path / "b")
        anything(chance)
    before, binned = owners(), set(Binned.objects.values_list("path", "patient__patient_id"))
    lose_database()
    call_command(*(["restore", tmp_path / "b", "--keep-files"] if seed % 2 else ["rebuild"]))
    # A backup also brings back, into the bin, what was purged after it.
    assert owners() == before and set(Binned.objects.values_list("path", "patient__patient_id")) >= binned


def test_a_file_that_outlived_its_purge_stays_out(archive, monkeypatch):
    monkeypatch.setattr(recycle_bin, "_remove", lambda path: None)
    delete(put(image()))
    recycle_bin.purge([Binned.objects.get().pk], TESTER)
    lose_database()
    call_command("rebuild")
    assert not Instance.objects.exists()


@pytest.mark.parametrize("lost", [slice(None), slice(0, 1), slice(2, 3), slice(-1, None)])
def test_a_gap_in_the_journal_is_found_and_mended(archive, lost):
    corrected_clinic()
    for path in sorted(location("../journal").rglob("*.gz"))[lost]:
        path.unlink()
    with pytest.raises(CommandError, match="1 problem"):
        call_command("verify")
    call_command("verify", "--repair")
    call_command("verify")
    before = places()
    lose_database()
    call_command("rebuild")
    assert places() == before


def test_a_rebuild_passes_over_a_damaged_entry_only_when_told_to(archive):
    corrected_clinic()
    max(location("../journal").rglob("*.gz")).write_bytes(b"x")
    lose_database()
    with pytest.raises(CommandError, match="might return to their former patients"):
        call_command("rebuild")
    call_command("rebuild", "--despite-gaps")
    assert Instance.objects.filter(changed_hands=True).exists()


def test_another_archives_backup_is_refused(installations, tmp_path):
    theirs, ours = installations(), installations(database_url="")
    for one in (theirs, ours):
        one.forum("import", save(image(), tmp_path / "in"))
    theirs.forum("backup", tmp_path / "b")
    for path in ours.data.glob("index.sqlite3*"):
        path.unlink()
    assert "of another archive" in ours.forum("restore", tmp_path / "b", "--keep-files", check=False).stderr


def test_an_id_that_was_given_to_another_person_stays_theirs(archive):
    mistyped = put(image())
    corrections.edit(patient_of(mistyped), {"patient_id": "P9", "name": "Really^Rita"}, TESTER)
    register()
    put(image())
    before = places()
    lose_database()
    call_command("rebuild")
    assert places() == before and len({row[-3] for row in before[0]}) == 2


def test_a_backup_catches_up_with_the_files_and_the_journal(archive, tmp_path):
    installation.join(False)
    early = put(image(PatientID="E1"), image(PatientID="E2"))
    call_command("backup", tmp_path / "backup")
    corrected_clinic()
    merging.merge(
        patient_of(early), Instance.objects.get(series__study__patient__patient_id="E2").series.study.patient, TESTER
    )
    before = places()
    lose_database()
    with pytest.raises(CommandError, match="--keep-files"):
        call_command("restore", tmp_path / "backup")
    call_command("restore", tmp_path / "backup", "--keep-files")
    assert places() == before


def test_a_backups_orders_and_merges_catch_up_with_the_journal(archive, tmp_path):
    installation.join(False)
    zoe, otto, third = (register(patient_id=f"P{n}") for n in (1, 2, 3))
    orders.place(zoe, {}, TESTER)
    merging.merge(third, otto, TESTER)
    merging.merge(zoe, otto, TESTER)
    call_command("backup", tmp_path / "backup")
    reassignment.undo(Correction.objects.latest("pk"), TESTER)
    put(image(StudyInstanceUID=Order.objects.get().study.uid))
    lose_database()
    call_command("restore", tmp_path / "backup", "--keep-files")
    assert Order.objects.values_list("study__patient__patient_id", "state").get() == ("P1", "completed")
    with pytest.raises(Refused, match="already been undone"):
        reassignment.undo(Correction.objects.latest("pk"), TESTER)
    reassignment.undo(Correction.objects.earliest("pk"), TESTER)
    assert not otto.former_identities.exists()


def test_a_reassigned_instance_whose_file_is_away_keeps_its_place(archive):
    wrong = put(image(), image())
    reassignment.reassign(
        patient_of(wrong), [row_of(wrong).pk], reassignment.Destination(register(patient_id="P2")), TESTER
    )
    file_of(wrong).unlink()
    lose_database()
    call_command("rebuild")
    put(wrong)
    assert patient_of(wrong).patient_id == "P2" and row_of(wrong).path


def test_it_never_runs_over_data(archive):
    installation.join(False)
    put(image())
    with pytest.raises(CommandError, match="has data"):
        call_command("rebuild")
