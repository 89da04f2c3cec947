"""Objects of every kind that can be pickled, on labels of every pandas type.

`python -m tests.storage.exchange write FILE` in one environment and `check FILE` in another shows that they travel.
"""

import datetime
import decimal
import pickle
import sys
import warnings
import zoneinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytz
from dateutil import tz
from statsmodels.tools.sm_exceptions import ValueWarning

from robustlm import RobustLM, leverage, param_cov
from robustlm.robust_cov import RobustCov

try:
    FROM_FILE = pd.Timestamp("2000", tz="dateutil/Europe/London").tz
except AttributeError:  # pandas 2.1 with dateutil 4
    FROM_FILE = "Europe/London"

ZONES = [
    "UTC",
    "Europe/London",
    FROM_FILE,
    "+05:30",
    zoneinfo.ZoneInfo("America/New_York"),
    pytz.timezone("Asia/Tokyo"),
    pytz.FixedOffset(-90),
    tz.tzutc(),
    tz.tzlocal(),
    tz.tzoffset(None, 3600),
    tz.tzoffset("it's (X)", 5400),
    datetime.timezone(datetime.timedelta(hours=2), "Office"),
    datetime.timezone(datetime.timedelta(hours=1), "CET"),  # the name of a zone with summer time, which this has not
]
OFFSETS = pd.offsets
PERIODS = [OFFSETS.YearEnd(), OFFSETS.YearEnd(month=6), OFFSETS.QuarterEnd(startingMonth=3), OFFSETS.MonthEnd(2)]
PERIODS += [OFFSETS.Week(weekday=2), OFFSETS.Day(), OFFSETS.Hour(), OFFSETS.Minute(15), OFFSETS.Second()]
PERIODS += [OFFSETS.Milli(), OFFSETS.Micro(), OFFSETS.Nano()]
STEPS = [OFFSETS.MonthEnd(), OFFSETS.BusinessDay(), OFFSETS.CustomBusinessDay(holidays=["2021-03-30"]), "45min"]


def labels(n, start=0):
    """By a name for its type, an index of `n` different labels."""
    counts = np.arange(start, start + n)
    times = pd.date_range(
        pd.Timestamp("2021-03-27 21:00") + pd.Timedelta(hours=start), periods=n, freq="60min", tz="UTC"
    )
    naive, texts = times.tz_localize(None), [f"r{i}" for i in counts]

    def objects(values):
        return pd.Index(list(values), dtype=object, tupleize_cols=False)

    def arrow(values, kind):
        return pd.Index(list(values), dtype=pd.ArrowDtype(kind))

    money = [decimal.Decimal(int(i)) / 4 for i in counts]
    return {
        "range": pd.RangeIndex(start, start + 2 * n, 2),
        **{kind: pd.Index(counts, dtype=kind) for kind in ("int16", "uint64", "float32", "Int64", "UInt8", "Float64")},
        "complex": pd.Index(counts * 1j),
        "text": pd.Index(texts),
        **{kind: pd.Index(texts, dtype=kind) for kind in ("object", "string[python]", "string[pyarrow]")},
        "categories": pd.CategoricalIndex(texts, texts[::-1], ordered=True),
        "categories of times": pd.CategoricalIndex(times.tz_convert(ZONES[2])),
        **{f"zone {i}": times.tz_convert(zone) for i, zone in enumerate(ZONES)},
        **{f"step {i}": pd.date_range(naive[0].normalize(), periods=n, freq=step) for i, step in enumerate(STEPS)},
        "seconds": pd.DatetimeIndex(counts.astype("datetime64[s]") - np.timedelta64(10**10, "s")),
        "spans": pd.timedelta_range(f"{start} days", periods=n, freq="90min"),
        **{f"periods {i}": pd.period_range("2001", periods=n, freq=step) + start for i, step in enumerate(PERIODS)},
        "intervals": pd.IntervalIndex.from_arrays(counts, counts + 1, closed="left"),
        "intervals of times": pd.IntervalIndex.from_arrays(
            times.tz_convert(ZONES[6]), times.shift(1).tz_convert(ZONES[6])
        ),
        "arrow integers": arrow(counts.tolist(), pa.int32()),
        "arrow text": arrow(texts, pa.string()),
        "arrow decimals": arrow(money, pa.decimal128(9, 2)),
        "arrow times": arrow(times, pa.timestamp("ms", "Europe/Paris")),
        "arrow dates": arrow(pd.date_range(naive[0], periods=n).date, pa.date32()),
        "dates": objects(pd.date_range(naive[0], periods=n).date),
        "datetimes": objects(times.tz_convert(ZONES[5]).to_pydatetime()),
        "decimals": objects(money),
        "tuples": objects(zip(texts, pd.period_range("2001", periods=n, freq=PERIODS[0]), strict=True)),
        "numpy scalars": objects(counts.astype("timedelta64[s]")),
    }


def data_on(index, levels):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"one": 1.0, "x": random.normal(size=len(index))}, index)
    return data.assign(y=data.x + random.normal(size=len(index)), g=levels.take(np.arange(len(index)) % 3).array)


def objects(data):
    model = RobustLM.from_formula("y ~ x + C(g)", data, estimator="mallows")
    result = model.fit(cov_type="H1")
    return {
        "model": model,
        "result": result,
        "absorbed": RobustLM.from_formula("y ~ x | g", data).fit(),
        "prediction": result.get_prediction(),
        "influence": result.get_influence(),
        "leverage of a fit": result.leverage_fit,
        "leverage": leverage.Maronna().fit(data[["one", "x"]]),
        "param_cov": param_cov(data[["one", "x"]], result.resid, 1.0, "huber"),
        "scatter model": RobustCov(data[["x", "y"]]),
        "scatter": RobustCov(data[["x", "y"]]).fit(),
    }


def shown(things, data):
    """What each of the `objects` has to show for itself."""
    return [
        things["model"].fit(cov_type="H1").resid,
        things["result"].resid,
        things["result"].predict(data),
        things["absorbed"].predict(data),
        things["absorbed"].fixed_effects["g"],
        things["prediction"].summary_frame().obs_ci_upper,
        things["influence"].summary_frame().cooks_d,
        things["leverage of a fit"].weights,
        things["leverage"].distances,
        things["param_cov"].d,
        things["scatter model"].fit().distances,
        things["scatter"].distances,
    ]


def main(task, path):
    warnings.simplefilter("error", ValueWarning)
    cases = {name: data_on(index, index) for name, index in labels(30).items()}
    if task == "write":
        Path(path).write_bytes(pickle.dumps({name: objects(data) for name, data in cases.items()}))
        return
    for name, loaded in pickle.loads(Path(path).read_bytes()).items():
        for found, expected in zip(shown(loaded, cases[name]), shown(objects(cases[name]), cases[name]), strict=True):
            assert list(found.index) == list(expected.index), name
            if isinstance(expected.index, pd.DatetimeIndex):  # the clock shows the same, too
                assert list(found.index.tz_localize(None)) == list(expected.index.tz_localize(None)), name
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7, err_msg=name)
    print(f"{len(cases)} kinds of label came through")


if __name__ == "__main__":
    main(*sys.argv[1:])
