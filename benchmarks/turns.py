"""Timing variants of xda in turns, in one process: a shared machine's speed drifts by a third."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from benchmarks import isolation
from benchmarks.timings import Timing, analyze, peak_bytes
from benchmarks.workloads import Array, Workload, answer

_LEAST_ROUNDS, _LEAST_SECONDS = 10, 20.0


@dataclass(frozen=True)
class Variant:
    workload: Workload
    cores: int = 1
    blocks: int = 1
    calls: int = 1  # in a row, with all results kept: as much time and memory as one larger call
    options: Mapping[str, Any] = field(default_factory=dict)


def in_turns(*variants: Variant) -> list[Timing]:
    """The first's median time for a call, and the others' by their median ratio to it.

    Peak memory is that of all together.
    """
    return isolation.call(_rounds, variants, cores=max(each.cores for each in variants))


def _rounds(variants: tuple[Variant, ...]) -> list[Timing]:
    cores, start = isolation.available_cores(), time.perf_counter()
    rounds: list[list[tuple[float, Array]]] = []
    while len(rounds) < _LEAST_ROUNDS or time.perf_counter() - start < _LEAST_SECONDS:
        rounds.append([one_turn(each, cores) for each in variants])
    times = np.array([[seconds for seconds, _ in each] for each in rounds[1:]])
    seconds = np.median(times[:, 0]) * np.median(times / times[:, :1], axis=0)
    pairs = zip(seconds, rounds[0], strict=True)
    return [Timing(float(each), peak_bytes(), result) for each, (_, result) in pairs]


def one_turn(variant: Variant, cores: list[int]) -> tuple[float, Array]:
    workload, (background, table) = variant.workload, _built(variant.workload)
    if variant.blocks > 1:
        lat, lon = (size // round(variant.blocks**0.5) for size in workload.shape)
        background = background.chunk(lat=lat, lon=lon)
    os.sched_setaffinity(0, cores[: variant.cores])
    options, start = {**workload.options, **variant.options}, time.perf_counter()
    results = [analyze(background, table, **options) for _ in range(variant.calls)]
    return (time.perf_counter() - start) / variant.calls, answer(results[0], workload.sample())


_built = cache(Workload.build)
