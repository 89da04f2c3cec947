"""What the constants of the check for influential rows trade: python examples/influential_rows_tuning.py [REPLICATIONS]

Each important constant is set to a laxer value, to its default and to a stricter value, while the others keep their
defaults. The table gives the percentage of fits that raise `influential_rows`, on the same seeded data sets:

- False alarms are counted on data whose coefficients no minority decides: with long-tailed or heteroscedastic errors,
  skewed predictors, good leverage points or vertical outliers.
- Detections are counted among the fits to contaminated data whose first slope is wrong by more than 0.25.

A warning must pass every limit, so relaxing one alone adds few false alarms, and the last rows relax them all at once.
`screen_level` mainly trades detections against time. The script changes a private record of the package, which is not
a supported way to tune a fit. The default of 100 replications makes 36,000 fits.
"""

import sys
import warnings
from unittest import mock

import numpy as np

from robustlm import RobustLM
from robustlm._inference.diagnostics.influential_rows.tuning import Tuning

# The name of each constant, the estimator that it bears on, and a laxer and a stricter value.
VARIED = [
    ("screen_level", "m", 0.5, 0.001),
    ("pulled_distance", "m", 2.0, 8.0),
    ("m_change", "m", 1.0, 4.0),
    ("refit_change", "m", 2.0, 8.0),
    ("majority", "mm", 0.5, 0.75),
    ("outlier_cutoff", "mm", 2.5, 6.0),
    ("scale_gain", "mm", 0.0, 0.4),
    ("mm_change", "mm", 1.0, 6.0),
]
HEALTHY = ["t3 errors", "heteroscedastic", "lognormal x", "good leverage", "vertical outliers"]
CONTAMINATED = [("bad leverage", 0.05), ("bad leverage", 0.3), ("tight cluster", 0.2), ("loose cluster", 0.3)]
SIZES = [40, 200]


def draw(case: str, share: float, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return y and X, with a constant and three slopes of 1. The `case` alters a `share` of the rows, or all."""
    random, bad = np.random.default_rng([seed, n]), slice(round(share * n))
    x, errors = random.normal(size=(n, 3)), random.normal(size=n)
    if case == "t3 errors":
        errors = random.standard_t(3, n)
    elif case == "heteroscedastic":
        errors *= np.exp(x[:, 0] / 2)
    elif case == "lognormal x":
        x = np.exp(x)
    elif case == "good leverage":
        x[bad, 0] += 10
    elif case == "vertical outliers":
        errors[bad] += 10
    y = x.sum(axis=1) + errors
    if case == "bad leverage":
        x[bad, 0] += 10
    elif case == "tight cluster":
        x[bad], y[bad] = 0.1 * x[bad] + [3, 0, 0], 9 + 0.1 * errors[bad]
    elif case == "loose cluster":
        x[bad, 0], y[bad] = x[bad, 0] + 4, y[bad] + 12
    return y, np.column_stack([np.ones(n), x])


def rates(estimator: str, replications: int) -> str:
    """Return the table cells for false alarms and for detections, under the constants now in force."""

    def fits(cases: list[tuple[str, float]]) -> list:
        samples = (draw(*case, n, seed) for case in cases for n in SIZES for seed in range(replications))
        return [RobustLM(y, x, estimator=estimator).fit() for y, x in samples]

    healthy = fits([(case, 0.1) for case in HEALTHY])
    wrong = [fit for fit in fits(CONTAMINATED) if abs(fit.params[1] - 1) > 0.25]
    warned = [["influential_rows" in fit.flags for fit in group] for group in (healthy, wrong)]
    return " | ".join(f"{100 * np.mean(flags):.1f} of {len(flags)}" for flags in warned)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The warnings are counted by their flags.
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    defaults = {estimator: rates(estimator, replications) for estimator in ("m", "mm")}
    print("| constant | estimator | value | false alarms, % | detections, % |\n|" + " --- |" * 5)
    for name, estimator, laxer, stricter in VARIED:
        default = getattr(Tuning, name)
        for value in (laxer, default, stricter):
            with mock.patch.object(Tuning, name, value):
                cells = defaults[estimator] if value == default else rates(estimator, replications)
            print(f"| {name} | {estimator} | {value}{' (default)' * (value == default)} | {cells} |", flush=True)
    with mock.patch.multiple(Tuning, **{name: laxer for name, _, laxer, _ in VARIED}):
        for estimator in defaults:
            print(f"| all of these | {estimator} | laxer | {rates(estimator, replications)} |", flush=True)
