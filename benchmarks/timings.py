"""The timed calls. Each runs in a fresh process, so that peak memory is its own."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks import peers
from benchmarks.baseline import Baseline
from benchmarks.workloads import Array, Workload, answer

REPEATS = 5
PATIENCE = 10.0  # seconds after which a slow call is not repeated again


@dataclass(frozen=True)
class Timing:
    seconds: float
    peak_bytes: int  # resident in the whole process, inputs included
    answer: Array  # at the workload's sample of columns


def peak_bytes() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM"))


def best_seconds(run: Callable[[], object], patience: float = PATIENCE) -> float:
    """The best of a few calls; the caller has made the warm-up."""
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < patience:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def analyze(background: xr.Dataset, table: pd.DataFrame, **options: Any) -> xr.Dataset:
    import xda  # noqa: F401 (kept out of the peers' processes)

    return background.xda.analyze(table, **options).load()


def time_xda(workload: Workload, patience: float = PATIENCE) -> Timing:
    (background, table), options = workload.build(), workload.options
    result = answer(analyze(background, table, **options), workload.sample())
    seconds = best_seconds(lambda: analyze(background, table, **options), patience)
    return Timing(seconds, peak_bytes(), result)


def time_baseline(workload: Workload) -> Timing:
    background, table = workload.build()
    result = Baseline(background, table).columns(workload.sample())  # also the warm-up
    seconds = best_seconds(lambda: Baseline(background, table).analyze())
    return Timing(seconds, peak_bytes(), result)


def estimate_baseline(workload: Workload) -> Timing:
    """The set-up in full, plus the loop over a sample of columns scaled to all of them."""
    background, table = workload.build()
    baseline, sample = Baseline(background, table, workload.vertical_radius), workload.sample()
    result = baseline.columns(sample)
    loop = best_seconds(lambda: baseline.columns(sample), 2) * workload.columns / len(sample)
    return Timing(best_seconds(lambda: Baseline(background, table), 2) + loop, peak_bytes(), result)


def time_peer(workload: Workload) -> Timing:
    usual, matched = {
        "oi": (peers.gridpp_oi, peers.gridpp_matched),
        "cressman": (peers.metpy_cressman, peers.metpy_matched),
    }[workload.method]
    background, table = workload.build()
    result = matched(background, table, workload.sample())[:, None, None]
    return Timing(best_seconds(lambda: usual(background, table)), peak_bytes(), result)


def time_copy(workload: Workload) -> Timing:
    background, _ = workload.build()
    result = answer(background.copy(deep=True), workload.sample())
    return Timing(best_seconds(lambda: background.copy(deep=True)), peak_bytes(), result)


def idle_bytes(workload: Workload) -> int:
    """The memory of a process that has loaded everything, but holds next to no data."""
    return time_xda(replace(workload, shape=(16, 16), observations=32)).peak_bytes


def dgemm_gigaflops(size: int = 1000) -> float:
    matrix = np.random.default_rng(0).standard_normal((size, size))
    return 2e-9 * size**3 / best_seconds(lambda: matrix @ matrix)
