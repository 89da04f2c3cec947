"""What each estimator withstands: a growing cluster of bad rows, far out in x. The true slope is 2."""

import numpy as np
import pandas as pd

from robustlm import RobustLM


def contaminated(share: float, n: int = 300) -> pd.DataFrame:
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=["x", "u", "v"])
    data["y"] = 1 + 2 * data.x + data.u - data.v + random.normal(size=n)
    bad = round(share * n)
    data.loc[: bad - 1, ["x", "y"]] = random.normal([10, -30], 0.5, (bad, 2))
    return data


slopes = {
    f"{share:.0%}": {
        estimator: RobustLM.from_formula("y ~ x + u + v", contaminated(share), estimator=estimator).fit().params["x"]
        for estimator in ("m", "mallows", "schweppe", "mm")
    }
    for share in (0, 0.02, 0.05, 0.15, 0.35)
}
print(pd.DataFrame(slopes).T.rename_axis("bad rows").round(2))
