"""The checks that must hold after every step. Nothing here reads the archive's own evidence."""

from tests.durability import disks, doors
from tests.durability.truth import FILED, FORGOTTEN, IN_BIN, content_of
from tests.simulation.promises import require


def check_removed_file(site, path, file, remaining):
    """Check that the archive could safely take this file out of `objects/`. Purges do not come here."""
    one = site.objects[file.content.uid]
    if disks.is_set_aside(path):
        is_wanted = file.is_whole and one.place in (FILED, IN_BIN) and file.content == one.content
        is_still_here = (file.content, True) in remaining.values()
        is_safe = not is_wanted or is_still_here or site.vna.holds_whole(file.content)
        require(is_safe, "The last copy of an object is never taken for an orphan", one, path)
    else:
        require(not site.is_paused, "A paused archive deletes nothing", one, path)
        require(site.vna.holds_whole(file.content), "A file goes only while the VNA holds it whole", one, path)


def check_index(site):
    """Check that a search finds just the filed objects, each under its patient and eye, and check the bin."""
    shown = site.browser.search()
    require(shown is not None, "A live index is never refused")
    for one in site.objects.values():
        found = shown.get(one.uid)
        if one.place == FILED:
            require(found, "Every acknowledged object is in the index", one)
            require(found[:2] == (one.patient_id, one.eye), "No object is under another patient or eye", one, found)
        else:
            require(not found, "What was deleted or lost does not come back by itself", one, found)
        if one.place == IN_BIN:
            owners = [patient_id for _, patient_id in doors.bin_rows(one.uid)]
            require(owners[-1:] == [one.patient_id], "What was deleted is in its patient's bin", one, owners)
    require(shown.keys() <= site.objects.keys(), "The index has only what was acknowledged", shown)


def check_fetched(site, one, fetched, was_within_reach):
    """Check that an object came back whole and rightly filed, or else that it was out of reach."""
    if fetched is None:
        require(not was_within_reach, "An object that is whole here or on the VNA can be opened", one)
        return
    require(content_of(fetched) == one.content, "Whatever is fetched is whole", one)
    filing = (fetched.PatientID, fetched.ImageLaterality)
    require(filing == (one.patient_id, one.eye), "Whatever is fetched names its patient and eye", one, filing)


def check_nothing_changed(site):
    """Check that no file has changed since a stale index was put in place."""
    now = disks.fingerprint(site.backup_folder)
    changed = {path for path, _ in now.items() ^ site.frozen_files.items()}
    require(not changed, "Under a stale index, the store, the journal and the backup stay as they are", changed)


def accept_losses(site, uids_in_source):
    """Strike off the objects that no source of a recovery had: no file, no row and no correction.

    One that an earlier recovery lost may come back from a backup.
    """
    shown = site.browser.search() or {}
    for one in site.in_place(FORGOTTEN):
        if one.is_harmed and one.uid in shown:
            one.place = FILED
    for one in site.in_place(FILED):
        if one.is_harmed and not one.is_corrected and one.uid not in uids_in_source and one.uid not in shown:
            site.note("lose an object that no source had")
            one.place = FORGOTTEN
