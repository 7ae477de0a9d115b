"""Writing results so that a failed run leaves earlier files whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from xda.errors import XdaError, require

_ZARR_MARKS = ("zarr.json", ".zgroup")


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    real = [path.resolve() for path in outputs]
    if len(set(real)) < len(real):
        raise XdaError("Two outputs have the same path. Give each its own.")
    for path, target in zip(outputs, real, strict=True):
        for source in (each.resolve() for each in inputs if each.exists()):
            nested = target.is_relative_to(source) or source.is_relative_to(target)
            if nested or (target.exists() and target.samefile(source)):
                raise XdaError(
                    f"The output {str(path)!r} would overwrite an input. Choose another."
                )
        is_store = is_zarr(path) and any((target / mark).exists() for mark in _ZARR_MARKS)
        if target.exists() and not (target.is_file() or is_store):
            raise XdaError(
                f"{str(path)!r} is not a file that may be replaced. Name a file to write."
            )
        if is_zarr(path):
            require("zarr", "zarr", "Writing Zarr")


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


@contextmanager
def replacing(outputs: Sequence[Path]) -> Iterator[list[Path]]:
    """Temporary paths, which all take their outputs' places if nothing goes wrong."""
    targets = [path.resolve() for path in outputs]
    with ExitStack() as stack:
        drafts = []
        for path, target in zip(outputs, targets, strict=True):
            try:
                folder = stack.enter_context(
                    tempfile.TemporaryDirectory(prefix=".xda-", dir=target.parent)
                )
            except OSError as error:
                raise XdaError(
                    f"Cannot write {str(path)!r}: {error.strerror}. Create its folder, or choose "
                    "one that you may write to."
                ) from error
            drafts.append(Path(folder, f"new{path.suffix}"))
        yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            _swap(draft, target)


def _swap(draft: Path, target: Path) -> None:
    if not target.exists() or (draft.is_file() and target.is_file()):
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
        return
    earlier = target.rename(draft.with_name("earlier"))  # a folder cannot be replaced in one step
    try:
        draft.rename(target)
    except BaseException:
        earlier.rename(target)
        raise
