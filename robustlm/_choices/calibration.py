"""Small-sample corrections for high-breakdown scatter, interpolated in tables that examples/calibrate.py simulates."""

import json
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from .._core import Array


@cache
def _tables() -> Any:
    return json.loads(files(__package__).joinpath("calibration.json").read_text("utf-8"))


def _classical(n: float, m: int) -> Array:
    """What a table would hold at a breakdown point of 0, where the squared distances follow a beta law."""
    alphas = np.array(_tables()["alphas"])
    return np.asarray(
        np.log(n * special.betaincinv(m / 2, max(n - m - 1, 0.5) / 2, 1 - alphas) / special.chdtri(m, alphas))
    )


@lru_cache(maxsize=256)
def corrections(kind: str, breakdown: float, n: float, m: int) -> Array:
    """The entries of the table `kind` for these rows and columns. Each is a logarithm that tends to 0 as n grows.

    They correct the χ² quantile at each alpha. The MCD's go on with the covariance, then repeat for its raw estimate.
    """
    tables = _tables()
    cells = np.array(tables[kind])
    columns = np.array(tables["columns"][: cells.shape[1]])
    by_columns = []
    for j, width in enumerate(columns):
        shares = np.r_[0, width / np.ceil(width * np.array(tables["ratios"][::-1]))]
        values = np.concatenate([0 * cells[:, j, :1], cells[:, j, ::-1]], axis=1)
        by_columns.append(PchipInterpolator(shares, values, axis=1)(min(m / n, shares[-1])))
    by_breakdown = PchipInterpolator(np.log(columns), by_columns)(np.log(min(m, columns[-1])))
    least = np.resize(np.r_[_classical(n, m), 0], cells.shape[-1])
    return np.asarray(PchipInterpolator([0, *tables["breakdowns"]], [least, *by_breakdown])(breakdown))


def cutoff_factor(entries: Array, alpha: float) -> float:
    """What multiplies the χ² quantile of squared distances, from the first `entries` of a table."""
    logs = np.log(_tables()["alphas"])[::-1]
    values = entries[: len(logs)][::-1]
    if np.log(alpha) < logs[0]:  # the tail goes on growing heavier, or else is left as it is
        return float(
            np.exp(values[0] + max((values[0] - values[1]) / (logs[1] - logs[0]), 0) * (logs[0] - np.log(alpha)))
        )
    return float(np.exp(np.interp(np.log(alpha), [*logs, np.log(0.5)], [*values, 0])))
