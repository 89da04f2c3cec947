"""What the user sees of a running fit: the callback, `disp` and the progress bar."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from .._core.progress import listener
from .._core.threads import serial_blas
from .checks import function, switch, whole

Callback = Callable[[int, Any, float], Any]

_TOO_SMALL_TO_THREAD = 2000  # cells of a design; BLAS keeps to one thread by itself, and holding it costs time
_DELAY = 2.0  # seconds before a bar appears unasked


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Monitor:
    """The context in which solvers run. It counts their passes over the data and reports their iterations."""

    def __init__(
        self, callback: Callback | None = None, disp: int = False, progress: bool | None = False, cells: float = np.inf
    ) -> None:
        function("callback", callback, optional=True)
        self._callback, self.has_callback = callback, callback is not None
        self._every = int(disp) if isinstance(disp, bool | np.bool_) else whole("disp", disp, 0)
        self._progress = None if progress is None else switch("progress", progress)
        self._hold_blas = cells > _TOO_SMALL_TO_THREAD
        self._bar: Any = None
        self._stack = ExitStack()
        self._began = time.monotonic()
        self.stage = "starting"
        self.passes = 0

    def __enter__(self) -> "Monitor":
        if self._hold_blas:
            self._stack.enter_context(serial_blas)
        if self._progress is not False:
            self._stack.callback(listener.reset, listener.set(self._show))
        # Wild rows overflow harmlessly on the way to a weight of zero. Results are checked at the end.
        self._stack.enter_context(np.errstate(all="ignore"))
        return self

    def __exit__(self, *exception: object) -> None:
        self._progress, self._bar = False, None
        self._stack.close()

    def count_pass(self) -> None:
        self.passes += 1
        self._show()

    def _show(self) -> None:
        if self._progress is None and time.monotonic() - self._began > _DELAY:
            self._progress = _watched()
        if not self._progress:
            return
        if self._bar is None:
            from tqdm import tqdm

            bar = tqdm(
                desc="robustlm", unit=" passes", initial=self.passes, leave=False, miniters=0, postfix=self.stage
            )
            self._bar = self._stack.enter_context(bar)
        self._bar.set_postfix_str(self.stage, refresh=False)
        self._bar.update(self.passes - self._bar.n)

    def iteration(self, name: str, number: int, estimates: Any, change: float, *, own: bool = True) -> None:
        """Report an iteration. The callback hears only of the fit's `own`, not of those that prepare for it."""
        if self._progress is not False:
            self.stage = f"{name} iteration {number}, change {change:.1e}"
        if self._every and (number == 1 or number % self._every == 0):
            print(f"{name} iteration {number:>3}: change {change:.3e}")
        if own and self._callback is not None:
            self._callback(number, estimates, change)
