"""How much faster xda is than its first release. The two take turns, each in its own process."""

import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import isolation, release
from benchmarks.report import TOLERANCES, Row, by_column, disagreement
from benchmarks.timings import Timing, analyze, peak_bytes
from benchmarks.turns import Variant, one_turn
from benchmarks.workloads import (
    CRESSMAN,
    MEMBERS,
    OI,
    PROFILES,
    SURFACE,
    VOLUME,
    Array,
    Workload,
    answer,
)

Turn = Callable[[], tuple[float, Array]]
NO_SLOWER = 0.95  # two runs of the same code differ by as much
_LEAST_SECONDS = 15.0
_TWIN = {"method": "letkf", "radius": 2600, "vertical_radius": 2.0, "rtps": 0.65}


def _beside(turn: Turn, rounds: int, warm_up: Turn | None) -> tuple[Timing, Timing]:
    """Today's and the release's: the first's median time, and the other by the median ratio."""
    with release.process(False) as today, release.process(True) as before:
        both, found = (today, before), []
        for each in both:
            each.submit(warm_up or turn).result()
        start = time.perf_counter()
        while len(found) < rounds or time.perf_counter() - start < _LEAST_SECONDS:
            found.append([each.submit(turn).result() for each in both])
        peaks = [each.submit(peak_bytes).result() for each in both]
    times = np.array([[seconds for seconds, _ in each] for each in found])
    seconds = np.median(times[:, 0]) * np.median(times / times[:, :1], axis=0)
    return tuple(
        map(Timing, seconds.tolist(), peaks, (result for _, result in found[0]), strict=True)
    )


def _gain(
    name: str,
    turn: Turn,
    cost: Callable[[Timing], str],
    rounds: int = 11,
    warm_up: Turn | None = None,
) -> Row:
    ours, theirs = isolation.call(_beside, turn, rounds, warm_up)
    return Row(
        f"{name}, against {release.RELEASE}",
        theirs.seconds / ours.seconds,
        disagreement=disagreement(ours, theirs),
        detail=f"{cost(ours)} against {cost(theirs)}",
    )


def _of_workload(name: str, workload: Workload, must_reach: float, aim: float | None) -> Row:
    turn = partial(one_turn, Variant(workload), isolation.available_cores())
    row = _gain(name, turn, partial(by_column, workload=workload))
    return replace(row, must_reach=must_reach, aim=aim)


def deep() -> Iterator[Row]:
    yield _of_workload("profiles", PROFILES, 2, 4)
    yield _of_workload("volume", VOLUME, 1.4, 2)
    yield _of_workload("members", MEMBERS, 1.5, 3)


def flat() -> Iterator[Row]:
    for name, workload in {"surface": SURFACE, "oi": OI, "cressman": CRESSMAN}.items():
        yield _of_workload(name, workload, NO_SLOWER, None)


def _variational(count: int, length_scale: float) -> tuple[float, Array]:
    workload = replace(OI, observations=count)
    background, table = workload.build()
    options = {"method": "3dvar", "length_scale": length_scale, "background_error": 1.0}
    start = time.perf_counter()
    result = analyze(background, table, **options)
    return time.perf_counter() - start, answer(result, workload.sample())


def variational() -> Iterator[Row]:
    """`oi`'s grid, with twenty times the observations."""
    for length in (40, 100):
        row = _gain(
            f"3dvar with 100,000 observations and {length} km",
            partial(_variational, 100_000, length),
            lambda each: f"{each.seconds:.1f} s and {each.peak_bytes / 1e9:.1f} GB",
            rounds=1,
            warm_up=partial(_variational, 4000, length),
        )
        yield replace(row, must_reach=3, aim=10)


def _record_twin(path: Path) -> None:
    """The forecasts of a short run, so that later runs need no model."""
    import xda
    from benchmarks.atmosphere import Atmosphere, twin

    (initial, table, _), model, forecasts = twin(400, 16, 4), Atmosphere(), []

    def recorded(*arguments):
        forecasts.append(model(*arguments))
        return forecasts[-1].copy(deep=True)

    xda.cycle(recorded, initial, table, **_TWIN)
    path.write_bytes(pickle.dumps((initial, table, forecasts)))


def _replay_twin(path: Path) -> tuple[float, Array]:
    import xda

    initial, table, forecasts = pickle.loads(path.read_bytes())
    fields, start = iter(forecasts), time.perf_counter()
    result = xda.cycle(
        lambda state, *_: state.copy(data=dict(next(fields))), initial, table, **_TWIN
    )
    seconds, u = time.perf_counter() - start, result["analysis"]["u"]
    return seconds / len(forecasts), (u / forecasts[0]["u"].std("member").mean()).to_numpy()


def cycle() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        isolation.call(_record_twin, path := Path(folder, "forecasts.pickle"))
        name = "xda's share of a cycle of the atmosphere"
        row = _gain(name, partial(_replay_twin, path), lambda each: f"{each.seconds:.2f} s")
    yield replace(row, must_reach=2, aim=4, tolerance=TOLERANCES["float32"])


def compiling() -> Iterator[Row]:
    """Whole processes with nothing cached: import xda, read `surface` from files, analyse it.

    The two share one core, so that they take turns far quicker than the machine's speed drifts.
    """
    from benchmarks.targets import first_analysis

    def seconds(source: Path) -> float:
        with tempfile.TemporaryDirectory() as compiled:
            return isolation.command(arguments, 1, source, NUMBA_CACHE_DIR=compiled).cpu_seconds

    with first_analysis() as arguments, ThreadPoolExecutor(2) as pool:
        sources = isolation.ROOT, release.folder()
        times = np.array([list(pool.map(seconds, sources)) for _ in range(3)])
    ours, theirs = np.median(times, axis=0)
    yield Row(
        f"the very first run, against {release.RELEASE}",
        float(np.median(times[:, 1] / times[:, 0])),
        must_reach=NO_SLOWER,
        detail=f"{ours:.1f} s of CPU against {theirs:.1f} s",
    )
