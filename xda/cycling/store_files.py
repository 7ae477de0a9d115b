"""The files of a store: their names, their checks, and what they tell without the run."""

import json
import os
import shutil
import zlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from xda.cycling.summary import history, pop_summary
from xda.errors import XdaError
from xda.pipeline.lazy_files import open_plain

# A store of format 1 stays one: its run estimates once, and does not inflate unasked.
FORMAT_VERSION = 2

_MOST_VERIFIED = 1e9  # bytes of the latest fields; of earlier ones only the sizes are compared


def checked_folder(given: object) -> Path | None:
    """A store, or a place for one."""
    if given is None:
        return None
    if not isinstance(given, str | os.PathLike):
        raise XdaError(f"store must be the path of a folder; got {given!r}.")
    folder = Path(given).resolve()
    try:
        held = {*os.listdir(folder)} if folder.is_dir() else set()
    except OSError as error:
        raise unusable(folder, error) from error
    others = [name for name in held - {"run.json.new", "lock"} if not name.startswith(".xda-")]
    if folder.is_file() or ("run.json" not in held and others):
        raise XdaError(
            f"{str(folder)!r} exists and is no store of xda. Name a new or empty folder."
        )
    return folder


def unusable(folder: Path, error: OSError) -> XdaError:
    return XdaError(f"Cannot use the store {str(folder)!r}: {error}. Choose another folder.")


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # netCDF4 raises the latter for a full disk
        free = ""
        with suppress(OSError):
            free = f", with {shutil.disk_usage(folder).free / 1e6:,.0f} MB free"
        raise XdaError(
            f"Cannot write to the store {str(folder)!r}{free}: {error}. Check the free space, "
            "quotas and permissions. The same call then resumes the run."
        ) from error


def damaged(folder: Path, how: str) -> XdaError:
    return XdaError(
        f"The store {str(folder)!r} is damaged: {how}. Restore it from a copy, or name a new "
        "folder."
    )


def path_in(folder: Path, group: str, index: int) -> Path:
    return folder / group / f"{index:06d}.{'npz' if group == 'figures' else 'nc'}"


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        saved: dict[str, Any] = json.loads((folder / "run.json").read_text())
        version, _ = saved["xda_store_version"], range(saved.get("steps", 0))
    except (ValueError, KeyError, TypeError) as error:
        raise XdaError(
            f"{str(folder)!r} is damaged, or no store of xda. Name a new folder."
        ) from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise XdaError(
            f"The store {str(folder)!r} has format {version}, and this xda reads up to "
            f"{FORMAT_VERSION}. Resume with the version that wrote it, or name a new folder."
        )
    return saved


def read_arrays(folder: Path, path: Path) -> dict[str, Any]:
    """The archive has checksums of its own."""
    try:
        with open(path, "rb") as source, np.load(source) as file:
            return dict(file)
    except (OSError, ValueError, EOFError, BadZipFile, NotImplementedError) as error:
        name = str(path.relative_to(folder))
        raise damaged(folder, f"{name!r} cannot be read ({error})") from error


def history_of(folder: Path) -> xr.Dataset:
    """The summaries of the complete cycles. It takes no lock, so the run may be going on."""
    count = read_manifest(folder).get("steps", 0)
    paths = (path_in(folder, "figures", index) for index in range(count))
    summaries = [own for path in paths if (own := pop_summary(read_arrays(folder, path)))]
    if not summaries:
        cause = "was written before xda kept summaries" if count else "has no complete cycle yet"
        raise XdaError(f"The store {str(folder)!r} {cause}. Let its run go on first.")
    return history(summaries)


def verify(folder: Path, files: Sequence[tuple[Path, Any]], least: int) -> None:
    """Each by its size, and the first by their checksums. Else a lazy result would fail later."""
    read = 0
    for number, (path, sealed) in enumerate(files):
        name = str(path.relative_to(folder))
        if not path.is_file():
            raise damaged(folder, f"{name!r} is missing")
        if sealed is None:  # it has none recorded, but HDF5 knows its own length
            open_plain(path, None).close()
        elif path.stat().st_size != sealed[0]:
            raise damaged(folder, f"{name!r} has {path.stat().st_size:,} of {sealed[0]:,} bytes")
        elif read < _MOST_VERIFIED or number < least:
            read += sealed[0]
            if _checksum(path) != sealed[1]:
                raise damaged(folder, f"{name!r} has changed since it was written")


def write_fields(state: xr.Dataset, path: Path) -> None:
    """Without loss, and with a time dimension so that `xr.open_mfdataset` joins the files."""
    plain = state.reset_index(stacked_dims(state)).drop_encoding()
    plain = (
        plain.expand_dims("time") if "time" in plain.coords and not plain["time"].ndim else plain
    )
    plain.attrs = _writable(plain.attrs)
    for variable in plain.variables.values():
        variable.attrs = _writable(variable.attrs)
        variable.encoding = {"_FillValue": None} if variable.dtype.kind == "f" else {}
    path.unlink(missing_ok=True)  # HDF5 keeps a file open that it failed to write
    plain.to_netcdf(path, engine="netcdf4")


def stacked_dims(state: xr.Dataset) -> list[Hashable]:
    """The dimensions with a MultiIndex, which NetCDF holds only as its levels."""
    return [dim for dim in state.dims if getattr(state.indexes.get(dim), "nlevels", 1) > 1]


def _writable(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """Attributes that NetCDF cannot hold come back from the initial state."""
    return {
        key: value
        for key, value in attrs.items()
        if isinstance(key, str)
        and isinstance(value, str | int | float | np.number | np.ndarray)
        and not isinstance(value, bool)
    }


def _checksum(path: Path) -> int:
    total = 0
    with open(path, "rb") as file:
        while part := file.read(1 << 22):
            total = zlib.crc32(part, total)
    return total


def seal(path: Path) -> list[int]:
    return [path.stat().st_size, _checksum(path)]
