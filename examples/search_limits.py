"""How far the MM search can be trusted as columns are added: python examples/search_limits.py [REPLICATIONS]

There are 20 rows per column. A share of them form a tight cluster, 10 standard deviations out in x and 100
off the plane. It lies either along one predictor, or hidden in a combination of strongly correlated ones.
"""

import sys
import warnings

import numpy as np

from robustlm import RobustLM

SHARES = [0.1, 0.2, 0.3, 0.4]


def recovers(m: int, share: float, hidden: bool, seed: int) -> bool:
    random, n = np.random.default_rng([seed, m]), 20 * m
    x, y, bad = random.normal(size=(n, m - 1)), random.normal(size=n), round(share * n)
    x[:bad] *= 0.5
    x[:bad, 0] += 10
    y[:bad] += 100
    if hidden:
        rotation = np.linalg.qr(random.normal(size=(m - 1, m - 1)))[0]
        x = x * np.r_[0.01, np.ones(m - 2)] @ rotation
    return not RobustLM(y, np.column_stack([np.ones(n), x]), estimator="mm").fit().weights[:bad].any()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # many of the misses warn
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
    print("| m | " + " | ".join(f"{share:.0%} bad" for share in SHARES) + " |\n|" + " --- |" * (len(SHARES) + 1))
    for m in (4, 10, 20, 30, 50):
        counts = [[sum(recovers(m, share, h, seed) for seed in seeds) for h in (False, True)] for share in SHARES]
        print(f"| {m} | " + " | ".join(f"{plain}, {hidden}" for plain, hidden in counts) + " |", flush=True)
