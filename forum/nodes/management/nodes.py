from django.core.management import CommandError

from forum.nodes.models import Node


def node_named(title: str, to_call: bool = True) -> Node:
    """For a command's options."""
    if not title.isascii() or not (node := Node.objects.filter(ae_title=title.strip()).first()):
        raise CommandError(f"There is no node {title!a}. Register it with `forum node add`.")
    if to_call and not node.port:
        raise CommandError(f"{node} has no port. Give it one with `forum node add {node} --host H --port P`.")
    return node
