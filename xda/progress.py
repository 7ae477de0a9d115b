"""One line that says what a long call is doing, in a terminal or a notebook."""

import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TextIO

_PATIENCE = 2.0  # seconds before anything is shown
_INTERVAL = 0.5


class _Line:
    """Redrawn with a carriage return, which notebooks understand without any extension."""

    def __init__(self, stream: TextIO) -> None:
        self.parts: list[str] = []
        self.finished = threading.Event()
        self._stream, self._width = stream, 0

    def keep_drawn(self) -> None:
        start, pause = time.monotonic(), _PATIENCE
        while not self.finished.wait(pause):
            self._draw(
                f"xda: {': '.join(filter(None, self.parts))} ({time.monotonic() - start:.0f} s)"
            )
            pause = _INTERVAL
        if self._width:
            self._draw("")

    def _draw(self, text: str) -> None:
        self._width = max(self._width, len(text))
        self._stream.write(f"\r{text:<{self._width}}\r")  # a warning then writes over it
        self._stream.flush()


_LINE: ContextVar[_Line | None] = ContextVar("xda_progress", default=None)


def _watched_stream() -> TextIO | None:
    """None for a log or a pipe. A notebook shows its error stream in red, so it gets the other."""
    if (
        os.environ.get("XDA_PROGRESS") == "0"
        or threading.current_thread() != threading.main_thread()
    ):
        return None
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return sys.stdout
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None


@contextmanager
def working(task: str, shown: bool = True) -> Iterator[None]:
    """Show the task if it takes long, and clear it at the end. Only the outermost call decides."""
    if _LINE.get() is not None:
        yield
        return
    stream = _watched_stream() if shown else None
    line = _Line(stream or sys.stderr)
    line.parts.append(task)
    token = _LINE.set(line)
    # A notebook finds the cell to write to from the context.
    painter = threading.Thread(target=copy_context().run, args=(line.keep_drawn,), daemon=True)
    if stream:
        painter.start()
    try:
        yield
    finally:
        _LINE.reset(token)
        line.finished.set()
        if stream:
            painter.join()


@contextmanager
def step(words: str) -> Iterator[Callable[[str], None]]:
    """Add words, which may be replaced, to the line of the call that this is a part of."""
    parts = line.parts if (line := _LINE.get()) else []
    at = len(parts)
    parts.append(words)

    def reword(new: str) -> None:
        parts[at : at + 1] = [new]

    try:
        yield reword
    finally:
        del parts[at:]


def counted[Item](items: Collection[Item], name: str = "step") -> Iterator[Item]:
    with step(name) as reword:
        for number, item in enumerate(items, 1):
            reword(f"{name} {number:,} of {len(items):,}")
            yield item
