"""Data, clocks and tables for the benchmarks."""

import time
import tracemalloc
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from robustlm import RobustLM
from robustlm.robust_cov import RobustCov

ESTIMATORS = ["m", "mallows", "schweppe", "mm", "RobustCov"]
WEIGHTS = {"RobustCov": "huber", "RobustCov, bisquare": "bisquare", "RobustCov, MCD": "mcd"}
KINDS = [
    "plain",
    "heteroscedastic",
    "heavy-tailed x",
    "sorted by x",
    "sorted by a factor",
    "rare level",
    "column-major",
]


def make(n: int, m: int, kind: str = "plain", seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """y and X with a constant. A tenth of the responses are shifted by ten standard deviations."""
    random = np.random.default_rng(seed)
    x = random.standard_t(2, (n, m)) if kind == "heavy-tailed x" else random.standard_normal((n, m))
    x[:, 0] = 1
    if kind == "sorted by x":
        x = x[x[:, 1].argsort()]
    elif kind == "sorted by a factor":
        x[:, -3:] = (np.arange(n) * 4 // n)[:, None] == [1, 2, 3]
    elif kind == "rare level":
        x[:, -1] = np.arange(n) % (n // 20) == 7
    errors = random.standard_normal(n) * (np.exp(0.7 * x[:, 1]) if kind == "heteroscedastic" else 1)
    y = x.sum(axis=1) + errors + 10 * (random.random(n) < 0.1)
    return y, np.asfortranarray(x) if kind == "column-major" else x


def job(estimator: str, y: np.ndarray, x: np.ndarray, **options: Any) -> Callable[[], Any]:
    """A whole call, from arrays to standard errors. RobustCov gets y in place of the constant."""
    if estimator not in WEIGHTS:
        return lambda: RobustLM(y, x, estimator=estimator).fit(progress=False, **options).bse
    data = x.copy(order="K")
    data[:, 0] = y
    return lambda: RobustCov(data, WEIGHTS[estimator]).fit(progress=False).cov


def best(*functions: Callable[[], Any], rounds: int = 5, budget: float = 8.0) -> list[float]:
    """The least time of each function. They take turns, so that a busy spell slows them all alike."""
    times, began = [np.inf] * len(functions), time.perf_counter()
    for done in range(rounds):
        if done > 1 and time.perf_counter() - began > budget:
            break
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            times[i] = min(times[i], time.perf_counter() - start)
            if times[i] > 0.05:
                time.sleep(0.2)  # BLAS's idle threads spin for a while, and would take a core from the next function
    return times


def peak_bytes(function: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:,.{2 if seconds < 0.01 else 0}f} ms"


def show(title: str, heading: list[str], rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n### {title}\n\n| " + " | ".join(heading) + " |\n|" + " --- |" * len(heading))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
