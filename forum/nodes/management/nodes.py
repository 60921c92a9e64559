from django.core.management import CommandError

from forum.nodes.models import Node


def node_named(title: str, to_call: bool = True) -> Node:
    """Return the node with the AE title that a command's option gives.

    Raises `CommandError` if there is none, or if it is needed `to_call` and has no port.
    """
    node = Node.objects.filter(ae_title=title.strip()).first() if title.isascii() else None
    if not node:
        raise CommandError(f"There is no node {title!a}. Register it with `forum node add`.")
    if to_call and not node.port:
        raise CommandError(f"{node} has no port. Give it one with `forum node add {node} --host H --port P`.")
    return node
