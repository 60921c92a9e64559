"""A progress bar for commands that run long."""

from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

T = TypeVar("T")


def with_progress(things: Iterable[T], what: str, total: int) -> Iterable[T]:
    """Iterate over `things`, and show a progress bar labelled `what` if standard error is a terminal."""
    console = Console(stderr=True)
    return track(things, what, total, console=console, disable=not console.is_terminal)
