"""Absorbed effects beside pyfixest's least squares, from a DataFrame to errors clustered by firm."""

import importlib.util
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from common import best, ms, peak_bytes, show

from robustlm import RobustLM

FORMULA = "y ~ x0 + x1 + x2 + x3 + x4 | firm + year"


def make_panel(n: int) -> pd.DataFrame:
    """Rows in random order, ten to a firm on average, over 20 years. A twentieth of the responses are shifted by 10."""
    random = np.random.default_rng(0)
    firm, year = random.integers(0, n // 10, n), random.integers(0, 20, n)
    effects = random.normal(size=n // 10)[firm] + random.normal(size=20)[year]
    x = random.normal(size=(n, 5)) + effects[:, None] / 2
    y = x.sum(axis=1) + effects + random.normal(size=n) + 10 * (random.random(n) < 0.05)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, firm=firm, year=year)


def ours(data: pd.DataFrame, **options: str) -> pd.Series:
    model = RobustLM.from_formula(FORMULA, data, **options)
    return model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}, progress=False).bse


def feols(data: pd.DataFrame) -> pd.Series:
    import pyfixest

    return pyfixest.feols(FORMULA, data, vcov={"CRV1": "firm"}).se()


def rows(n: int) -> Iterator[list[str]]:
    for count in (n, 10 * n):
        data = make_panel(count)
        if count == n and not np.allclose(ours(data, M="ls"), feols(data), rtol=1e-5):
            raise SystemExit("Least squares and feols differ in their standard errors.")
        jobs = {name: partial(ours, data, estimator=name) for name in ("m", "mm")}
        *times, theirs = best(*jobs.values(), partial(feols, data), rounds=5 if count == n else 1, budget=30)
        for (name, job), time in zip(jobs.items(), times, strict=True):
            memory = peak_bytes(job) / data.memory_usage().sum()
            yield [
                name,
                f"{count:,}",
                f"{count // 10:,}",
                ms(time),
                ms(theirs),
                f"{time / theirs:.2f}",
                f"{memory:.1f}",
            ]


def main(n: int) -> None:
    if not importlib.util.find_spec("pyfixest"):
        print("(pyfixest is not installed.)")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # among so many firms, some have one row and some lose half of theirs
        show("Absorbed effects", ["fit", "rows", "firms", "time", "feols", "ratio", "extra memory / data"], rows(n))
