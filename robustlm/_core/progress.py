"""A sign of life from work that makes no pass over the rows, such as a search on a subsample."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)  # our own threads have none


def pulse() -> None:
    if (listen := listener.get()) is not None:
        listen()
