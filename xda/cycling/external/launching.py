"""Running members side by side, on this machine or on a cluster."""

import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from xda.cycling.external.program import Program
from xda.kernels.sweep import available_threads

_GUARD = str(Path(__file__).with_name("guard.py"))
_PATIENCE = 30.0  # seconds without a sign of the run, after which a worker ends its member
_LONGEST_STOP = 10.0  # seconds


@dataclass(frozen=True)
class Job:
    """One run of one member."""

    command: Sequence[str]
    original: Path  # the member's folder
    folder: Path  # its copy, in which the command runs
    left_out: frozenset[Path]  # of the original
    restarts: Mapping[str, Path]  # by their names in the copy
    texts: Mapping[str, bytes]
    log: Path
    limit: float


def run_job(job: Job, pulse: Path, patience: float) -> str | None:
    """What went wrong, if anything did."""
    if not pulse.exists():
        return "was not started"
    _prepare(job)
    guard = [sys.executable, "-I", "-S", _GUARD, str(job.limit), str(pulse), str(patience)]
    with open(job.log, "ab") as log:
        log.write(f"xda: running {list(job.command)}\n".encode(errors="replace"))
        log.flush()
        with subprocess.Popen(
            [*guard, *job.command],
            cwd=job.folder,
            env=_environment() | {"PWD": str(job.folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
        ) as process:
            assert process.stdout is not None
            outcome = process.stdout.read().decode(errors="replace").strip()
            with suppress(OSError):  # in case the guard itself was killed
                os.killpg(process.pid, signal.SIGKILL)
    return None if outcome == "done" else outcome or "was killed"


def _prepare(job: Job) -> None:
    if job.folder.exists():
        shutil.rmtree(job.folder)
    _copy(job.original, job.folder, job.left_out)
    for name, source in job.restarts.items():
        (job.folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, job.folder / name)
        os.utime(job.folder / name, (0, 0))  # so that it shows whether the model wrote it
    for name, text in job.texts.items():
        (job.folder / name).write_bytes(text)
        shutil.copymode(job.original / name, job.folder / name)  # it may be the script to run


def _copy(source: Path, target: Path, left_out: frozenset[Path]) -> None:
    """Links stay links, to the same files, unless a file that xda writes lies behind them."""
    target.mkdir(parents=True)
    for path in (each for each in source.iterdir() if each not in left_out):
        if path.is_symlink() and not any(path in each.parents for each in left_out):
            (target / path.name).symlink_to(path.resolve())
        elif path.is_dir():
            _copy(path, target / path.name, left_out)
        else:
            shutil.copy2(path, target / path.name)


class Launcher:
    def __init__(self, program: Program, members: int, scratch: Path, stack: ExitStack) -> None:
        self._pulse, self._retries = scratch / "pulse", program.retries
        self._submit: Callable[..., Any]
        if (client := program.scheduler) is None:
            self._jobs = program.jobs or available_threads()
            pool: Any = stack.enter_context(ThreadPoolExecutor(self._jobs))
            self._submit = partial(pool.submit, run_job, pulse=self._pulse, patience=math.inf)
        else:
            from xda.pipeline.execution import scheduler

            client = stack.enter_context(scheduler(client)) if isinstance(client, str) else client
            self._jobs = program.jobs or members
            self._submit = partial(
                client.submit, run_job, pulse=self._pulse, patience=_PATIENCE, pure=False
            )
        self._running: dict[Any, tuple[int, int]] = {}  # each future's member, and its tries so far
        stack.callback(self._wait)
        stack.enter_context(_beating(self._pulse))

    def _wait(self) -> None:
        """For members that were told to stop, so that their folders can be removed."""
        deadline = time.monotonic() + _LONGEST_STOP
        while time.monotonic() < deadline and not all(each.done() for each in self._running):
            time.sleep(0.01)

    def failures(
        self, jobs: Sequence[Job], accept: Callable[[int], str | None]
    ) -> Iterator[tuple[int, str]]:
        """Run all, and give each that fails for good. `accept` finds fault with a finished one."""
        waiting, running = deque((number, 0) for number in range(len(jobs))), self._running
        while waiting or running:
            while waiting and len(running) < self._jobs:
                number, tried = waiting.popleft()
                running[self._submit(jobs[number])] = number, tried
            if (done := next((each for each in running if each.done()), None)) is None:
                time.sleep(0.01)
                continue
            number, tried = running.pop(done)
            if fault := _result(done) or accept(number):
                with open(jobs[number].log, "a", encoding="utf-8") as log:
                    log.write(f"xda: this run {fault}\n")
                if tried < self._retries:
                    waiting.appendleft((number, tried + 1))
                else:
                    yield number, fault


def _result(future: Any) -> str | None:
    try:
        return future.result()  # type: ignore[no-any-return]
    except OSError:  # a full disk is no fault of the member
        raise
    except Exception as error:
        return f"was lost with its worker ({type(error).__name__})"


@contextmanager
def _beating(pulse: Path) -> Iterator[None]:
    """A file that changes while the run lives. Every member stops once it is gone."""
    stop = threading.Event()

    def beat() -> None:
        for number in count():
            if stop.wait(1):
                return
            with suppress(OSError):
                pulse.write_text(str(number))

    pulse.touch()
    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        pulse.unlink(missing_ok=True)


def _environment() -> dict[str, str]:
    """Without the setting by which dask's workers free memory at once, which slows a model."""
    return dict(os.environ.items() - {("MALLOC_TRIM_THRESHOLD_", "65536")})
