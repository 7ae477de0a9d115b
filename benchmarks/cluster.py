"""Ten million simulated observations of 40 members, on workers that cannot hold their H(x)."""

import resource
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import isolation
from benchmarks.baseline import Baseline
from benchmarks.report import Row
from benchmarks.workloads import SURFACE, answer

WORKLOAD = replace(SURFACE, shape=(400, 3000), observations=10_000_000)
LIMIT = 2e9  # bytes for each worker; H(x) takes 3.2e9
OPTIONS = WORKLOAD.options | {"radius": 30.0}


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _analyse() -> tuple[float, int, float]:
    from distributed import Client, LocalCluster

    import xda  # noqa: F401

    settings = {"n_workers": 4, "threads_per_worker": 1, "memory_limit": LIMIT, "host": "127.0.0.1"}
    with LocalCluster(**settings, dashboard_address=None) as cluster, Client(cluster) as client:
        (background, table), workers = WORKLOAD.build(), set(client.nthreads())
        start = time.perf_counter()
        analysis = background.chunk(lat=200, lon=200).xda.analyze(table, **OPTIONS).compute()
        seconds, peaks = time.perf_counter() - start, client.run(_peak_bytes)
        assert set(peaks) == workers, "a worker was killed"
    window = {"lat": slice(190, 210), "lon": slice(1390, 1410)}  # where four blocks meet
    before, columns = background.isel(window), np.array([189, 190, 209, 210])
    for name in window:
        table = table[table[name].between(*before[name].to_numpy()[[0, -1]])]
    expected = Baseline(before, table, radius=OPTIONS["radius"]).columns(columns)
    return (
        seconds,
        max(peaks.values()),
        np.abs(answer(analysis.isel(window), columns) - expected).max(),
    )


def cluster() -> Iterator[Row]:
    seconds, peak, difference = isolation.call(_analyse, cores=2)
    name = "10,000,000 observations on a cluster, a worker's peak memory"
    yield Row(
        name,
        peak / 1e9,
        " GB",
        LIMIT / 1e9,
        at_most=True,
        disagreement=difference,
        detail=f"{seconds:.0f} s",
    )
