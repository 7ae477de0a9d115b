"""Runs one command, and ends all that it started once xda is gone, however xda ended.

A script with no imports from xda: guard.py LIMIT PULSE PATIENCE COMMAND... It leads a process group
of its own, and prints one line: "done", or what went wrong. xda is gone when standard input closes,
or when the file PULSE is missing or has not changed for PATIENCE seconds.
"""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress

_GRACE = 3.0  # seconds, in which mpirun or srun ends its own processes


def _beat(pulse: str) -> bytes | None:
    try:
        with open(pulse, "rb") as file:  # opening it gets past a network file system's cache
            return file.read()
    except FileNotFoundError:
        return None


def _outcome(child: subprocess.Popen[bytes], limit: float, pulse: str, patience: float) -> str:
    start = heard = time.monotonic()
    last, signals = _beat(pulse), list[int]()
    signal.signal(signal.SIGTERM, lambda number, _: signals.append(number))
    while True:
        with suppress(subprocess.TimeoutExpired):
            code = child.wait(0.25)
            if code < 0:
                return f"was ended by signal {-code} ({signal.strsignal(-code)})"
            return f"ended with status {code}" if code else "done"
        now, beat = time.monotonic(), _beat(pulse)
        heard, last = (heard if beat == last else now), beat
        if now - start > limit:
            return f"was stopped at its time limit of {limit:g} s"
        if signals or beat is None or now - heard > patience or select.select([0], [], [], 0)[0]:
            return "was stopped from outside"


def main(limit: str, pulse: str, patience: str, *command: str) -> None:
    try:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=2)
    except OSError as error:
        print(f"could not be started ({error})")
        return
    try:
        outcome = _outcome(child, float(limit), pulse, float(patience))
        os.killpg(0, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE)
        print(outcome, flush=True)
    finally:
        os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main(*sys.argv[1:])
