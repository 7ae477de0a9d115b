"""Locks on files, which the system releases when a process ends, however it ends."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO


@contextmanager
def locked(file: BinaryIO) -> Iterator[bool | None]:
    """True if the lock is ours, False if another holds it, None if the file system has none."""
    try:
        _set_lock(file, True)
    except OSError as error:
        outcome = False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    else:
        outcome = True
    try:
        yield outcome
    finally:
        if outcome:  # closing is not enough while a forked child has the file open
            _set_lock(file, False)


def _set_lock(file: BinaryIO, on: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if on else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if on else fcntl.LOCK_UN)
