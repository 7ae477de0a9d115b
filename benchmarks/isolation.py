"""Run a function or a command in a process of its own, pinned to a number of cores."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Failure(Exception):
    """A measurement could not be made."""


@dataclass(frozen=True)
class Finished:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: str


def available_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0))


def command(
    arguments: Sequence[str | Path], cores: int = 1, folder: Path = ROOT, **environment: str
) -> Finished:
    chosen = available_cores()[:cores]
    if len(chosen) < cores:
        raise Failure(f"needs {cores} cores, and this machine has {len(chosen)}")
    start = time.perf_counter()
    with subprocess.Popen(
        arguments,
        cwd=folder,
        env=os.environ | dict.fromkeys(THREAD_VARIABLES, str(cores)) | environment,
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise Failure(output.strip() or f"exit status {os.waitstatus_to_exitcode(status)}")
    seconds = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    return Finished(*seconds, usage.ru_maxrss * 1024, output)


def call[Result](
    function: Callable[..., Result], *arguments: Any, cores: int = 1, **options: Any
) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        letter = Path(folder) / "letter.pickle"
        letter.write_bytes(pickle.dumps((function, arguments, options)))
        command([sys.executable, "-m", __name__, letter], cores)
        return pickle.loads(letter.read_bytes())


def _answer(letter: Path) -> None:
    function, arguments, options = pickle.loads(letter.read_bytes())
    letter.write_bytes(pickle.dumps(function(*arguments, **options)))


if __name__ == "__main__":
    _answer(Path(sys.argv[1]))
