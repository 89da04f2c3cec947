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
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SerialBlas:
    """Holds BLAS to one thread, and yields the number of threads that the user had allowed it.

    The setting belongs to the process, so overlapping fits share one hold: the first in saves it and
    the last out restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._saved: list[int] = []

    def __enter__(self) -> int:
        with self._lock:
            if not self._holders:
                self._saved = [library.get_num_threads() or 1 for library in _blas_libraries()]
                for library in _blas_libraries():
                    library.set_num_threads(1)
            self._holders += 1
            return min(self._saved, default=_MOST_WORKERS)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            if self._holders == 1:
                self._restore()
            self._holders = max(self._holders - 1, 0)

    def _restore(self) -> None:
        for library, count in zip(_blas_libraries(), self._saved, strict=True):
            library.set_num_threads(count)

    def after_fork(self) -> None:
        """A child has none of the threads that held the setting or the lock."""
        self._lock = threading.Lock()
        if self._holders:
            self._restore()
        self._holders = 0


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
