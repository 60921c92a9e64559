import copy

import pytest
from pynetdicom import AE, build_role, evt

from forum.nodes.models import Node
from tests.support.objects import PHOTOGRAPH, dataset
from tests.support.peers import COMMITMENT, COMMITMENT_INSTANCE, Device, model
from tests.support.processes import LOOPBACK
from tests.support.stored import put
from vna import commitment, offloading
from vna.models import VnaSettings


class Vna:
    """A VNA that misbehaves as a test tells it to. It sends a commitment report only when `report` is called."""

    def __init__(self, gateway_port):
        self.held, self.requests, self.queries, self.moves = {}, [], [], 0
        self.status, self.action_status, self.finds, self.sends = 0, 0, True, True
        self.availability, self.on_find = "", lambda: None
        self._gateway_port = gateway_port
        entity = AE("VNA")
        for uid in (PHOTOGRAPH, COMMITMENT, model("StudyRoot", "Find"), model("StudyRoot", "Move")):
            entity.add_supported_context(uid)
        handlers = [(evt.EVT_C_STORE, self._store), (evt.EVT_C_FIND, self._find), (evt.EVT_N_ACTION, self._action)]
        self.server = entity.start_server((LOOPBACK, 0), False, evt_handlers=[*handlers, (evt.EVT_C_MOVE, self._move)])

    def _store(self, event):
        if not self.status:
            event.dataset.file_meta = event.file_meta
            self.held.setdefault(event.dataset.SOPInstanceUID, event.dataset)
        return self.status

    def _find(self, event):
        self.queries.append((event.identifier, event.assoc.requestor.sop_class_extended))
        self.on_find()
        if self.finds and (found := self.held.get(event.identifier.SOPInstanceUID)):
            names = ("SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID")
            yield 0xFF00, dataset(InstanceAvailability=self.availability, **{name: found.get(name) for name in names})

    def _action(self, event):
        self.requests.append(event.action_information)
        self.association = event.assoc
        return self.action_status, None

    def _move(self, event):
        self.moves += 1
        found = self.held.get(event.identifier.SOPInstanceUID)
        if found and self.sends:
            Device(self._gateway_port, "VNA").store(found)
        yield LOOPBACK, self._gateway_port
        yield 0

    def report(self, failed=0, left_out=0, title="VNA", **changes):
        """Answer the last commitment request. Omit its first `left_out` instances, and fail the next `failed`."""
        report = copy.deepcopy(self.requests[-1])
        listed = list(report.ReferencedSOPSequence)[left_out:]
        report.FailedSOPSequence, report.ReferencedSOPSequence = listed[:failed], listed[failed:]
        report.update(dataset(**changes))
        with Device(self._gateway_port, title).associated(
            (COMMITMENT,), ext_neg=[build_role(COMMITMENT, scp_role=True)]
        ) as peer:
            assert peer.send_n_event_report(report, 1 + bool(failed), COMMITMENT, COMMITMENT_INSTANCE)[0].Status == 0


@pytest.fixture
def vna(gateway, monkeypatch):
    """Yield a `Vna` to which the archive offloads without any delay.

    Its `run` changes settings and runs a pass. Its `offload` takes instances all the way to being offloaded.
    """
    made = Vna(gateway.port)
    made.node = Node.objects.create(ae_title="VNA", host=LOOPBACK, port=made.server.server_address[1])
    nodes = {f"vna_{service}": made.node for service in ("find", "move", "store", "commit")}
    VnaSettings(enabled=True, delay_days=0, delete_days=0, **nodes).save()
    monkeypatch.setattr(commitment, "LISTEN_SECONDS", 0)

    def run(**changes):
        vars(settings := VnaSettings.load()).update(changes)
        offloading.apply(settings)
        return offloading.run(settings)

    def offload(*instances, **changes):
        """Store the instances, run a pass, send the commitment report, and run the next pass."""
        if instances:
            put(*instances)
        run(**changes)
        made.report()
        run()

    made.run, made.offload = run, offload
    yield made
    made.server.shutdown()
