"""Set a filter with no options against the best of a sweep. Fail if it is over 10% worse."""

import argparse
import fnmatch
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import xda
from benchmarks.isolation import THREAD_VARIABLES
from xda.errors import ModelFailure

ALLOWED = 1.1


class Case(NamedTuple):
    error: Callable[[Mapping], float]  # of a run with these options
    untuned: Mapping
    sweep: Sequence[Mapping]


@cache
def _eddies():
    model = xda.models.BarotropicVorticity()
    start = model(model.initial(), 0, 20).assign_coords(time=0.0)
    size, places = (
        float(start["vorticity"].std()),
        np.random.default_rng(0).uniform(0, 32, (2, 100)),
    )
    network = dict(zip("xy", places, strict=True))
    return (
        model,
        start,
        size,
        xda.models.Twin(model, start, np.arange(1.0, 101), obs_error=size / 10, network=network),
    )


def vorticity(members: int | None, options: Mapping) -> float:
    """As a share of the field's own size, with 100 fixed sites."""
    model, start, size, twin = _eddies()
    initial = xda.models.perturb(start, size / 2, members=members, length_scale=3, seed=1)
    options = {
        **options,
        **(
            {"background_error": options["background_error"] * size}
            if "background_error" in options
            else {}
        ),
    }
    result = xda.cycle(model, initial, twin.observations, progress=False, **options)
    return float(twin.scores(result, burn_in=50)["rmse"].sel(stage="analysis").mean()) / size


def winds(sites: int, members: int, contrast: float, options: Mapping) -> float:
    from benchmarks import atmosphere  # it needs dinosaur

    initial, observations, truth = atmosphere.twin(sites, members, cycles=48)
    result = xda.cycle(
        atmosphere.Atmosphere(contrast), initial, observations, progress=False, **options
    )
    return atmosphere.wind_error(result, truth)


def deep(*settings: tuple[float, float, float]) -> list[dict]:
    return [
        dict(zip(("radius", "vertical_radius", "rtps"), each, strict=True)) for each in settings
    ]


CASES = {
    "vorticity-letkf": Case(
        partial(vorticity, 20),
        {},
        [{"radius": r, "rtps": a} for r in (18, 27, 40) for a in (0.1, 0.25, 0.4)],
    ),
    "vorticity-oi": Case(
        partial(vorticity, None),
        {"method": "oi"},
        [
            {"method": "oi", "length_scale": L, "background_error": size}
            for L in (1.2, 1.6, 2.2)
            for size in (0.02, 0.035, 0.06)
        ],
    ),
    "atmosphere": Case(
        partial(winds, 300, 16, 60),
        {},
        deep((2000, 1.5, 0.4), (2600, 2, 0.6), (3300, 1.5, 0.6), (2600, 2, 0.8)),
    ),
    "atmosphere-small": Case(
        partial(winds, 300, 8, 60),
        {},
        deep((1400, 1, 0.5), (1800, 1.3, 0.5), (1800, 1.3, 0.75), (2300, 1.3, 0.7)),
    ),
    "atmosphere-sparse": Case(
        partial(winds, 100, 16, 60),
        {},
        deep((1800, 1.2, 0.3), (2500, 1.5, 0.4), (2500, 1.5, 0.7), (3200, 1.5, 0.6)),
    ),
    "atmosphere-biased": Case(
        partial(winds, 300, 16, 30),
        {},
        deep((2000, 1.5, 0.5), (2600, 2, 0.7), (2000, 1.5, 0.85), (2600, 1.5, 0.9)),
    ),
}


def run(name: str, options: Mapping) -> float:
    """The error, which is infinite if the model blows up."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xda.XdaWarning)  # the error says it all
        try:
            return CASES[name].error(options)
        except ModelFailure:
            return np.inf


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweeps", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"names or patterns, of: {', '.join(CASES)}")
    parser.add_argument("--processes", type=int, default=2)
    given = parser.parse_args()
    names = [
        name for name in CASES if any(fnmatch.fnmatch(name, each) for each in given.cases or "*")
    ]
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    print(
        "| case | no options | best of the sweep | ratio | its options | the whole sweep |\n|"
        + " --- |" * 6
    )
    with ProcessPoolExecutor(given.processes, multiprocessing.get_context("spawn")) as pool:
        runs = {
            name: [
                pool.submit(run, name, each) for each in (CASES[name].untuned, *CASES[name].sweep)
            ]
            for name in names
        }
        ratios = [report(name, [each.result() for each in own]) for name, own in runs.items()]
    return int(not all(ratio <= ALLOWED for ratio in ratios))


def report(name: str, errors: Sequence[float]) -> float:
    untuned, *sweep = errors
    ratio, best = untuned / min(sweep), CASES[name].sweep[int(np.argmin(sweep))]
    verdict, every = (
        "" if ratio <= ALLOWED else " FAILED",
        ", ".join(f"{each:.3g}" for each in sweep),
    )
    print(
        f"| {name} | {untuned:.3g} | {min(sweep):.3g} | {ratio:.2f}{verdict} | {best} | {every} |",
        flush=True,
    )
    return ratio


if __name__ == "__main__":
    sys.exit(main())
