"""A global background larger than the memory allowed, file to file from the command line."""

import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks import isolation, release
from benchmarks.baseline import Baseline
from benchmarks.gains import NO_SLOWER
from benchmarks.report import TOLERANCES, Row
from benchmarks.workloads import ERROR, OBSERVED, RADIUS, Array, answer, coordinates, smooth_noise

AXES = {"lat": np.linspace(-90, 90, 721), "lon": np.arange(1440) / 4}
ZARR_CHUNKS = {"member": 1, "lat": 90, "lon": 180}
LAZY_CHUNKS = {"member": -1, "height": -1, "lat": 90, "lon": 180}


@dataclass(frozen=True)
class Size:
    members: int = 40
    levels: int = 50
    observations: int = 1_000_000

    @property
    def heights(self) -> Array:
        return np.arange(self.levels) * 200.0


def pattern() -> Array:
    return smooth_noise(np.random.default_rng(0), (721, 1440), "float32")


def member(field: Array, seed: int, levels: int) -> Array:
    """Randomly shifted copies of one field: as good as independent, and far cheaper."""
    shifts = np.random.default_rng(seed).integers(field.shape, size=(levels, 2))
    return np.stack([np.roll(field, shift, axis=(0, 1)) for shift in shifts])


def write_background(path: Path, size: Size) -> None:
    field, shape = pattern(), (size.levels, 721, 1440)
    members = [
        dask.array.from_delayed(dask.delayed(member)(field, seed, size.levels), shape, np.float32)
        for seed in range(size.members)
    ]
    axes = {"member": np.arange(size.members), "height": size.heights} | AXES
    background = xr.Dataset({OBSERVED: (tuple(axes), dask.array.stack(members))}, coordinates(axes))
    if path.suffix == ".zarr":
        background.chunk(ZARR_CHUNKS).to_zarr(path)
    else:
        background.to_netcdf(path)


def write_observations(path: Path, size: Size) -> None:
    """Uniform on the sphere; the simulated truth is the same at all heights."""
    generator, count = np.random.default_rng(1), size.observations
    lat = np.degrees(np.arcsin(generator.uniform(-1, 1, count)))
    lon = generator.uniform(0, 360, count)
    truth = pattern()[((lat + 90) * 4).astype(int), (lon * 4).astype(int)]
    table = {"lat": lat, "lon": lon, "height": generator.uniform(0, size.heights[-1], count)}
    table |= {"variable": OBSERVED, "value": generator.normal(truth, ERROR), "error": ERROR}
    pd.DataFrame(table).to_csv(path, index=False, float_format="%.4f")


def build_lazily(background: Path, observations: Path) -> tuple[float, int]:
    """Seconds to build the lazy result and its graph, and the number of tasks."""
    import xda  # noqa: F401

    dataset, table = xr.open_dataset(background, chunks=LAZY_CHUNKS), pd.read_csv(observations)
    start = time.perf_counter()
    tasks = len(dict(dataset.xda.analyze(table, method="letkf", radius=RADIUS).__dask_graph__()))
    return time.perf_counter() - start, tasks


def window_disagreement(background: xr.Dataset, analysis: xr.Dataset, table: pd.DataFrame) -> float:
    """At the central column of a window wide enough to hold all that reaches it."""
    for name in ("lat", "lon"):
        table = table[table[name].between(*background[name].to_numpy()[[0, -1]])]
    centre = np.array([background.sizes["lat"] * background.sizes["lon"] // 2])
    expected = Baseline(background.astype(float), table).columns(centre)
    return float(np.abs(answer(analysis.compute(), centre) - expected).max())


def spot_check(background: Path, observations: Path, output: Path) -> float:
    table, differences = pd.read_csv(observations), []
    with xr.open_dataset(background) as before, xr.open_dataset(output) as after:
        for row, column in [(90, 180), (359, 719), (360, 720), (473, 1301), (630, 45)]:
            window = {"lat": slice(row - 7, row + 8), "lon": slice(column - 18, column + 19)}
            differences.append(window_disagreement(before.isel(window), after.isel(window), table))
    return float(np.max(differences))


def file_to_file(folder: Path, suffix: str, size: Size) -> Iterator[Row]:
    background, output = folder / f"background{suffix}", folder / f"analysis{suffix}"
    observations, cores = folder / "simulated.csv", min(2, len(isolation.available_cores()))
    isolation.call(write_background, background, size, cores=cores)
    isolation.call(write_observations, observations, size)
    seconds, tasks = isolation.call(build_lazily, background, observations)
    name = f"large, {suffix}"
    yield Row(
        f"{name}, building the graph", seconds, " s", 5, at_most=True, detail=f"{tasks:,} tasks"
    )
    program = [sys.executable, "-m", "xda", "analyze", background, "--obs", observations]
    program += ["-o", output, "--method", "letkf", "--radius", f"{RADIUS:g}km"]
    isolation.command(program, cores)  # the first to fill the page cache takes far longer
    shutil.rmtree(output) if output.is_dir() else output.unlink()
    run = isolation.command(program, cores)
    yield Row(f"{name}, peak memory", run.peak_bytes / 1e9, " GB", 2, at_most=True)
    yield Row(
        f"{name}, wall time",
        run.seconds,
        " s",
        disagreement=isolation.call(spot_check, background, observations, output),
        tolerance=TOLERANCES["float32"],
        detail=f"on {cores} cores",
    )
    if suffix == ".nc":
        output.unlink()
        before = isolation.command(program, cores, release.folder())
        detail = f"{before.seconds:.0f} s and {before.peak_bytes / 1e9:.1f} GB"
        ratio = before.seconds / run.seconds
        yield Row(f"{name}, against {release.RELEASE}", ratio, must_reach=NO_SLOWER, detail=detail)
        output.unlink()
        copy = isolation.command(["cp", "--reflink=never", background, output])
        ratio, detail = run.seconds / copy.seconds, f"the copy takes {copy.seconds:.0f} s"
        yield Row(f"{name}, time against a copy", ratio, aim=2, at_most=True, detail=detail)


def large() -> Iterator[Row]:
    for suffix in (".nc", ".zarr"):
        with tempfile.TemporaryDirectory() as folder:
            yield from file_to_file(Path(folder), suffix, Size())
