"""Row blocks on threads, with BLAS held to one thread meanwhile."""

import os
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before we look for libraries)
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")

_MOST_WORKERS = 16  # beyond this, memory bandwidth is the limit


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SerialBlas:
    """Holds BLAS to one thread, and yields the number of threads that the user had allowed it.

    The setting belongs to the process, and threadpoolctl lets only the thread that changed it change it back.
    So one thread at a time owns the hold. A fit that overlaps it takes over at its next pass.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._owner: int | None = None
        self._depth = 0
        self._limiter: Any = None
        self._allowed = 1

    def __enter__(self) -> int:
        with self._lock:
            if self._owner is None:
                counts = [library.num_threads or 1 for library in _blas().lib_controllers]
                self._allowed = min(counts, default=_MOST_WORKERS)
                self._owner, self._limiter = threading.get_ident(), _blas().limit(limits=1)
            self._depth += self._owner == threading.get_ident()
            return self._allowed

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            if self._owner == threading.get_ident():
                self._depth -= 1
                if not self._depth:
                    self._release()

    def _release(self) -> None:
        self._limiter.restore_original_limits()
        self._owner, self._depth = None, 0

    def after_fork(self) -> None:
        """A child has none of the threads that held the setting or the lock."""
        self._lock = threading.Lock()
        if self._owner is not None:
            self._release()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.after_fork)


def map_threaded(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """`function` of each item, in order. An error or Ctrl-C stops every thread after its current item."""
    results: dict[int, T] = {}
    errors: list[BaseException] = []
    todo = iter(range(len(items)))
    settings = np.geterr()

    def work() -> None:
        try:
            with np.errstate(**settings):
                for i in todo:
                    if errors:
                        return
                    results[i] = function(items[i])
        except BaseException as error:
            errors.append(error)

    # Threads live for one pass. That costs microseconds, and leaves no pool for a fork to break.
    with serial_blas as allowed:
        count = min(allowed, _cores(), _MOST_WORKERS, len(items))
        helpers = [threading.Thread(target=work, daemon=True) for _ in range(count - 1)]
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
    return [results[i] for i in range(len(items))]
