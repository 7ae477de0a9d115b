"""Outputs are written as hidden drafts beside their places, so that a failed run spoils no file."""

import os
import platform
import shutil
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from xda.errors import XdaError, warn
from xda.io.locks import locked

_PREFIX = ".xda-"
_STARTING = 1.0  # seconds
_ABANDONED = 86_400  # seconds, after which a draft that cannot be asked is named


@contextmanager
def replacing(outputs: Sequence[Path]) -> Iterator[list[Path]]:
    """Temporary paths, which all take their outputs' places if nothing goes wrong."""
    targets = [path.resolve() for path in outputs]
    with ExitStack() as stack:
        drafts, folders = [], dict[Path, Path]()
        for number, (path, target) in enumerate(zip(outputs, targets, strict=True)):
            try:
                if target.parent not in folders:
                    folders[target.parent] = stack.enter_context(draft_folder(target.parent))
            except OSError as error:
                raise XdaError(
                    f"Cannot write {str(path)!r}: {error.strerror}. Create its folder, or choose "
                    "one that you may write to."
                ) from error
            drafts.append(folders[target.parent] / f"new{number}{path.suffix}")
        yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            _swap(draft, target)


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """Locked while it is in use. Its name tells the machine, since some locks hold on one alone."""
    own = f"{_PREFIX}{zlib.crc32(platform.node().encode()):08x}-"
    for other in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # another user's, or just finished
            _clear(other, other.name.startswith(own))
    with (
        tempfile.TemporaryDirectory(prefix=own, dir=parent) as folder,
        open(Path(folder, "lock"), "ab") as file,
        _waiting_for(file),
    ):
        yield Path(folder)


@contextmanager
def _waiting_for(file: BinaryIO) -> Iterator[None]:
    """Another command may hold a new lock for a moment, to see whether it is in use."""
    while True:
        with locked(file) as is_held:
            if is_held is not False:
                yield
                return
        time.sleep(0.01)


def _is_free(folder: Path) -> bool | None:
    """None where that cannot be told."""
    with open(folder / "lock", "ab") as file, locked(file) as is_free:
        return is_free


def _clear(folder: Path, is_local: bool) -> None:
    """Remove what a killed command left, or name it where that may not be safe."""
    if folder.is_symlink() or not folder.is_dir():
        return
    age = time.time() - folder.stat().st_mtime
    if is_local and age < _STARTING and not any(folder.glob("new*")) and _is_free(folder):
        time.sleep(_STARTING)  # its command may be about to lock it
    is_free = _is_free(folder) if is_local else None
    if is_free and any(folder.glob("earlier*")):
        warn(f"An interrupted run left an earlier output in {str(folder)!r}. Save or delete it.")
    elif is_free:
        shutil.rmtree(folder)
    elif is_free is None and age > _ABANDONED:
        warn(f"An interrupted run seems to have left the draft {str(folder)!r}. Delete it.")


def _swap(draft: Path, target: Path) -> None:
    if not target.exists() or (draft.is_file() and target.is_file()):
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
        return
    # A folder cannot be replaced in one step.
    earlier = target.rename(draft.with_name(f"earlier-{draft.name}"))
    try:
        draft.rename(target)
    except BaseException:
        earlier.rename(target)
        raise
