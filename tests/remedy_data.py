"""Data that raises the diagnostic flags of a regression."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def series(n, rho, seed=0):
    """Return one series in which y = x + errors. The predictor is persistent, and the errors are AR(1) with `rho`."""
    shocks = np.random.default_rng(seed).normal(size=(2, n))
    x = lfilter([1], [1, -0.8], shocks[0])
    return pd.DataFrame({"t": np.arange(n), "x": x, "y": x + lfilter([1], [1, -rho], shocks[1])})


def calibration(ceiling=80.0, seed=0):
    """Return four replicates at each of six concentrations. The signal equals the concentration up to `ceiling`."""
    conc = np.repeat([0.0, 20, 40, 60, 80, 100], 4)
    return pd.DataFrame({"conc": conc, "y": conc.clip(max=ceiling) + np.random.default_rng(seed).normal(size=24)})


def with_sentinel(n=200):
    """Return rows with y = x + errors, but for one x that was recorded as -999."""
    data = series(n, 0.0).assign(firm=lambda d: d.t // 10)
    data.loc[47, "x"] = -999
    return data
