"""Make the small-sample tables of robustlm/_choices/calibration.json: python examples/calibrate.py KIND FILE

Each cell is a seeded simulation of clean normal rows, for one breakdown point, m columns and n/m rows per column.
It takes about a quarter of an hour for each kind. The tables of other kinds in FILE are kept.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from robustlm._core.scatter.mcd import consistency
from robustlm.robust_cov import MCD, Bisquare, RobustCov

ROWS = {0.25: 5_000, 0.375: 6_000, 0.5: 12_000}  # that a cell pools, by breakdown point
COLUMNS = [1, 2, 3, 4, 6, 9, 14, 24, 50, 120]
RATIOS = [2.5, 3.5, 5, 7, 10, 16, 30, 80]
ALPHAS = [0.1, 0.025, 0.005]


def samples(breakdown: float, m: int, ratio: float) -> list[np.ndarray]:
    random, n = np.random.default_rng([m, int(10 * ratio)]), int(np.ceil(m * ratio))
    return [random.normal(size=(n, m)) for _ in range(int(np.clip(ROWS[breakdown] / n, 5, ROWS[breakdown] / 10)))]


def excess(distances: list[np.ndarray], m: int) -> list[float]:
    """The log of each quantile of the squared distances over that of χ²."""
    return list(np.log(np.quantile(np.concatenate(distances) ** 2, 1 - np.array(ALPHAS)) / special.chdtri(m, ALPHAS)))


def bisquare(breakdown: float, m: int, ratio: float) -> list[float]:
    fits = [RobustCov(x, Bisquare(breakdown)).fit(tol=1e-3) for x in samples(breakdown, m, ratio)]
    return excess([fit.distances for fit in fits], m)


def mcd(breakdown: float, m: int, ratio: float) -> list[float]:
    """Cut-offs and size of the reweighted estimate, and then of the raw one. Neither uses the table that is there."""

    def stage(kept: list[np.ndarray], part: float) -> tuple[list[np.ndarray], list[float]]:
        distances, sizes = [], []
        for x, rows in zip(data, kept, strict=True):
            cov, centred = np.cov(x[rows].T).reshape(m, m) * consistency(part, m), x - x[rows].mean(axis=0)
            distances.append(np.sqrt((centred * np.linalg.solve(cov, centred.T).T).sum(axis=1)))
            sizes.append(
                np.trace(np.linalg.solve(np.cov(x.T).reshape(m, m), cov)) / m
            )  # far steadier than its own trace
        distances = [values * np.mean(sizes) ** 0.5 for values in distances]
        return distances, [*excess(distances, m), -np.log(np.mean(sizes))]

    data = samples(breakdown, m, ratio)
    subsets = [RobustCov(x, MCD(breakdown, reweight=False)).fit().weights > 0 for x in data]
    distances, raw = stage(subsets, subsets[0].mean())
    limit = np.quantile(np.concatenate(distances), 0.975)
    kept = [(values < limit) | (rows & (rows.mean() < 0.9)) for values, rows in zip(distances, subsets, strict=True)]
    return stage(kept, 0.975)[1] + raw


KINDS = {"bisquare": (bisquare, COLUMNS[:-1]), "mcd": (mcd, COLUMNS)}

if __name__ == "__main__":
    kind, path = sys.argv[1], Path(sys.argv[2])
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        cell, columns = KINDS[kind]
        cells = [[[cell(breakdown, m, ratio) for ratio in RATIOS] for m in columns] for breakdown in ROWS]
    tables = json.loads(path.read_text()) if path.exists() else {}
    tables.update(breakdowns=list(ROWS), columns=COLUMNS, ratios=RATIOS, alphas=ALPHAS)
    tables[kind] = np.round(cells, 3).tolist()
    path.write_text(json.dumps(tables).replace("]], ", "]],\n").replace(', "', ',\n"') + "\n")
