"""A station's associations with its providers, under its own AE title and timeouts."""

import logging
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from dimse_gateway import requestor, sop_classes
from dimse_gateway.commands import Operation
from dimse_gateway.link.models import Station
from dimse_gateway.link.objects import TRUE_COLOR
from dimse_gateway.models import Gateway
from dimse_gateway.requestor import CallFailed, Proposal
from dimse_gateway.scu import Call
from dimse_gateway.transport import Ended
from forum.imaging import kinds, syntaxes, uids
from forum.nodes.models import NetworkSettings, Node

LITTLE = (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE)
_IMPLICIT = (syntaxes.IMPLICIT_LITTLE,)
_TESTED: dict[str, dict[str, tuple[str, ...]]] = {
    "storage": {
        TRUE_COLOR: (syntaxes.JPEG_BASELINE, *LITTLE),
        kinds.PDF_CLASS: LITTLE,
        sop_classes.PATIENT_ROOT_FIND: _IMPLICIT,
        sop_classes.STUDY_ROOT_FIND: _IMPLICIT,
    },
    "worklist": {sop_classes.WORKLIST: _IMPLICIT},
}

# By SOP class and transfer syntax, for each context that was accepted.
Calls = dict[tuple[str, str], Call]


def node_of(station: Station, role: str) -> Node:
    chosen: Node | None = getattr(station, role)
    if chosen:
        return chosen
    here = Gateway.objects.filter(machine=socket.gethostname()).first()
    if not (gateway := here or Gateway.objects.order_by("started_at").last()):
        raise CallFailed("The archive's DICOM gateway has not been started.")
    titles = NetworkSettings.load().local_titles
    host = gateway.host or ("127.0.0.1" if here else gateway.machine)
    return Node(ae_title=titles[-1 if role == "worklist" else 0], host=host, port=gateway.port)


@contextmanager
def associated(station: Station, role: str, proposals: Sequence[Proposal]) -> Iterator[Calls]:
    """`role` is `storage` or `worklist`."""
    settings = NetworkSettings(connect_timeout=station.network_timeout, network_timeout=station.idle_timeout)
    try:
        node = node_of(station, role)
        with requestor.channel_to(node, station.ae_title, proposals, settings) as channel:
            calls = {
                (one.abstract_syntax, one.syntax): Call(channel, node, station.ae_title, one)
                for one in channel.contexts.values()
            }
            station.log(logging.DEBUG, f"{node} accepted {len(calls)} of {len(proposals)} contexts.")
            for call in calls.values():
                call.patience = station.response_timeout
            try:
                yield calls
            except Ended as error:
                raise CallFailed(f"The association with {node} ended. {error}") from None
    except CallFailed as error:
        station.log(logging.ERROR, str(error))
        raise


@dataclass
class Trial:
    role: str
    provider: str = ""
    problem: str = ""
    # A class, a syntax, and whether they were accepted.
    contexts: list[tuple[str, str, bool]] = field(default_factory=list)


def test(station: Station) -> Iterator[Trial]:
    for role, classes in _TESTED.items():
        trial = Trial(role)
        kinds_tried = [
            (uid, one) for uid, offered in {sop_classes.VERIFICATION: _IMPLICIT, **classes}.items() for one in offered
        ]
        try:
            node = node_of(station, role)
            trial.provider = f"{node} at {node.host}, port {node.port}"
            with associated(station, role, [(uid, (syntax,)) for uid, syntax in kinds_tried]) as calls:
                trial.contexts = [(uids.name(uid), uids.name(one), (uid, one) in calls) for uid, one in kinds_tried]
                if kinds_tried[0] in calls:
                    calls[kinds_tried[0]].ask(Operation.C_ECHO)
            if refused := [uids.name(uid) for uid in classes if not any((uid, one) in calls for one in classes[uid])]:
                trial.problem = f"It does not accept {', '.join(refused)}."
        except CallFailed as error:
            trial.problem = str(error)
        yield trial
