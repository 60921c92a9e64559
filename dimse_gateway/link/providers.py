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
# The SOP classes and transfer syntaxes that `test` proposes to each provider.
_TESTED: dict[str, dict[str, tuple[str, ...]]] = {
    "storage": {
        TRUE_COLOR: (syntaxes.JPEG_BASELINE, *LITTLE),
        kinds.PDF_CLASS: LITTLE,
        sop_classes.PATIENT_ROOT_FIND: _IMPLICIT,
        sop_classes.STUDY_ROOT_FIND: _IMPLICIT,
    },
    "worklist": {sop_classes.WORKLIST: _IMPLICIT},
}

# A call for each context that was accepted, by its SOP class and transfer syntax.
Calls = dict[tuple[str, str], Call]


def node_of(station: Station, role: str) -> Node:
    """Return the station's `storage` or `worklist` provider. If it names none, return a node for our own gateway."""
    chosen: Node | None = getattr(station, role)
    if chosen:
        return chosen
    local_gateway = Gateway.objects.filter(machine=socket.gethostname()).first()
    gateway = local_gateway or Gateway.objects.order_by("started_at").last()
    if not gateway:
        raise CallFailed("The archive's DICOM gateway has not been started.")
    # The archive's title comes first, and then the worklist's if it has one of its own.
    titles = NetworkSettings.load().local_titles
    title = titles[-1] if role == "worklist" else titles[0]
    host = gateway.host
    if not host:  # It listens on every address.
        host = "127.0.0.1" if local_gateway else gateway.machine
    return Node(ae_title=title, host=host, port=gateway.port)


@contextmanager
def associated(station: Station, role: str, proposals: Sequence[Proposal]) -> Iterator[Calls]:
    """Open an association with the station's `storage` or `worklist` provider, and yield the accepted calls.

    Whatever goes wrong on the network is logged, and raises `CallFailed`.
    """
    settings = NetworkSettings(connect_timeout=station.network_timeout, network_timeout=station.idle_timeout)
    try:
        node = node_of(station, role)
        with requestor.channel_to(node, station.ae_title, proposals, settings) as channel:
            calls = {
                (context.abstract_syntax, context.syntax): Call(channel, node, station.ae_title, context)
                for context in channel.contexts.values()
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
    """The outcome of testing the connection to one provider."""

    role: str
    provider: str = ""
    problem: str = ""
    # A class, a syntax, and whether they were accepted.
    contexts: list[tuple[str, str, bool]] = field(default_factory=list)


def test(station: Station) -> Iterator[Trial]:
    """Test the connection to each of the station's providers, and yield the outcomes."""
    for role, classes in _TESTED.items():
        yield _test_provider(station, role, classes)


def _test_provider(station: Station, role: str, classes: dict[str, tuple[str, ...]]) -> Trial:
    """Propose each class in each of its syntaxes to one provider, send an echo, and return what it accepted."""
    trial = Trial(role)
    echo_context = (sop_classes.VERIFICATION, syntaxes.IMPLICIT_LITTLE)
    proposed = [echo_context]
    for uid, offered in classes.items():
        proposed += [(uid, syntax) for syntax in offered]
    try:
        node = node_of(station, role)
        trial.provider = f"{node} at {node.host}, port {node.port}"
        with associated(station, role, [(uid, (syntax,)) for uid, syntax in proposed]) as calls:
            trial.contexts = [(uids.name(uid), uids.name(syntax), (uid, syntax) in calls) for uid, syntax in proposed]
            if echo_context in calls:
                calls[echo_context].ask(Operation.C_ECHO)
        accepted_classes = {uid for uid, _ in calls}
        refused = [uids.name(uid) for uid in classes if uid not in accepted_classes]
        if refused:
            trial.problem = f"It does not accept {', '.join(refused)}."
    except CallFailed as error:
        trial.problem = str(error)
    return trial
