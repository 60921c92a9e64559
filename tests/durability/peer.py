"""A VNA on loopback. It never lies about which UIDs it has, but what it keeps under them may be anything."""

import socket

from pydicom.uid import ExplicitVRLittleEndian
from pynetdicom import AE, build_role, evt

from tests.durability.truth import content_of
from tests.support.objects import PHOTOGRAPH, dataset
from tests.support.peers import COMMITMENT, COMMITMENT_INSTANCE, Device, model
from tests.support.processes import LOOPBACK

SUCCESS, PENDING, DUPLICATE, NO_SUCH_INSTANCE = 0, 0xFF00, 0x0111, 0x0112
# What a VNA does when it is sent a UID that it already has.
DUPLICATE_HABITS = ["keeps the first", "overwrites", "refuses"]
ADDRESSES = 3


def _send_at_once(event):
    """Spare each message the 40 ms that Nagle's algorithm would cost it."""
    event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


WITHOUT_DELAY = [(evt.EVT_CONN_OPEN, _send_at_once)]


class Vna:
    """A simulated VNA that can change its address.

    It listens at several addresses, because stopping a server is slow, and accepts calls at only one of them.
    """

    def __init__(self, archive_port):
        self._archive = Device(archive_port, "VNA")
        self._servers = [self._listen() for _ in range(ADDRESSES)]
        self.start_afresh("keeps the first")

    def start_afresh(self, duplicate_habit):
        self.duplicate_habit, self.address = duplicate_habit, 0
        self.held, self.unsent_reports = {}, []
        # The UIDs that it lists as NEARLINE, because it counts on the archive's copy.
        self.relied_on = set()
        # How many objects and requests for commitment it has been sent.
        self.received = 0
        self._sent_to = [set() for _ in self._servers]
        self.switch(is_up=True)

    def stop(self):
        for server in self._servers:
            server.shutdown()

    @property
    def port(self):
        return self._servers[self.address].server_address[1]

    def switch(self, is_up):
        """Make the VNA accept calls at its present address, or refuse them all."""
        self.is_up = is_up
        for address, server in enumerate(self._servers):
            server.ae.require_calling_aet = [] if is_up and address == self.address else ["NOBODY"]

    def move_to_next_address(self):
        self.address = (self.address + 1) % ADDRESSES
        self.switch(self.is_up)

    def has_ever_had(self, uid):
        """Return whether this VNA, or an earlier one at its address, has had something under the UID."""
        return uid in self._sent_to[self.address]

    def keep(self, one):
        self.held[one.SOPInstanceUID] = one
        self.relied_on.discard(one.SOPInstanceUID)
        self._sent_to[self.address].add(one.SOPInstanceUID)

    def holds_whole(self, content):
        return content.uid in self.held and content_of(self.held[content.uid]) == content

    def send_reports(self):
        """Send each report as it was true at the time of its request."""
        reports, self.unsent_reports = self.unsent_reports, []
        options = {"ext_neg": [build_role(COMMITMENT, scp_role=True)], "evt_handlers": WITHOUT_DELAY}
        with self._archive.associated((COMMITMENT,), **options) as association:
            for report in reports:
                event_type = 2 if report.FailedSOPSequence else 1
                association.send_n_event_report(report, event_type, COMMITMENT, COMMITMENT_INSTANCE)

    def _listen(self):
        entity = AE("VNA")
        entity.maximum_pdu_size = 0
        for uid in (PHOTOGRAPH, COMMITMENT, model("StudyRoot", "Find"), model("StudyRoot", "Move")):
            entity.add_supported_context(uid, ExplicitVRLittleEndian)
        handlers = [
            (evt.EVT_C_STORE, self._store),
            (evt.EVT_C_FIND, self._find),
            (evt.EVT_C_MOVE, self._move),
            (evt.EVT_N_ACTION, self._commit),
        ]
        return entity.start_server((LOOPBACK, 0), block=False, evt_handlers=handlers + WITHOUT_DELAY)

    def _store(self, event):
        self.received += 1
        came = event.dataset
        came.file_meta = event.file_meta
        if came.SOPInstanceUID not in self.held or self.duplicate_habit == "overwrites":
            self.keep(came)
        elif self.duplicate_habit == "refuses":
            return DUPLICATE
        return SUCCESS

    def _find(self, event):
        uid = event.identifier.SOPInstanceUID
        if uid in self.held or uid in self.relied_on:
            yield (
                PENDING,
                dataset(SOPInstanceUID=uid, InstanceAvailability="ONLINE" if uid in self.held else "NEARLINE"),
            )

    def _move(self, event):
        found = self.held.get(event.identifier.SOPInstanceUID)
        if found:
            # pynetdicom's own sub-operations can miss a quick answer, which `Device` guards against.
            with self._archive.associated((PHOTOGRAPH, ExplicitVRLittleEndian), evt_handlers=WITHOUT_DELAY) as back:
                back.send_c_store(found)
        yield LOOPBACK, self._archive.port
        yield 0

    def _commit(self, event):
        self.received += 1
        request = event.action_information
        report = dataset(TransactionUID=request.TransactionUID, ReferencedSOPSequence=[], FailedSOPSequence=[])
        for item in request.ReferencedSOPSequence:
            if item.ReferencedSOPInstanceUID in self.held.keys() | self.relied_on:
                report.ReferencedSOPSequence.append(item)
            else:
                item.FailureReason = NO_SUCH_INSTANCE
                report.FailedSOPSequence.append(item)
        self.unsent_reports.append(report)
        return SUCCESS, None
