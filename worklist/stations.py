"""Which instruments an order is for."""

from fnmatch import fnmatchcase

from django.db.models import Q

from forum.archive.querying import conditions
from forum.nodes.models import Node
from worklist.models import Order, State

_NO_NODE = "No node reads the worklist."


class Stations:
    """The nodes that read the worklist, as they are now: one that is added later gets its modality's orders."""

    def __init__(self) -> None:
        self.nodes = {node.ae_title: node for node in Node.objects.filter(enabled=True, may_worklist=True)}
        self._by_modality: dict[str, list[str]] = {}
        for node in self.nodes.values():
            if node.modality:
                self._by_modality.setdefault(node.modality, []).append(node.ae_title)

    def of(self, stations: str, modality: str) -> list[str]:
        """Empty if the order is for whoever asks."""
        return stations.split("\\") if stations else self._by_modality.get(modality, [])

    def of_order(self, order: Order) -> list[str]:
        return self.of(order.stations, order.modality)

    def modality_of(self, title: str) -> str:
        return self.nodes[title].modality if title in self.nodes else ""

    def why_unseen(self, order: Order) -> str:
        """Return why no registered instrument finds an open order when it asks for its own, or nothing if one does."""
        if not order.listed_until:
            return ""
        if order.status == State.EXPIRED:
            return "Its day has passed, so it is on no worklist."
        named = order.stations.split("\\") if order.stations else list(self.nodes)
        modalities = {self.nodes[title].modality for title in named if title in self.nodes}
        if not modalities:
            return "None of its stations is a node that reads the worklist." if order.stations else _NO_NODE
        if order.modality and not modalities & {order.modality, ""}:
            return f"None of {'its stations' if order.stations else 'the nodes'} has the modality {order.modality}."
        return ""

    def orders_for(self, title: str) -> Q:
        if "*" in title or "?" in title:
            modalities = {node.modality for node in self.nodes.values() if fnmatchcase(node.ae_title, title)}
            fitting = Q(modality__in=[*modalities, ""])
        elif modality := self.modality_of(title):
            fitting = Q(modality__in=[modality, ""])
        else:
            fitting = ~Q(modality__in=list(self._by_modality))
        return conditions.some_values("stations", title) | (Q(stations="") & fitting)
