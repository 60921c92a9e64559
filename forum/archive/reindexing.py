"""Mends rows that an earlier version filled wrongly from a file. Mending what is right changes nothing.

Two things were misread: text in some character sets, and the transfer syntax of a data set that begins with a
stale (0002,0010) or whose pixels contradict it.
"""

from functools import lru_cache

from django.db.models import Model

from forum.access.audit import Actor
from forum.access.models import Door
from forum.archive import identity, indexing
from forum.archive.attributes import STORED, Level
from forum.archive.errors import StoreAway, Unavailable
from forum.archive.identity import corrections, merging
from forum.archive.indexing import Fields
from forum.archive.models import Binned, FormerIdentity, HeldKind, Instance, Patient, Thumbnail
from forum.archive.signals import Change
from forum.archive.storage import files
from forum.db.keys import PrimaryKey
from forum.imaging import charsets, format1_text, part10, syntaxes, vrs
from forum.imaging.dataset import DataSet
from forum.imaging.errors import Unreadable

ACTOR = Actor("upgrade", Door.COMMAND)

# By column: the value as it was misread, and the right one.
Readings = dict[str, tuple[str, str]]

_META_SIZE = 16 * 1024
# The Sequence Delimitation Item, (FFFE,E0DD).
_SEQUENCE_END = b"\xfe\xff\xdd\xe0\0\0\0\0"
_PHYSICIANS = ("referring_physician", "performing_physician")


class _AsFormat1(charsets.Charset):
    """A character set that decodes text as the first data format did, with its mistakes."""

    def decode(self, value: bytes, vr: str = "LO") -> str:
        return format1_text.decode(value, vr, self.terms)


_as_format1 = lru_cache(maxsize=64)(_AsFormat1)


def mend_instance(instance: Instance) -> None:
    """Mend the misread values in an instance's row, and in its series, study and patient. Raises `StoreAway`."""
    header = indexing.read_header(instance.header.data)
    series = instance.series
    _mend_patient(header, series.study.patient_id)
    for level, row in ((Level.STUDY, series.study), (Level.SERIES, series), (Level.IMAGE, instance)):
        _mend_row(row, _readings(level, header))
    syntax = _other_syntax(instance)
    if syntax:
        with corrections.locked():
            Instance.objects.filter(pk=instance.pk, path=instance.path).update(syntax=syntax, filing_hash="")
            Thumbnail.objects.filter(pk=instance.pk).delete()
            HeldKind.note(instance.sop_class_uid, syntax)


def mend_binned(binned: Binned) -> None:
    """Mend what would keep a deleted instance from being found or read, once it is restored."""
    _mend_patient(indexing.read_header(binned.header), binned.patient_id)
    syntax = _other_syntax(binned)
    if syntax:
        rows = binned.rows | {"instance": binned.rows["instance"] | {"syntax": syntax, "filing_hash": ""}}
        with corrections.locked():
            Binned.objects.filter(pk=binned.pk, path=binned.path).update(syntax=syntax, rows=rows, thumbnail=None)
            HeldKind.note(rows["instance"]["sop_class_uid"], syntax)


def _other_syntax(stored: Instance | Binned) -> str | None:
    """Return the file's transfer syntax if the row has another. Return None if not, or if it is unreadable."""
    try:
        with files.open_unchecked(stored) as source:
            # Compressed pixels end with a delimiter, which shows a wrong syntax without parsing the file.
            tail = source.read(max(0, source.size - len(_SEQUENCE_END)), len(_SEQUENCE_END))
            ends_compressed = tail == _SEQUENCE_END
            is_suspect = ends_compressed == syntaxes.is_native(stored.syntax)
            if not is_suspect and not part10.read_meta(source.read(0, _META_SIZE)).stale_syntax:
                return None
        with files.open_intact(stored) as source, part10.read(source, files.scratch_folder()) as file:
            return None if file.meta.syntax == stored.syntax else file.meta.syntax
    except StoreAway:
        raise
    except (Unavailable, Unreadable, OSError):
        return None  # The scrub reports such a file.


def _readings(level: Level, header: DataSet) -> Readings:
    """Return the misread and the right value of each of a level's text columns for which the two differ."""
    charset = charsets.of(header)
    former_charset = _as_format1(charset.terms)
    readings = {}
    for attribute in STORED[level]:
        if attribute.vr in vrs.TEXT:
            wrong = indexing.value_of(attribute, header, former_charset)
            right = indexing.value_of(attribute, header, charset)
            if wrong != right:
                readings[attribute.field] = (wrong, right)
    return readings


def _changes(row: Model, readings: Readings) -> Fields:
    """Return the right values for the columns that still hold the misread ones. A person's edit stays."""
    return {field: right for field, (wrong, right) in readings.items() if getattr(row, field, None) == wrong}


def _mend_row(row: Model, readings: Readings) -> None:
    """Write the right value into each column of a study, series or instance that still holds the misread one."""
    for field, right in _changes(row, readings).items():
        wrong, _ = readings[field]
        updates = {field: right}
        if field in _PHYSICIANS:
            updates[f"{field}_key"] = indexing.physician_key(right)
        type(row)._default_manager.filter(pk=row.pk, **{field: wrong}).update(**updates)


def _mend_patient(header: DataSet, patient_key: PrimaryKey) -> None:
    """Correct a patient's misread values as an audited edit, and merge a record that they had kept apart."""
    readings = _readings(Level.PATIENT, header)
    if not readings:
        return
    with corrections.locked():
        patient = identity.with_any_key(patient_key)
        if not patient:
            return
        _add_reread_identities(patient, readings)
        changes = _changes(patient, readings)
        if not changes:
            return
        before = corrections.values_of(patient)
        after = before | changes
        derived = indexing.name_keys(after["name"])
        if changes.keys() & identity.IDENTIFYING:
            # The worklist has shown the misread values, and an instrument may still send them back.
            corrections.retire(patient, holder=patient)
        is_renamed = bool(changes.keys() & {"patient_id", "issuer"})
        if is_renamed:
            derived["conflicted"] = True
        Patient.objects.filter(pk=patient.pk).update(**changes, **derived)
        settled = [*corrections.settle(before["patient_id"]), *corrections.settle(after["patient_id"])]
        change = Change(ACTOR, renamed=corrections.instance_keys(patient) if is_renamed else [])
        detail = f"Read anew from a file: {corrections.described(changes)}"
        corrections.announce(ACTOR, [patient.pk], detail, change, settled)
        _merge_with_duplicate(corrections.current(patient))


def _add_reread_identities(patient: Patient, readings: Readings) -> None:
    """Add a rightly read copy of each misread former identity, so that objects sent under it still find the patient."""
    for former in list(patient.former_identities.all()):
        changes = _changes(former, readings)
        right = identity.values_of(former) | changes
        if not changes or right == identity.values_of(patient):
            continue
        if not patient.former_identities.filter(**right).exists():
            FormerIdentity.objects.create(
                holder=patient, former_key=former.former_key, study_uids=former.study_uids, **right
            )
            corrections.announce(ACTOR, [patient.pk], f"A former identity read anew: {corrections.described(right)}")


def _merge_with_duplicate(patient: Patient) -> None:
    """Merge a record that only the misreading had kept apart, by the rule that files any object."""
    stated = identity.values_of(patient)
    others = [other for other in identity.sharing_id(patient.patient_id, patient.issuer) if other != patient]
    same = identity.closest(others, stated)
    if same and not same.kept_apart and not patient.kept_apart:
        # The record without a conflict survives, or else the older one.
        target, source = sorted((patient, same), key=lambda record: (record.conflicted, record.pk))
        merging.merge(source, target, ACTOR)
