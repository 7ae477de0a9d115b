"""Print xda's error beside the published one, and fail if any is more than 10% worse."""

import argparse
import fnmatch
import multiprocessing
import os
import sys
from concurrent.futures import Future, ProcessPoolExecutor

import xda
from benchmarks.accuracy.setups import Row
from benchmarks.accuracy.table import all_rows, score_by_name
from benchmarks.isolation import THREAD_VARIABLES

ALLOWED = 1.1


def report(row: Row, runs: list[Future]) -> bool:
    try:
        scores = [each.result() for each in runs]
    except xda.XdaError as error:
        print(f"| {row.name} | {row.published:g} | | | FAILED: {error} |", flush=True)
        return False
    mean = sum(scores) / len(scores)
    passed, each = mean <= ALLOWED * row.published, ", ".join(f"{one:.3f}" for one in scores)
    ratio = f"{mean / row.published:.2f}{'' if passed else ' FAILED'}"
    print(f"| {row.name} | {row.published:g} | {mean:.3f} | {ratio} | {each} |", flush=True)
    return passed


def main() -> int:
    rows = all_rows()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"names or patterns, of: {', '.join(rows)}")
    parser.add_argument("--cycles", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--processes", type=int, default=2)
    given = parser.parse_args()
    if unknown := [each for each in given.rows if not fnmatch.filter(rows, each)]:
        parser.error(f"no row is called {unknown[0]!r}; choose from {', '.join(rows)}")
    names = dict.fromkeys(name for each in given.rows or "*" for name in fnmatch.filter(rows, each))
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    print(f"RMS error of the analysis: {given.seeds} seeds of {given.cycles:,} cycles\n")
    print("| row | DAPPER | xda | ratio | each seed |\n| --- | --- | --- | --- | --- |", flush=True)
    pool = ProcessPoolExecutor(given.processes, multiprocessing.get_context("spawn"))
    try:
        runs = {
            name: [
                pool.submit(score_by_name, name, seed, given.cycles) for seed in range(given.seeds)
            ]
            for name in names
        }
        passed = [report(rows[name], own) for name, own in runs.items()]
    finally:
        pool.shutdown(cancel_futures=True)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
