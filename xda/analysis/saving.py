"""Writing results so that a failed run leaves earlier files whole."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.opening import require
from xda.errors import XdaError

_ZARR_MARKS = ("zarr.json", ".zgroup")
_STORAGE = ("chunks", "shards", "preferred_chunks", "chunksizes", "original_shape", "contiguous")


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
        is_store = _is_zarr(path) and any((target / mark).exists() for mark in _ZARR_MARKS)
        if target.exists() and not (target.is_file() or is_store):
            raise XdaError(
                f"{str(path)!r} is not a file that may be replaced. Name a file to write."
            )
        if _is_zarr(path):
            require("zarr", "zarr", "Writing Zarr")


def _is_zarr(path: Path) -> bool:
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


def write_later(result: xr.Dataset | xr.DataTree, path: Path) -> Any:
    """Lay out the file, and return the dask work that fills it."""
    result = result.copy()
    for node in result.subtree if isinstance(result, xr.DataTree) else [result]:
        for variable in node.variables.values():
            variable.encoding = _writable(variable)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        if _is_zarr(path):
            warnings.filterwarnings("ignore", message=".*(Zarr V3|Zarr format 3).*")
            return result.to_zarr(path, compute=False)
        return result.to_netcdf(path, engine="netcdf4", compute=False)


def _writable(variable: xr.Variable) -> dict[Any, Any]:
    """The input's encoding, less what xarray can read but not write."""
    encoding = {key: value for key, value in variable.encoding.items() if key not in _STORAGE}
    if variable.chunks and (encoding.get("zlib") or "chunksizes" in variable.encoding):
        # One task for each stored chunk: otherwise it would be compressed again and again.
        lengths = [sizes[0] for sizes in variable.chunks]
        encoding["chunksizes"] = (*[1] * max(len(lengths) - 2, 0), *lengths[-2:])
    if "_FillValue" in encoding and not np.array_equal(
        encoding.get("missing_value", ()), encoding["_FillValue"]
    ):
        encoding.pop("missing_value", None)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    marks = [
        encoding[key] for key in ("_FillValue", "missing_value") if encoding.get(key) is not None
    ]
    if stored.kind in "iu" and any(
        np.max(np.abs(mark)) > np.iinfo(stored).max + 1 for mark in marks
    ):
        for key in ("dtype", "scale_factor", "add_offset"):
            encoding.pop(key, None)
    return encoding
