"""Anderson acceleration (Walker and Ni 2011, type II)."""

import numpy as np
from scipy.linalg import lapack

from ..types import Array


class Anderson:
    """Remembers the last few points and their residuals, and blends them to cancel the residual."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._history: list[Array] = []

    def forget(self, but: int = 0) -> None:
        del self._history[: len(self._history) - but]

    def blend(self, point: Array, residual: Array, metric: Array | None = None) -> tuple[Array, Array]:
        """The affine combination of points whose residual, times `metric`, is least; and that residual."""
        latest = np.concatenate([point, residual])
        earlier, self._history = self._history, [*self._history, latest][-self._depth :]
        if not earlier:
            return point, residual
        differences = np.array(earlier) - latest
        changes, target = differences[:, len(point) :], residual
        if metric is not None:
            changes, target = changes @ metric, target @ metric
        normal = changes @ changes.T
        normal.flat[:: len(normal) + 1] *= 1 + 1e-8  # successive differences are often nearly parallel
        _, shares, failed = lapack.dposv(normal, changes @ target)
        if failed:
            return point, residual
        blended = latest - shares @ differences
        return blended[: len(point)], blended[len(point) :]
