"""Data, and the estimating equations written out plainly, with none of the package's machinery."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, stats

ESTIMATORS = ["m", "mallows", "schweppe", "mm"]
STACKLOSS = "STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC"
CRIME = "murder ~ poverty + hs_grad + single + urban"


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


@cache
def _dataset(name):
    return getattr(sm.datasets, name).load_pandas().data


def dataset(name):
    return _dataset(name).copy()


def arrays(n=80, m=4, seed=0, outliers=0.1):
    """y and X with a constant; every coefficient is 1."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, m))
    x[:, 0] = 1
    y = x.sum(axis=1) + random.normal(size=n)
    y[random.random(n) < outliers] += 10
    return y, x


def frame(n=120, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.normal(size=n), "z": random.uniform(1, 5, n)})
    data["g"] = random.choice(["a", "b", "c"], n)
    data["firm"] = random.integers(0, 15, n)
    data["y"] = 1 + 2 * data.x - data.z + (data.g == "b") + random.normal(size=n)
    data.loc[::12, "y"] += 12
    return data


def same_fit(first, second, rtol=1e-6):
    error = np.abs(np.asarray(first.params) - np.asarray(second.params)) / np.asarray(second.bse)
    assert error.max() < rtol
    np.testing.assert_allclose(first.scale, second.scale, rtol=rtol)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)


def standardised(result):
    t = np.asarray(result.resid) / result.scale
    return t / np.asarray(result.leverage_weights) if result.model.estimator == "schweppe" else t


def equation_error(result):
    """The size of Σ ψ(t) w x, as the change in fitted values (in units of σ) that it calls for."""
    x = np.asarray(result.model.exog)
    scores = result.model.M.psi(standardised(result)) * np.asarray(result.leverage_weights)
    return np.linalg.norm(np.linalg.qr(x)[0].T @ scores) / np.sqrt(len(x))


def clipped_square_mean(s):
    return stats.chi2.cdf(s**2, 3) + 2 * s**2 * stats.norm.sf(s)


def mad_scale(result):
    resid, w = np.abs(np.asarray(result.resid)), np.asarray(result.leverage_weights)
    if result.model.estimator != "mallows":
        return np.median(resid) / stats.norm.ppf(0.75)
    beta = optimize.brentq(lambda b: stats.norm.cdf(b / np.sqrt(w)).mean() - 0.75, 1e-9, 9, xtol=1e-14)
    return np.median(np.sqrt(w) * resid) / beta


def chi_ratio(result, d):
    """The left side of the χ equation over its right side."""
    w, chi = np.asarray(result.leverage_weights), np.minimum(np.abs(standardised(result)), d) ** 2 / 2
    d = min(d, 1e3)
    if result.model.estimator == "schweppe":
        return (w**2 * chi).sum() / (result.df_resid * clipped_square_mean(d * w).mean() / 2)
    return (w * chi).sum() / (result.df_resid * w.mean() * clipped_square_mean(d) / 2)


def panel(firms=30, seed=0, size=None):
    """Unbalanced and shuffled, with effects that go with x. The slopes of x and z are 2 and −1."""
    random = np.random.default_rng(seed)
    firm = np.repeat(np.arange(firms), size or random.choice([3, 5, 7, 9], firms))
    data = pd.DataFrame(
        {"firm": firm, "year": random.integers(0, 5, len(firm)), "region": random.choice(list("nsw"), len(firm))}
    )
    effects = random.normal(size=firms)[firm] + data.year
    data["x"], data["z"] = effects + random.normal(size=len(firm)), random.uniform(1, 5, len(firm))
    data["y"] = (
        2 * data.x - data.z + 3 * effects + random.normal(size=len(firm)) + 9 * (random.random(len(firm)) < 0.05)
    )
    return data.sample(frac=1, random_state=seed)


def balanced(firms=40, years=10, seed=0):
    """A sorted panel without effects, in which y = x + noise."""
    random = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    x = random.normal(size=len(firm))
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": x + random.normal(size=len(firm))})
