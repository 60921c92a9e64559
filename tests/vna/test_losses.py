"""Offloaded instances are sampled for losses, and outlive the loss of the index."""

import copy
from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.utils import timezone

from forum.archive.errors import Unavailable
from forum.archive.identity import reassignment
from forum.archive.storage import nearline
from forum.maintenance import scrub
from forum.maintenance.models import Run
from forum.nodes.models import Node
from tests.support.indexes import dump, forum, lose_database, put_back
from tests.support.objects import PHOTOGRAPH, image, save
from tests.support.stored import TESTER, is_local, patient_of, put, register, row_of, run_jobs
from tests.support.web import Api
from tests.vna.scans import (
    SCAN,
    cut_short,
    oct_scan,
    open_it,
)
from vna.models import Copy


def test_a_disc_restores_a_reassigned_instance_whose_header_a_rebuild_has_lost(vna, tmp_path):
    one = put(image())
    reassignment.reassign(
        patient_of(one), [row_of(one).pk], reassignment.Destination(register(patient_id="P2")), TESTER
    )
    vna.offload()
    lose_database()
    forum("rebuild")
    one.ImageComments = "Written to a disc"
    forum("import", save(one, tmp_path / "disc"))
    assert is_local(one) and patient_of(one).patient_id == "P2"


def test_the_scrub_samples_offloaded_instances_and_the_losses_are_reported(vna, device, receiver, administrator):
    def scrub_a_day_later():
        Run.objects.update(finished_at=timezone.now() - timedelta(days=2))
        scrub.SCRUB.hurry()
        run_jobs()

    forum("node", "list")
    listener = receiver("DEVICE")
    vna.offload(lost := image(), kept := image())
    theirs = vna.held.pop(lost.SOPInstanceUID)
    scrub_a_day_later()
    assert not is_local(kept)
    assert "1 offloaded instance cannot be fetched" in administrator.get("/status/").text
    assert "forum_unfetchable_instances 1.0" in Api("integration").get("/metrics").text
    with pytest.raises(CommandError, match="1 problem"):
        forum("verify", "--quick")
    device.ask_commitment([(PHOTOGRAPH, lost.SOPInstanceUID)])
    run_jobs()
    assert listener.reports[0].event_type == 2

    vna.held[lost.SOPInstanceUID] = theirs
    scrub_a_day_later()
    assert "cannot be fetched" not in administrator.get("/status/").text
    forum("verify", "--quick")


def test_an_outage_is_no_loss(vna, administrator):
    vna.offload(image())
    Node.objects.filter(ae_title="VNA").update(port=None)
    scrub.SCRUB.wake()
    run_jobs()
    assert not nearline.unfetchable() and "stopped after 0 of 1" in administrator.get("/status/").text


def test_an_older_index_learns_what_was_offloaded_and_fetched_since(vna, device, tmp_path):
    forum("node", "list")
    vna.offload(away_then := image())
    here_then, twice = put(oct_scan()), put(image())
    older = dump(tmp_path / "dump")
    vna.offload(later := oct_scan())
    reassignment.reassign(
        patient_of(later), [row_of(later).pk], reassignment.Destination(register(patient_id="P2")), TESTER
    )
    vna.held[twice.SOPInstanceUID].InstitutionName = "Hospital"
    open_it(twice)
    vna.run(delete_retrieved_days=0)
    open_it(away_then)
    put_back(older)
    forum("catchup")
    forum("verify")
    assert [is_local(one) for one in (away_then, here_then, twice, later)] == [True, False, False, False]
    assert "InstitutionName" not in device.fetch(twice) and device.fetch(here_then)[SCAN].value == here_then[SCAN].value
    cut_short(whole := copy.deepcopy(vna.held[later.SOPInstanceUID]))
    vna.held[later.SOPInstanceUID], whole = whole, vna.held[later.SOPInstanceUID]
    with pytest.raises(Unavailable, match="cut short"):
        open_it(later)
    vna.held[later.SOPInstanceUID] = whole
    assert device.fetch(later).PatientID == "P2"


def test_a_rebuild_knows_the_offloaded_instances(vna):
    forum("node", "list")
    vna.offload(one := image())
    lose_database()
    with pytest.raises(CommandError, match="database is empty"):
        forum("node", "list")
    assert "1 have no file here" in forum("rebuild")
    assert patient_of(one).patient_id == "P1"


def test_a_leftover_that_a_row_names_again_stays(vna):
    one = put(image())
    vna.run(delay_days=9)
    Copy.objects.update(leftover=row_of(one).path)
    vna.run()
    assert is_local(one) and not Copy.objects.get().leftover
