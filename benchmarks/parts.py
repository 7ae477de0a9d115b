"""Single steps: the solver's matrix products against dgemm, and reading against pandas."""

import itertools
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
    from xda.kernels.weights import Weights

    random, steps = np.random.default_rng(0), 16
    weights = random.random((tiles * observations, 8))
    index = np.tile(np.arange(observations), tiles)
    near = Weights.plain(np.arange(tiles + 1) * observations, index, weights)
    table, rows = random.random((observations, members)), random.random((tiles, steps, members, 8))
    project(near, table, table, rows)
    seconds = timings.best_seconds(lambda: project(near, table, table, rows))
    return 4e-9 * observations * rows.size / seconds


def solver_gigaflops(solver: str, p: int, N: int, rows: int, operations: float) -> float:
    """Of a solver for p observations and N members, by its `operations` for each column."""
    from xda.kernels.ensemble import CompiledProblem
    from xda.kernels.weights import Weights

    random, tiles = np.random.default_rng(0), 16
    weights, S = random.random((tiles * p, 8)) ** 8, random.normal(size=(p, N)) / N**0.5
    S -= S.mean(axis=1, keepdims=True)  # the solvers rely on it
    near = Weights.plain(np.arange(tiles + 1) * p, np.tile(np.arange(p), tiles), weights)
    problem = CompiledProblem(near, S, np.sum(S * S, axis=1), S[:, 0].copy(), *[None] * 3)
    x, chosen = random.normal(size=(tiles, rows, N, 8)), np.ones((tiles, 8), bool)
    seconds = timings.best_seconds(lambda: getattr(problem, solver)(problem.copy_of(x), chosen))
    return 1e-9 * operations * chosen.size / seconds


def transform_gigaflops(N: int = 40, rows: int = 50) -> float:
    """Moving the rows included."""
    from xda.kernels.lanes import empty_lanes
    from xda.kernels.rows import add_transformed
    from xda.kernels.tiles import grid_tiles

    field, transforms = np.ones((N, rows, 40_000)), empty_lanes((40, N, N), float)
    tiles, transforms[:] = grid_tiles(np.zeros((40_000, 3)), (200, 200), 8).reshape(-1, 40, 8), 1

    def update() -> None:
        for batch in tiles:
            add_transformed(field, field, np.arange(rows), batch, transforms)

    return 2e-9 * N * field.size / timings.best_seconds(update)


def exchange_against_copy() -> float:
    """The time to take `volume`'s state into lanes and add to it, over that of a plain copy."""
    from xda.kernels.lanes import empty_lanes
    from xda.kernels.rows import exchange
    from xda.kernels.tiles import grid_tiles

    field, lanes = np.ones((40, 25, 40_000)), empty_lanes((40, 5, 40), float)
    tiles = grid_tiles(np.zeros((40_000, 3)), (200, 200), 8).reshape(-1, 40, 8)
    parts, runs = np.arange(25).reshape(-1, 5), np.empty(40, bool)

    def both_ways() -> None:
        for batch, rows, back in itertools.product(tiles, parts, (False, True)):
            exchange(field, rows, batch, runs, lanes, parts[0], back)

    return timings.best_seconds(both_ways) / timings.best_seconds(field.copy)


def kernel() -> Iterator[Row]:
    """At the shapes that the workloads' tiles have. Only operations of the third order count."""
    rates = {
        "Lanczos products (surface)": (product_gigaflops,),
        "Lanczos on the formed matrix (profiles)": (
            *(solver_gigaflops, "_iterate_pairs", 221, 40, 2),
            221 * 40**2 + 64 * 40**2,  # 16 steps of two rows
        ),
        "reduction among members (volume)": (
            *(solver_gigaflops, "_reduce_units", 122, 40, 40),
            40**2 * (122 + 4 / 3 * 40 + 4 * 40),
        ),
        "reduction among observations (members)": (
            *(solver_gigaflops, "_reduce_few", 80, 128, 100),
            4 / 3 * 80**3 + 4 * 100 * 80 * (128 + 80),
        ),
        "applying transforms (volume)": (transform_gigaflops,),
    }
    for name, call in rates.items():
        ours, dgemm = isolation.call(*call), isolation.call(timings.dgemm_gigaflops)
        detail = f"{ours:.0f} against {dgemm:.0f} GFLOP/s"
        yield Row(f"{name}, against dgemm", ours / dgemm, detail=detail)
    yield Row("moving the state, time against a copy", isolation.call(exchange_against_copy))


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
