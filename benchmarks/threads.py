"""Two threads against one, while the machine really has two cores.

A host may put two virtual cores on one real one for seconds at a time. Then even two separate
matrix products gain nothing. So such products are timed around each round, and say if it counts.
"""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import isolation
from benchmarks.report import Row
from benchmarks.turns import Variant, one_turn
from benchmarks.workloads import SURFACE, VOLUME, Array, Workload

_MOST_SLOWING = 1.25  # of separate products by each other; on one real core it is 1.4 to 2
_ROUNDS, _MOST_SECONDS = 16, 120.0


def _products_seconds(cores: list[int]) -> float:
    """Of the same work on each of these cores at once."""

    def work(core: int) -> None:
        os.sched_setaffinity(0, [core])
        matrix, out = np.ones((2, 200, 200))
        for _ in range(40):
            np.matmul(matrix, matrix, out=out)

    with threadpool_limits(1), ThreadPoolExecutor(len(cores)) as pool:
        start = time.perf_counter()
        list(pool.map(work, cores))
        return time.perf_counter() - start


def _has_two_cores(cores: list[int]) -> bool:
    alone = max(_products_seconds([each]) for each in cores)
    return _products_seconds(cores) < _MOST_SLOWING * alone


def _rounds(workload: Workload) -> tuple[Array, Array, float]:
    """Each round's gain and whether it counts, and how far the answers differ."""
    cores, variants = isolation.available_cores(), (Variant(workload), Variant(workload, cores=2))
    (_, first), (_, second) = (one_turn(each, cores) for each in variants)
    gains, counted, start = [], [], time.perf_counter()
    while sum(counted) < _ROUNDS and time.perf_counter() - start < _MOST_SECONDS:
        cores.reverse()  # one may be the slower for a while
        checks, seconds = [_has_two_cores(cores)], []
        for each in variants:
            seconds.append(one_turn(each, cores)[0])
            checks.append(_has_two_cores(cores))
        gains.append(seconds[0] / seconds[1])
        counted.append(all(checks))
    return np.array(gains), np.array(counted), float(np.abs(first - second).max())


def threads() -> Iterator[Row]:
    """With fewer than half the rounds that it wants, all count."""
    for name, workload in {"surface": SURFACE, "volume": VOLUME}.items():
        gains, counted, difference = isolation.call(_rounds, workload, cores=2)
        own = gains[counted] if 2 * counted.sum() >= _ROUNDS else gains
        yield Row(
            f"{name}, two threads against one",
            float(np.median(own)),
            must_reach=1.7,
            aim=1.95,
            disagreement=difference,
            detail=f"in {len(own)} rounds; {np.median(gains):.2f}× in all {len(gains)}",
        )
