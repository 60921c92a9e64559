from types import SimpleNamespace

import pytest

from forum import command
from forum.archive import ingest
from forum.maintenance import database_copy
from forum.nodes.models import Node
from tests.durability import disks
from tests.durability.clock import Clock
from tests.durability.peer import Vna
from tests.support.indexes import dump
from vna import commitment, fetching


@pytest.fixture
def stage(gateway, device, _sqlite_template, tmp_path, monkeypatch, caplog):
    """Yield what all histories share: the VNA, the clock, and an empty index to start from."""
    # Every database here has this version's tables, and making sure of that takes longer than most commands.
    for module in (command, database_copy):
        monkeypatch.setattr(module, "migrate", lambda: None)
    # Steps follow each other within milliseconds, but stand for events that are minutes apart.
    monkeypatch.setattr(commitment, "LISTEN_SECONDS", 0)
    monkeypatch.setattr(fetching, "OUTAGE_SECONDS", 0)
    monkeypatch.setattr(ingest, "SECONDS_BETWEEN_CHECKS", 0)
    caplog.set_level("WARNING", logger="pynetdicom")
    Node.objects.all().delete()
    made = SimpleNamespace(
        vna=Vna(gateway.port),
        clock=Clock(monkeypatch),
        device=device,
        folder=tmp_path,
        empty_index=dump(tmp_path / "empty"),
        sqlite_template=_sqlite_template,
    )
    yield made
    made.vna.stop()
    gateway.settle()
    disks.put_in_place(made.empty_index)
