"""Works out which instruments, or stations, an order is for."""

from fnmatch import fnmatchcase

from django.db.models import Q

from forum.archive.querying import conditions
from forum.nodes.models import Node
from worklist.models import Order, State

_NO_NODE = "No node reads the worklist."


class Stations:
    """A snapshot of the nodes that read the worklist.

    An order that names no station is matched to nodes at the time of asking, so a node that is added later gets the
    orders of its modality.
    """

    def __init__(self) -> None:
        self.nodes = {node.ae_title: node for node in Node.objects.filter(enabled=True, may_worklist=True)}
        self._by_modality: dict[str, list[str]] = {}
        for node in self.nodes.values():
            if node.modality:
                self._by_modality.setdefault(node.modality, []).append(node.ae_title)

    def of(self, stations: str, modality: str) -> list[str]:
        """Return the AE titles that an order with these `stations` and this modality is for.

        They are the stations that it names, or else the nodes of its modality. An empty list means whoever asks.
        """
        return stations.split("\\") if stations else self._by_modality.get(modality, [])

    def of_order(self, order: Order) -> list[str]:
        """Return the AE titles that the order is for. An empty list means whoever asks."""
        return self.of(order.stations, order.modality)

    def modality_of(self, title: str) -> str:
        """Return the modality of the node with this AE title, or an empty string if it is unknown."""
        return self.nodes[title].modality if title in self.nodes else ""

    def why_unseen(self, order: Order) -> str:
        """Return why no registered instrument will find this order on its worklist.

        Return an empty string if one will, or if the order is not open.
        """
        if not order.listed_until:
            return ""
        if order.status == State.EXPIRED:
            return "Its day has passed, so it is on no worklist."
        named = order.stations.split("\\") if order.stations else list(self.nodes)
        modalities = {self.nodes[title].modality for title in named if title in self.nodes}
        if not modalities:
            return "None of its stations is a node that reads the worklist." if order.stations else _NO_NODE
        if order.modality and not modalities & {order.modality, ""}:
            candidates = "its stations" if order.stations else "the nodes"
            return f"None of {candidates} has the modality {order.modality}."
        return ""

    def orders_for(self, title: str) -> Q:
        """Return the condition that selects the orders for an AE title, which may have wildcards.

        An order matches if it names that station, or if it names none and its modality fits.
        """
        modality = self.modality_of(title)
        if "*" in title or "?" in title:
            modalities = {node.modality for node in self.nodes.values() if fnmatchcase(node.ae_title, title)}
            modality_fits = Q(modality__in=[*modalities, ""])
        elif modality:
            modality_fits = Q(modality__in=[modality, ""])
        else:
            # A station whose modality is unknown gets the orders that no node's modality claims.
            modality_fits = ~Q(modality__in=list(self._by_modality))
        return conditions.some_values("stations", title) | (Q(stations="") & modality_fits)
