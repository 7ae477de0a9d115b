"""Time xda beside its peers. Exits non-zero if answers disagree or a "must reach" is missed."""

import argparse
import math
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks import (
    cluster,
    gains,
    isolation,
    large,
    parts,
    report,
    scaling,
    targets,
    threads,
    timings,
)
from benchmarks.report import Row

DEFAULT = [
    targets.surface,
    targets.volume,
    targets.profiles,
    targets.members,
    targets.oi,
    targets.cressman,
    threads.threads,
    targets.dask,
    targets.estimating,
    targets.startup,
    gains.deep,
    gains.flat,
    gains.variational,
    gains.cycle,
    gains.compiling,
    parts.kernel,
    parts.reading,
]
FURTHER = [
    scaling.float32,
    scaling.shapes,
    scaling.stride,
    scaling.tenfold,
    large.large,
    cluster.cluster,
]
GROUPS = {group.__name__: group for group in DEFAULT + FURTHER}


def chosen_groups() -> list[str]:
    default = [group.__name__ for group in DEFAULT]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    choices = f"any of {', '.join(GROUPS)}; by default those up to {default[-1]}"
    parser.add_argument("groups", nargs="*", default=default, help=choices)
    names = parser.parse_args().groups
    if unknown := set(names) - set(GROUPS):
        parser.error(f"unknown: {', '.join(sorted(unknown))}. Choose {choices}")
    return names


def measure(name: str) -> Iterator[Row]:
    """The rows of one group; a failure ends that group only."""
    try:
        for row in GROUPS[name]():
            print(f"{row.name}: {row.measured:.2f}{row.unit} {row.verdict}", file=sys.stderr)
            yield row
    except isolation.Failure as failure:
        print(failure, file=sys.stderr)
        yield Row(name, math.nan, "", detail=str(failure).splitlines()[-1][:100])


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    rate = isolation.call(timings.dgemm_gigaflops)
    return f"{next(models, 'Unknown processor')}: dgemm reaches {rate:.0f} GFLOP/s on one thread."


def main() -> int:
    rows = [row for name in chosen_groups() for row in measure(name)]
    report.show(rows)
    print("One thread and float64 unless stated. Memory is the peak of the whole process.")
    print(machine())
    return int(any(row.failed for row in rows))


if __name__ == "__main__":
    sys.exit(main())
