"""The headline figures: against the peers, on dask, and from a cold start."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import xda  # noqa: F401  (it registers the accessor)
from benchmarks import isolation, timings
from benchmarks.report import TOLERANCES, Row, by_column, cost, disagreement
from benchmarks.timings import Timing
from benchmarks.turns import Variant, in_turns
from benchmarks.workloads import CRESSMAN, MEMBERS, OI, PROFILES, RADIUS, SURFACE, VOLUME, Workload

FIRST_ANALYSIS = f"""
import os, sys, xarray, xda
background = xarray.load_dataset(sys.argv[1], engine="netcdf4")  # guessing would import MetPy
background.xda.analyze(sys.argv[2], method="letkf", radius={RADIUS})
os._exit(0)  # the result is there; taking the interpreter down is no part of it
"""


@cache
def one_thread(workload: Workload) -> Timing:
    return isolation.call(timings.time_xda, workload)


def against(
    peer: str,
    name: str,
    workload: Workload,
    must_reach: float | None = None,
    aim: float | None = None,
) -> Row:
    ours = one_thread(workload)
    timer = timings.time_baseline if workload.method == "letkf" else timings.time_peer
    timer = timings.estimate_baseline if workload.vertical_radius else timer
    theirs = isolation.call(timer, workload)
    return Row(
        f"{name}, against {peer}",
        theirs.seconds / ours.seconds,
        must_reach=must_reach,
        aim=aim,
        disagreement=disagreement(ours, theirs),
        tolerance=TOLERANCES.get(peer, TOLERANCES["float64"]),
        detail=f"{cost(ours, workload)}; peer {cost(theirs, workload)}",
    )


def compare(name: str, variant: Variant, plain: Workload) -> Row:
    """How many times faster a variant is than one thread in memory."""
    first, second = in_turns(Variant(plain), variant)
    detail = f"{by_column(second, plain)} against {by_column(first, plain)}"
    ratio = first.seconds / second.seconds
    return Row(name, ratio, disagreement=disagreement(second, first), detail=detail)


def surface() -> Iterator[Row]:
    yield against("the NumPy baseline", "surface", SURFACE, 16, 40)


def volume() -> Iterator[Row]:
    yield against("the NumPy baseline", "volume", VOLUME, 4, 8)


def profiles() -> Iterator[Row]:
    yield against("the NumPy baseline", "profiles", PROFILES)


def members() -> Iterator[Row]:
    yield against("the NumPy baseline", "members", MEMBERS)


def oi() -> Iterator[Row]:
    yield against("gridpp", "oi", OI, 10, 20)


def cressman() -> Iterator[Row]:
    yield against("MetPy", "cressman", CRESSMAN, 25, 50)


def dask() -> Iterator[Row]:
    name = "surface, time on dask with 16 blocks against in memory"
    row = compare(name, Variant(SURFACE, blocks=16), SURFACE)
    yield replace(row, measured=1 / row.measured, must_reach=1.25, aim=1.05, at_most=True)


def estimating() -> Iterator[Row]:
    """The call without options, less the same call with the radius that it finds."""
    background, table = SURFACE.build()
    radius = background.xda.analyze(table, method="letkf").attrs["xda_radius"]
    told, untold = in_turns(
        Variant(SURFACE, options={"radius": radius}), Variant(SURFACE, options={"radius": "auto"})
    )
    yield Row(
        "surface, estimating the options against the analysis",
        untold.seconds / told.seconds - 1,
        must_reach=1.5,
        at_most=True,
        disagreement=disagreement(untold, told),
        detail=f"{by_column(untold, SURFACE)} against {by_column(told, SURFACE)}",
    )


@contextmanager
def first_analysis() -> Iterator[list[str | Path]]:
    """A whole process: import xda, read `surface` from files, analyse it."""
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "background.nc"), Path(folder, "simulated.csv")
        background, table = SURFACE.build()
        background.to_netcdf(files[0])
        table.to_csv(files[1], index=False)
        yield [sys.executable, "-c", FIRST_ANALYSIS, *files]


def startup() -> Iterator[Row]:
    with first_analysis() as arguments, tempfile.TemporaryDirectory() as compiled:
        settings = {"NUMBA_CACHE_DIR": compiled, "PYTHONDONTWRITEBYTECODE": ""}
        first, *later = (isolation.command(arguments, 1, **settings) for _ in range(6))
    cached, announced = min(run.seconds for run in later), "compil" in first.output.lower()
    yield Row("surface in a new process, compiled code cached", cached, " s", 3, 1.5, at_most=True)
    yield Row("surface in the very first run, compiling", first.seconds, " s", 25, 3, at_most=True)
    yield Row("messages that say it is compiling", int(announced), "", must_reach=1)
