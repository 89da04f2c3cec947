"""A seeded study of efficiency, bias and coverage: python examples/simulation.py [REPLICATIONS]

The model has a constant and three standard normal predictors, and every coefficient is 1. Each figure is
followed by its Monte Carlo standard error.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

from robustlm import RobustLM

METHODS = ["OLS", "RLM", "m", "mallows", "schweppe", "mm"]
SIZES = [30, 200]
COVARIANCE = {"normal": "H1", "t3": "H1", "contaminated": "H1", "heteroscedastic": "HC3", "clustered": "cluster"}
OUTLIERS = {"10% vertical": ("y", 0.1), "2% bad leverage": ("x", 0.02), "10% bad leverage": ("x", 0.1)}


def draw(scenario: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    random = np.random.default_rng([seed, n, [*COVARIANCE, *OUTLIERS].index(scenario)])
    x, errors = random.normal(size=(n, 3)), random.normal(size=n)
    groups = np.arange(n) // (3 if n == 30 else 5)
    if scenario == "t3":
        errors = random.standard_t(3, n)
    elif scenario == "contaminated":
        errors *= np.where(random.random(n) < 0.1, 10, 1)
    elif scenario == "heteroscedastic":
        errors *= np.exp(x[:, 0] / 2)
    elif scenario == "clustered":  # half the variance of each predictor and of the error is shared in a group
        shared = random.normal(size=(n, 4))[groups]
        x, errors = (x + shared[:, :3]) / 2**0.5, (errors + shared[:, 3]) / 2**0.5
    y = 1 + x.sum(axis=1) + errors
    if scenario in OUTLIERS:
        where, share = OUTLIERS[scenario]
        if where == "y":
            y[: round(share * n)] += 10
        else:
            x[: round(share * n), 0] += 10
    return y, np.column_stack([np.ones(n), x]), groups


def replicate(scenario: str, n: int, seed: int) -> np.ndarray:
    """For each method and coefficient: the error of the estimate, and whether its 95% interval covers."""
    y, x, groups = draw(scenario, n, seed)
    cov_type = COVARIANCE.get(scenario, "H1")
    options = {"cov_type": cov_type, "cov_kwds": {"groups": groups} if cov_type == "cluster" else None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a doubtful fit stays in the study, and a NaN interval counts as a miss
        fits = [sm.OLS(y, x).fit(use_t=True, **({} if cov_type == "H1" else options)), sm.RLM(y, x).fit()]
        fits += [RobustLM(y, x, estimator=estimator).fit(**options) for estimator in METHODS[2:]]
    limits = np.array([fit.conf_int() for fit in fits])
    return np.array([[fit.params - 1 for fit in fits], (limits[..., 0] <= 1) & (limits[..., 1] >= 1)])


def cells(samples: np.ndarray, form: str) -> list[str]:
    """The mean of each column, with its standard error."""
    errors = samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    return [f"{mean:{form}} ± {error:{form}}" for mean, error in zip(samples.mean(axis=0), errors, strict=True)]


def efficiency(errors: np.ndarray) -> list[str]:
    """The mean squared error of OLS over each method's. Its linearisation gives the standard error."""
    squares = (errors**2).sum(axis=2)
    ratio = squares[:, 0].mean() / squares.mean(axis=0)
    return cells(100 * (ratio + (squares[:, :1] - ratio * squares) / squares.mean(axis=0)), ".1f")


def show(title: str, heading: list[str], rows: list[list[str]]) -> None:
    print(f"\n### {title}\n")
    for row in ([*heading, *METHODS], ["---"] * (len(heading) + len(METHODS)), *rows):
        print("| " + " | ".join(row) + " |")


def main(replications: int) -> None:
    cases = [(scenario, n) for scenario in COVARIANCE for n in SIZES] + [(scenario, 200) for scenario in OUTLIERS]
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        runs = {c: np.array(list(pool.map(partial(replicate, *c), range(replications), chunksize=50))) for c in cases}

    show("Efficiency at the normal, %", ["n"], [[str(n), *efficiency(runs["normal", n][:, 0])] for n in SIZES])
    rows = []
    for scenario, (where, _) in OUTLIERS.items():
        name, j = ("intercept", 0) if where == "y" else ("slope", 1)
        rows.append([scenario, name, *cells(runs[scenario, 200][:, 0, :, j], ".3f")])
    show("Bias at n = 200", ["outliers", "of the"], rows)
    rows = [
        [scenario, cov_type, str(n), *cells(100 * runs[scenario, n][:, 1, :, 1:].mean(axis=2), ".1f")]
        for scenario, cov_type in COVARIANCE.items()
        for n in SIZES
    ]
    show("Coverage of 95% intervals for the slopes, %", ["errors", "cov_type", "n"], rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 4000)
