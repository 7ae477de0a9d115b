"""A folder that takes each cycle as it ends, and from which a run resumes.

    run.json                     the format's version, and how many steps are complete
    forecast/, analysis/, errors/   000000.nc, 000001.nc, ...: fields, one time in each
    figures/                     000000.npz, ...: the fit, the figures, and the fields' checksums
    lock                         held by the run that uses the store
    memory/N/                    what the method carries on from N steps

Replacing run.json is the one act that completes a cycle, so a run may be killed at any moment.
"""

import json
import os
import shutil
import zlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import xarray as xr

from xda.cycling.analyses import FIT
from xda.cycling.fingerprint import Fingerprint
from xda.cycling.problem import CycleProblem
from xda.cycling.recording import Changes, Recorder
from xda.errors import XdaError
from xda.io.locks import locked
from xda.methods.in_time import Memory, Report, Step
from xda.pipeline.lazy_files import lazy_series, open_plain
from xda.state.copies import has_lazy, labels_along, settled

FORMAT_VERSION = (
    2  # a store of format 1 stays one: its run estimates once, and does not inflate unasked
)

_GROUPS = ("forecast", "analysis", "errors")
_MOST_VERIFIED = 1e9  # bytes of the latest fields; of earlier ones only the sizes are compared


class Store:
    """It stays locked until `stack` is closed."""

    def __init__(
        self, folder: str | os.PathLike[str], problem: CycleProblem, stack: ExitStack
    ) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise XdaError(f"store must be the path of a folder; got {folder!r}.")
        self._folder, self._problem = Path(folder).resolve(), problem
        self._fingerprint = Fingerprint(problem)
        self._changes: dict[str, Changes] = {}
        self._last: Report | None = None
        self._version = FORMAT_VERSION
        self._saved = self._open(stack)
        problem.learning.goes_on = self._version > 1

    def _open(self, stack: ExitStack) -> dict[str, Any]:
        folder, name = self._folder, str(self._folder)
        try:
            held = {*os.listdir(folder)} if folder.is_dir() else set()
            if folder.is_file() or ("run.json" not in held and held - {"run.json.new", "lock"}):
                raise XdaError(
                    f"{name!r} exists and is no store of xda. Name a new or empty folder."
                )
            if "run.json" in held:
                self._read_manifest()  # so that no lock is put into a folder that is refused
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):  # else it can only be read
                file = stack.enter_context(open(folder / "lock", "ab"))  # noqa: SIM115
                if stack.enter_context(locked(file)) is False:
                    raise XdaError(
                        f"Another run is using the store {name!r}. Wait for it to end, or name "
                        "another folder."
                    )
            if (folder / "run.json").is_file():
                return self._read_manifest()
            return self._write_manifest({"steps": 0})
        except OSError as error:
            raise XdaError(
                f"Cannot use the store {name!r}: {error}. Choose another folder."
            ) from error

    def _read_manifest(self) -> dict[str, Any]:
        try:
            saved: dict[str, Any] = json.loads((self._folder / "run.json").read_text())
            version, _ = saved["xda_store_version"], range(saved.get("steps", 0))
        except (ValueError, KeyError, TypeError) as error:
            raise XdaError(
                f"{str(self._folder)!r} is damaged, or no store of xda. Name a new folder."
            ) from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise XdaError(
                f"The store {str(self._folder)!r} has format {version}, and this xda reads "
                f"up to {FORMAT_VERSION}. Resume with the version that wrote it, or name a new "
                "folder."
            )
        self._version = version
        return saved

    def _write_manifest(self, content: dict[str, Any]) -> dict[str, Any]:
        draft = self._folder / "run.json.new"
        draft.write_text(json.dumps({"xda_store_version": self._version, **content}, indent=1))
        draft.replace(self._folder / "run.json")
        return content

    def _path(self, group: str, index: int) -> Path:
        return self._folder / group / f"{index:06d}.{'npz' if group == 'figures' else 'nc'}"

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:  # netCDF4 raises the latter for a full disk
            free = ""
            with suppress(OSError):
                free = f", with {shutil.disk_usage(self._folder).free / 1e6:,.0f} MB free"
            raise XdaError(
                f"Cannot write to the store {str(self._folder)!r}{free}: {error}. Check the free "
                "space, quotas and permissions. The same call then resumes the run."
            ) from error

    def keep(self, report: Report) -> None:
        with self._writing():
            self._keep(report)

    def complete(self, steps: Sequence[Step], memory: Memory) -> None:
        with self._writing():
            self._complete(steps, memory)

    def _keep(self, report: Report) -> None:
        seals = {}
        index, self._last = report.step.index, report
        for group in (*_GROUPS, "figures"):
            (self._folder / group).mkdir(exist_ok=True)
        errors = xr.Dataset(report.errors, {"time": report.analysis.variables["time"]})
        for group, state in zip(_GROUPS, (report.forecast, report.analysis, errors), strict=True):
            changes = self._changes.setdefault(
                group, Changes(state, self._problem.frame.describing)
            )
            changes.see(state)
            if state.data_vars:
                _write(state, self._path(group, index))
                if self._version > 1:
                    seals[f"file:{group}"] = _seal(self._path(group, index))
        fit = {} if report.fit is None else {f"fit:{name}": report.fit[name] for name in FIT}
        np.savez(self._path("figures", index), **fit, **seals, **report.figures)  # type: ignore[arg-type]

    def _complete(self, steps: Sequence[Step], memory: Memory) -> None:
        count, last = steps[-1].index + 1, self._last
        folder = self._folder / "memory" / str(count)
        folder.mkdir(parents=True, exist_ok=True)
        states: dict[str, str] = {}
        for key, value in memory.items():
            if last is not None and value is last.analysis:  # large, and written already
                states[key] = "analysis"
            elif isinstance(value, xr.Dataset):
                states[key] = "own"
                _write(value, folder / f"{key}.nc")
        arrays = {key: each for key, each in memory.items() if key not in states}
        numbers, learned = self._problem.learning.saved()
        np.savez(folder / "arrays.npz", **arrays, **learned)  # type: ignore[arg-type, unused-ignore]
        self._fingerprint.add(steps)
        content = {
            "steps": count,
            "inputs": self._fingerprint.parts(),
            "states": states,
            "files": {path.name: _seal(path) for path in folder.glob("*.nc")},
            "estimated": self._problem.learning.options,
            "learned": numbers,
            "changing": {key: sorted(map(str, each.names)) for key, each in self._changes.items()},
        }
        self._write_manifest(content)
        for earlier in (self._folder / "memory").iterdir():
            if earlier != folder:
                shutil.rmtree(earlier)

    def resume(self, recorder: Recorder, windows: Sequence[Sequence[Step]]) -> Memory | None:
        """Enter the complete steps in the recorder, and give the memory that follows them."""
        saved, steps = self._saved, self._problem.steps
        try:
            if not (count := saved["steps"]):
                return None
            self._check_same_run(count, windows)
            return self._restore(recorder, steps[:count])
        except XdaError:
            raise
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise self._damaged(repr(error)) from error

    def _damaged(self, how: str) -> XdaError:
        return XdaError(
            f"The store {str(self._folder)!r} is damaged: {how}. Restore it from a copy, or name "
            "a new folder."
        )

    def _check_same_run(self, count: int, windows: Sequence[Sequence[Step]]) -> None:
        problem = self._problem
        # Later observations would change all that a smoother has found.
        self._fingerprint.add(problem.steps if problem.use == "smooth" else problem.steps[:count])
        parts, saved = self._fingerprint.parts(), self._saved["inputs"]
        differing = [key for key in ("call", *parts) if parts.get(key) != saved.get(key)]
        if differing or count - 1 not in (window[-1].index for window in windows):
            raise XdaError(
                f"The store {str(self._folder)!r} holds {count} cycles of a run with other "
                f"{(differing or ['windows'])[0]}. Repeat that run's call, or name a new folder."
            )

    def _arrays(self, path: Path) -> dict[str, Any]:
        """The archive has checksums of its own."""
        try:
            with open(path, "rb") as source, np.load(source) as file:
                return dict(file)
        except (OSError, ValueError, EOFError, BadZipFile, NotImplementedError) as error:
            name = str(path.relative_to(self._folder))
            raise self._damaged(f"{name!r} cannot be read ({error})") from error

    def _verify(self, files: Sequence[tuple[Path, Any]]) -> None:
        """Each by its size and checksum, the latest first. Else a lazy result would fail later."""
        read = 0
        for number, (path, seal) in enumerate(files):
            name = str(path.relative_to(self._folder))
            if not path.is_file():
                raise self._damaged(f"{name!r} is missing")
            if seal is None:  # it has none recorded, but HDF5 knows its own length
                open_plain(path, None).close()
            elif path.stat().st_size != seal[0]:
                raise self._damaged(f"{name!r} has {path.stat().st_size:,} of {seal[0]:,} bytes")
            elif read < _MOST_VERIFIED or number < len(_GROUPS):
                read += seal[0]
                if _checksum(path) != seal[1]:
                    raise self._damaged(f"{name!r} has changed since it was written")

    def _restore(self, recorder: Recorder, steps: Sequence[Step]) -> Memory:
        files, groups = [], [group for group, names in self._saved["changing"].items() if names]
        for step in steps:
            figures = self._arrays(self._path("figures", step.index))
            seals = {group: figures.pop(f"file:{group}", None) for group in _GROUPS}
            files += [(self._path(group, step.index), seals[group]) for group in groups]
            fit = {name: figures.pop(f"fit:{name}") for name in FIT if f"fit:{name}" in figures}
            recorder.note(step, fit or None, figures)
        folder = self._folder / "memory" / str(len(steps))
        self._verify([(folder / name, each) for name, each in self._saved.get("files", {}).items()])
        self._verify(files[::-1])
        for group, names in self._saved["changing"].items():
            first = self._read(self._path(group, 0)) if names else xr.Dataset()
            self._changes[group] = Changes(first, ())
            self._changes[group].names = set(names)
        memory = self._arrays(folder / "arrays.npz")
        self._problem.learning.restore(
            self._saved["estimated"], self._saved.get("learned", {}), memory
        )
        for key, kind in self._saved["states"].items():
            own = (
                self._path("analysis", len(steps) - 1)
                if kind == "analysis"
                else folder / f"{key}.nc"
            )
            memory[key] = self._read(own)
        return memory

    def _read(self, path: Path) -> xr.Dataset:
        """With the attributes and chunks of the initial state."""
        initial = self._problem.initial
        with open_plain(path, {} if has_lazy(initial) else None) as file:
            state = file.isel(time=0) if "time" in file.dims else file.copy()
            state.attrs = dict(initial.attrs)
            for name, variable in state.variables.items():
                like = initial.variables.get(name, variable)
                variable.attrs, variable.encoding = (
                    like.attrs,
                    like.encoding if like is not variable else {},
                )
                if like.chunks is None or like is variable or like.shape != variable.shape:
                    variable.load()
                else:
                    variable.data = variable.chunk(dict(like.chunksizes)).data
            stacked = [dim for dim in _stacked(initial) if dim in state.dims]
            levels: Any = {dim: list(initial.indexes[dim].names) for dim in stacked}
            state = state.set_index(levels)
            return settled(state.assign_coords(labels_along(initial, *stacked)))

    def series(self, group: str, count: int) -> xr.Dataset:
        changes, paths = self._changes[group], [self._path(group, each) for each in range(count)]
        variables = changes.first.variables
        return changes.along_time(
            {name: lazy_series(paths, name, variables[name]) for name in changes.names}
        )


def _write(state: xr.Dataset, path: Path) -> None:
    """Without loss, and with a time dimension so that `xr.open_mfdataset` joins the files."""
    plain = state.reset_index(_stacked(state)).drop_encoding()
    plain = (
        plain.expand_dims("time") if "time" in plain.coords and not plain["time"].ndim else plain
    )
    plain.attrs = _writable(plain.attrs)
    for variable in plain.variables.values():
        variable.attrs = _writable(variable.attrs)
        variable.encoding = {"_FillValue": None} if variable.dtype.kind == "f" else {}
    path.unlink(missing_ok=True)  # HDF5 keeps a file open that it failed to write
    plain.to_netcdf(path, engine="netcdf4")


def _stacked(state: xr.Dataset) -> list[Hashable]:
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


def _seal(path: Path) -> list[int]:
    return [path.stat().st_size, _checksum(path)]
