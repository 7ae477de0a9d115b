"""How the LETKF's cost moves with precision, shape, stride and size."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import isolation, timings
from benchmarks.report import TOLERANCES, Row, by_column, cost, disagreement
from benchmarks.targets import compare, one_thread
from benchmarks.turns import Variant, in_turns
from benchmarks.workloads import PROFILES, SURFACE, VOLUME, Array, Workload, with_reach

HEADLINE = {"surface": SURFACE, "volume": VOLUME}


def float32() -> Iterator[Row]:
    for name, workload in HEADLINE.items():
        single = Variant(replace(workload, dtype="float32"))
        row = compare(f"{name}, float32 against float64", single, workload)
        yield replace(row, must_reach=1, tolerance=TOLERANCES["float32"])


def against_sampled_baseline(name: str, workload: Workload) -> Row:
    ours = isolation.call(timings.time_xda, workload, patience=2)
    theirs = isolation.call(timings.estimate_baseline, workload)
    return Row(
        f"{name}, against the baseline",
        theirs.seconds / ours.seconds,
        disagreement=disagreement(ours, theirs),
        detail=cost(ours, workload),
    )


def shapes() -> Iterator[Row]:
    for rows, members, in_reach in itertools.product((1, 100), (10, 100, 256), (5, 106, 2000)):
        side = 128 if rows == 1 else 64
        workload = with_reach(Workload(shape=(side, side), members=members, levels=rows), in_reach)
        name = f"{members} members, {in_reach} in reach, rows: {rows}"
        yield against_sampled_baseline(name, workload)
    yield against_sampled_baseline("clustered network", Workload(layout="clustered"))
    yield against_sampled_baseline("polar cap", with_reach(Workload(layout="polar"), 106))
    yield unreached()
    yield against_sampled_baseline("unstructured, in random order", Workload(layout="unstructured"))


def unreached() -> Row:
    workload = Workload(shape=(400, 400), levels=10, observations=1, layout="unreached")
    ours, copy = one_thread(workload), isolation.call(timings.time_copy, workload)
    name = "one observation in a corner, time against a plain copy"
    return Row(name, ours.seconds / copy.seconds, detail=cost(ours, workload))


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def stride() -> Iterator[Row]:
    for name, workload in (HEADLINE | {"profiles": PROFILES}).items():
        steps, background = (3, 5), isolation.call(timings.time_copy, workload)
        exact, *others = in_turns(*(Variant(workload, options={"stride": k}) for k in (1, *steps)))
        increment = root_mean_square(exact.answer - background.answer)
        for step, coarse in zip(steps, others, strict=True):
            error = root_mean_square(coarse.answer - exact.answer) / increment
            detail = f"RMS error {error:.2%} of the RMS increment; {by_column(coarse, workload)}"
            yield Row(
                f"{name}, stride {step} against 1", exact.seconds / coarse.seconds, detail=detail
            )


def tenfold() -> Iterator[Row]:
    """Ten times the longitudes keeps the density, which more latitudes would change."""
    larger = Workload(shape=(200, 2000), observations=50_000)
    small, large = one_thread(SURFACE), one_thread(larger)
    idle = isolation.call(timings.idle_bytes, SURFACE)
    net = (large.peak_bytes - idle) / (small.peak_bytes - idle)
    seconds = [each.seconds for each in in_turns(Variant(SURFACE, calls=10), Variant(larger))]
    name, limit = "surface ten times over", {"must_reach": 11, "at_most": True}
    yield Row(f"{name}, time", seconds[1] / seconds[0], **limit)
    detail = f"{net:.1f}× net of an idle process"
    yield Row(f"{name}, peak memory", large.peak_bytes / small.peak_bytes, detail=detail, **limit)
