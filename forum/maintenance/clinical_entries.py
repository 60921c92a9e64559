"""Turns notes, treatments and the other clinical entries into items of the journal, and back into rows.

A patient's entries are listed under "written" in a journal entry. A document's are listed under "written" in its
filing, because a rebuild may give the document another primary key.
"""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import cast

from django.core import serializers
from django.db.models import Q

from forum.archive import identity
from forum.archive.indexing import Fields
from forum.archive.models import Instance
from forum.clinical.models import DocumentEntry, Entry, PatientEntry
from forum.db.keys import PrimaryKey


def items_for(entries: Iterable[Entry]) -> list[Fields]:
    """Return an item for each entry, in the form of Django's fixtures."""
    return list(json.loads(serializers.serialize("json", entries)))


def of_patients(patient_keys: Iterable[PrimaryKey]) -> list[Fields]:
    """Return the items for all entries of these patients, the removed ones too."""
    items = []
    for model in PatientEntry.subclasses():
        items += items_for(model._default_manager.filter(patient__in=patient_keys))
    return items


def by_document(*conditions: Q) -> defaultdict[PrimaryKey, list[Fields]]:
    """Return the items for the documents' entries that meet any of the conditions, by the document's primary key."""
    items = defaultdict(list)
    for model in DocumentEntry.subclasses():
        for condition in conditions:
            for item in items_for(model._default_manager.filter(condition)):
                items[item["fields"]["instance"]].append(item)
    return items


def replay_on_patients(items: Iterable[Fields]) -> None:
    """Create or overwrite the entries of patients who are already in the index."""
    for item in items:
        # Only a gap in the journal leaves an entry with a record that has been merged away.
        patient = identity.with_any_key(item["fields"]["patient"])
        if patient:
            _save(item, patient=patient.pk)


def replay_on_document(items: Iterable[Fields], instance: Instance) -> None:
    """Create or overwrite the entries on one document."""
    for item in items:
        _save(item, instance=instance.pk)


def _save(item: Fields, **owner: PrimaryKey) -> None:
    (row,) = serializers.deserialize("python", [item | {"fields": item["fields"] | owner}])
    row.save()
    cast(Entry, row.object).save_derived_rows()
