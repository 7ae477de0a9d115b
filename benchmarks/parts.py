"""Single steps: the solver's matrix products against dgemm, and reading against pandas."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import isolation, timings
from benchmarks.report import Row


def product_gigaflops(tiles: int = 64, observations: int = 122, members: int = 40) -> float:
    """Of one Lanczos step's two products, at the shape that a tile of `surface` has."""
    from xda.kernels.products import project
    from xda.kernels.search import Neighbours

    random, steps = np.random.default_rng(0), 16
    weights = random.random((tiles * observations, 8))
    index = np.tile(np.arange(observations), tiles)
    near = Neighbours(np.arange(tiles + 1) * observations, index, weights)
    table, rows = random.random((observations, members)), random.random((tiles, steps, members, 8))
    project(near, weights, table, table, rows)
    seconds = timings.best_seconds(lambda: project(near, weights, table, table, rows))
    return 4e-9 * observations * rows.size / seconds


def kernel() -> Iterator[Row]:
    ours, dgemm = isolation.call(product_gigaflops), isolation.call(timings.dgemm_gigaflops)
    detail = f"{ours:.0f} against {dgemm:.0f} GFLOP/s"
    yield Row("the solver's products, against dgemm at 1000 × 1000", ours / dgemm, detail=detail)


def reading_seconds(path: Path) -> tuple[float, float]:
    import xda

    random, count = np.random.default_rng(0), 1_000_000
    seconds = pd.to_timedelta(random.integers(86_400, size=count), "s")
    columns = {
        "station": random.integers(10_000, 99_999, count),
        "time": pd.Timestamp("2020") + seconds,
    }
    columns |= {name: random.uniform(-90, 90, count) for name in ("lat", "lon", "t2m")}
    pd.DataFrame(columns).to_csv(
        path, index=False, float_format="%.4f", date_format="%Y-%m-%d %H:%M:%S"
    )
    assert xda.read_observations(path).sizes["obs"] == count
    readers = (xda.read_observations, pd.read_csv)
    ours, theirs = (timings.best_seconds(lambda read=read: read(path), 5) for read in readers)
    return ours, theirs


def reading() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = isolation.call(reading_seconds, Path(folder, "simulated.csv"))
    name = "reading 1,000,000 CSV rows, time against pandas.read_csv"
    yield Row(name, ours / theirs, must_reach=3, at_most=True, detail=f"{ours:.2f} s")
