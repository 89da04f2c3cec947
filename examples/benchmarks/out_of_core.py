"""A fit to Parquet files that are several times larger than the memory of the workers that read them."""

import logging
import os
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import make, show

from robustlm import RobustLM

FILE_ROWS = 250_000
WORKERS, WORKER_BYTES = 2, 700e6
FORMULA = "y ~ g + " + " + ".join(f"x{j}" for j in range(10))


def write(folder: Path, number: int) -> Path:
    y, x = make(FILE_ROWS, 11, seed=number)
    data = (
        pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=y, g=np.random.default_rng(number).choice(list("abcd"), len(y)))
    )
    data.to_parquet(path := folder / f"{number:05}.parquet", index=False, use_dictionary=["g"])
    return path


def measure(files: list[Path], pids: list[int]) -> list[str]:
    import dask.dataframe as dd
    import psutil

    def loopback() -> int:
        counters = psutil.net_io_counters(pernic=True)
        return sum(counter.bytes_sent for name, counter in counters.items() if name.startswith("lo"))

    processes, finished = [psutil.Process(), *map(psutil.Process, pids)], threading.Event()
    peaks = np.zeros(len(processes))

    def watch() -> None:
        while not finished.wait(0.02):
            np.maximum(peaks, [process.memory_info().rss for process in processes], out=peaks)

    held, sent, start = processes[0].memory_info().rss, loopback(), time.perf_counter()
    threading.Thread(target=watch, daemon=True).start()
    result = RobustLM.from_formula(FORMULA, dd.read_parquet(files)).fit()
    seconds, passes = time.perf_counter() - start, result.fit_history["passes"]
    finished.set()
    if np.abs((result.params.filter(like="x") - 1) / result.bse).max() > 5:
        raise SystemExit("The slopes are far from their true value of 1.")
    size = sum(file.stat().st_size for file in files)
    return [
        f"{result.nobs:,.0f}",
        f"{size / 1e9:.2f} GB",
        f"{size / (WORKERS * WORKER_BYTES):.1f}",
        f"{seconds:.0f} s",
        str(passes),
        f"{peaks[1:].max() / 1e6:.0f} MB",
        f"{(peaks[0] - held) / 1e6:.0f} MB",
        f"{(loopback() - sent) / passes / 1e6:.1f} MB",
    ]


def main(rows: int) -> None:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, memory_limit=WORKER_BYTES, **options) as cluster,
        Client(cluster) as client,
    ):
        files = [write(Path(folder), number) for number in range(max(rows // FILE_ROWS, 10))]
        pids = list(client.run(os.getpid).values())
        measure(files[:2], pids)  # so that the workers' imports are not timed
        heading = ["rows", "files", "files / workers' limit", "time", "passes", "peak per worker", "client's growth"]
        rows_of = (measure(part, pids) for part in (files[: len(files) // 10], files))
        show(f"Dask: {WORKERS} workers of {WORKER_BYTES / 1e6:.0f} MB", [*heading, "traffic per pass"], rows_of)
