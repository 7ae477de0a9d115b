"""RMS error at withheld stations, in five folds by row, and the time to fit and make one map."""

import argparse
import fnmatch
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from threadpoolctl import threadpool_limits

from benchmarks.skill.peers import PEERS, Sites
from benchmarks.skill.simulated import CASES, Case, World
from xda.state.space import recognise

# The observed variable, and the error to reach.
REAL = {"cascades": ("t2m", 1.70), "radolan": ("rain", 0.335), "synop": ("t2m", 2.07)}
ALLOWED = 1.05  # of the better peer's error, on a simulated case


def cases(folder: Path) -> Iterator[tuple[str, Callable[[], Case]]]:
    for name, (variable, _) in REAL.items():
        if files := sorted((folder / name).glob("*.nc")):
            yield name, partial(_real, files[0], folder / name / "stations.csv", variable)
        else:
            print(f"{name} is skipped: its files are not in {folder / name}.")
    for name, make in CASES.items():
        yield name, partial(make, World(seed=0))


def _real(background: Path, stations: Path, variable: str) -> Case:
    dataset = xr.load_dataset(background)
    dataset = dataset.mean("member", keep_attrs=True) if "member" in dataset.dims else dataset
    table = pd.read_csv(stations).rename(columns={"latitude": "lat", "longitude": "lon"})
    return Case(dataset, table, variable)


def as_sites(case: Case) -> tuple[Sites, Sites]:
    """The stations and the grid's points, for the peers."""
    background, table, name, _ = case
    field = background[name].astype(float)
    terrain = background.get("orography", 0 * field.fillna(0)).assign_attrs(field.attrs)
    first, ground = (
        background.assign({name: e}).xda.observe(table).values for e in (field, terrain)
    )
    height = table["elevation"].to_numpy() if "orography" in background else ground
    height, plane = np.where(np.isnan(height), ground, height), _plane(case)
    stations = Sites(*plane[0], height, height - ground, first, table[name].to_numpy())
    values, heights = field.values.ravel(), terrain.values.ravel()
    grid = Sites(*plane[1], heights, 0 * heights, values, values)
    return stations, grid.take(np.isfinite(values + grid.x))


def _plane(case: Case) -> tuple[tuple, tuple]:
    """The stations and the grid in kilometres, on Earth about the middle of the network."""
    table, grid = case.stations, recognise(case.background).layouts[case.name].grid
    x, y, z = grid.points(np.arange(case.background[case.name].size)).T
    if "x" in table:
        return (table["x"].to_numpy(), table["y"].to_numpy()), (x, y)
    project = pyproj.Proj(proj="aeqd", lat_0=table.lat.mean(), lon_0=table.lon.mean(), units="km")
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return project(table.lon.to_numpy(), table.lat.to_numpy()), project(lon, lat)


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(case: Case) -> dict[str, tuple[float, float]]:
    """By system, its error and its time."""
    (stations, grid), folds = as_sites(case), np.arange(len(case.stations)) % 5
    usable = np.isfinite(stations.value + stations.background)
    stations, is_rain = stations.take(usable), case.name == "rain"

    def error(predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - stations.value) ** 2)))

    ours = case.background.xda.cross_validate(case.stations, folds=folds)["analysis"].values
    analyze, folds = partial(case.background.xda.analyze, case.stations), folds[usable]
    results = {"background": (error(stations.background), np.nan)}
    results["xda"] = error(ours[usable]), min(seconds(analyze) for _ in range(2))
    for name, peer in PEERS.items():
        predicted = np.empty(len(folds))
        for own in (folds == each for each in range(5)):
            predicted[own] = peer(stations.take(~own), stations.take(own), is_rain)
        results[name] = error(predicted), seconds(partial(peer, stations, grid, is_rain))
    return results


def report(name: str, results: dict[str, tuple[float, float]]) -> bool:
    (error, own), peers = results["xda"], [results[each] for each in PEERS]
    target = REAL[name][1] if name in REAL else ALLOWED * min(each[0] for each in peers)
    holds = error <= target and (name not in REAL or own <= min(each[1] for each in peers))
    errors = " | ".join(f"{each[0]:#.3g}" for each in results.values())
    times = " | ".join(f"{results[each][1]:.1f}" for each in ("xda", *PEERS))
    print(
        f"| {name} | {errors} | {target:#.3g}{'' if holds else ' FAILED'} | {times} |", flush=True
    )
    return holds


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.skill", description=__doc__)
    parser.add_argument(
        "cases", nargs="*", help=f"names or patterns, of: {', '.join(REAL | CASES)}"
    )
    parser.add_argument("--real", type=Path, default=Path("../shared/real/cases"))
    given = parser.parse_args()
    wanted = [
        (name, make)
        for name, make in cases(given.real)
        if any(fnmatch.fnmatch(name, each) for each in given.cases or "*")
    ]
    times = [f"{each}, s" for each in ("xda", *PEERS)]
    print(" | ".join(["| case", "background", "xda", *PEERS, "must reach", *times, ""]).strip())
    print("|" + " --- |" * 9)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        return int(not all([report(name, measure(make())) for name, make in wanted]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
