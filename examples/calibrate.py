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

from robustlm.robust_cov import Bisquare, RobustCov

ROWS = {0.25: 5_000, 0.375: 6_000, 0.5: 12_000}  # that a cell pools, by breakdown point
COLUMNS = [1, 2, 3, 4, 6, 9, 14, 24, 50]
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


KINDS = {"bisquare": bisquare}

if __name__ == "__main__":
    kind, path = sys.argv[1], Path(sys.argv[2])
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        cells = [[[KINDS[kind](breakdown, m, ratio) for ratio in RATIOS] for m in COLUMNS] for breakdown in ROWS]
    tables = json.loads(path.read_text()) if path.exists() else {}
    tables.update(breakdowns=list(ROWS), columns=COLUMNS, ratios=RATIOS, alphas=ALPHAS)
    tables[kind] = np.round(cells, 3).tolist()
    path.write_text(json.dumps(tables).replace("]], ", "]],\n").replace(', "', ',\n"') + "\n")
