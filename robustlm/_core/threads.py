"""Row blocks on threads, with BLAS held to one thread meanwhile."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before we look for libraries)
from threadpoolctl import ThreadpoolController

from .progress import pulse
from .types import Array

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")

_MOST_WORKERS = 16  # beyond this, memory bandwidth is the limit


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def cpu_quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """How many cores' worth of time Linux's control groups allow this process, as a container's limit does."""

    def words(path: Path) -> list[str]:
        try:
            return path.read_text().split()
        except (OSError, ValueError):
            return []

    groups = [Path(line.rpartition(":")[2].lstrip("/")) for line in words(membership)]
    quota = math.inf
    for group in {Path(), *groups, *(parent for own in groups for parent in own.parents)}:
        older = root / "cpu" / group
        for limit in (
            words(root / group / "cpu.max"),
            words(older / "cpu.cfs_quota_us") + words(older / "cpu.cfs_period_us"),
        ):
            if len(limit) == 2 and all(word.isdigit() and int(word) for word in limit):
                quota = min(quota, int(limit[0]) / int(limit[1]))
    return quota


_quota = cache(cpu_quota)


def _cores() -> int:
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(present, _quota()))


class _SerialBlas:
    """Holds BLAS to one thread, and yields the number of threads that the user had allowed it.

    The setting belongs to the process, and threadpoolctl lets only the thread that changed it change it back.
    So one thread at a time owns the hold. A fit that overlaps it takes over at its next pass.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._owner: int | None = None
        self._depth = 0
        self._limiter: Any = None
        self._allowed = 1

    def __enter__(self) -> int:
        with self._lock:
            if self._owner is None:
                counts = [library.num_threads or 1 for library in _blas().lib_controllers]
                self._allowed = min(counts, default=_MOST_WORKERS)
                # The limiter only notes the settings, so that there is something to go back to from the first change.
                self._limiter, self._depth = _blas().limit(limits=None), 0
                self._owner = threading.get_ident()
                self._limiter.__enter__()
                for library in _blas().lib_controllers:
                    library.set_num_threads(1)
            self._depth += self._owner == threading.get_ident()
            return self._allowed

    def __exit__(self, *exception: object) -> None:
        self.unwind(self.depth - 1)

    @property
    def depth(self) -> int:
        """How many holds this thread has."""
        return self._depth if self._owner == threading.get_ident() else 0

    def unwind(self, depth: int) -> None:
        with self._lock:
            if self._owner == threading.get_ident():
                self._depth = depth
                if depth <= 0:
                    self._release()

    def _release(self) -> None:
        self._limiter.__exit__(None, None, None)  # which also lets other threads change the setting
        self._owner, self._depth = None, 0

    def after_fork(self) -> None:
        """A child has none of the threads that held the setting or the lock."""
        self._lock = threading.RLock()
        if self._owner is not None:
            self._release()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.after_fork)


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that holds BLAS or silences NumPy. Ctrl-C can land inside the very code that undoes those."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        depth, settings = serial_blas.depth, np.geterr()
        try:
            return function(*args, **kwargs)
        except BaseException:
            serial_blas.unwind(depth)
            np.seterr(**settings)
            raise

    return guarded


def map_threaded(function: Callable[[S], T], items: Sequence[S] | Array) -> list[T]:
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
                    pulse()
        except BaseException as error:
            errors.append(error)

    # Threads live for one pass. That costs microseconds, and leaves no pool for a fork to break.
    with serial_blas as allowed:
        count = min(allowed, _cores(), _MOST_WORKERS, len(items))
        helpers = [threading.Thread(target=work, daemon=True) for _ in range(count - 1)]
        try:
            for helper in helpers:
                helper.start()
            work()
            for helper in helpers:
                helper.join()
        except BaseException as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return [results[i] for i in range(len(items))]
