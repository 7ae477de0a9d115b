"""A folder that takes each cycle as it ends, and from which a run resumes.

    run.json                     the format's version, and how many steps are complete
    forecast/, analysis/, errors/   000000.nc, 000001.nc, ...: fields, one time in each
    figures/                     000000.npz, ...: the fit to the observations, and the figures
    memory/N/                    what the method carries on from N steps

Replacing run.json is the one act that completes a cycle, so a run may be killed at any moment.
"""

import hashlib
import json
import numbers
import os
import shutil
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.observation_errors import ErrorCorrelation
from xda.cycling.analyses import FIT
from xda.cycling.learning import SPREAD_OPTIONS
from xda.cycling.problem import CycleProblem
from xda.cycling.recording import Changes, Recorder
from xda.errors import XdaError
from xda.methods.base import Method
from xda.methods.in_time import Memory, Report, Step
from xda.observations.operators import Operator, operator_columns
from xda.pipeline.lazy_files import lazy_series, open_plain
from xda.state.copies import has_lazy, labels_along, settled
from xda.tuning.localization import LOCALIZATION_OPTIONS
from xda.tuning.scales import SCALE_OPTIONS

FORMAT_VERSION = (
    2  # a store of format 1 stays one: its run estimates once, and does not inflate unasked
)

_GROUPS = ("forecast", "analysis", "errors")


class Store:
    def __init__(self, folder: str | os.PathLike[str], problem: CycleProblem) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise XdaError(f"store must be the path of a folder; got {folder!r}.")
        self._folder, self._problem = Path(folder).resolve(), problem
        self._fingerprint = _Fingerprint(problem)
        self._changes: dict[str, Changes] = {}
        self._last: Report | None = None
        self._version = FORMAT_VERSION
        self._saved = self._open()
        problem.learning.goes_on = self._version > 1

    def _open(self) -> dict[str, Any]:
        folder, name = self._folder, str(self._folder)
        try:
            if (folder / "run.json").is_file():
                return self._read_manifest()
            if folder.exists() and (folder.is_file() or {*os.listdir(folder)} - {"run.json.new"}):
                raise XdaError(
                    f"{name!r} exists and is no store of xda. Name a new or empty folder."
                )
            folder.mkdir(parents=True, exist_ok=True)
            return self._write_manifest({"steps": 0})
        except OSError as error:
            raise XdaError(
                f"Cannot use the store {name!r}: {error}. Choose another folder."
            ) from error

    def _read_manifest(self) -> dict[str, Any]:
        try:
            saved: dict[str, Any] = json.loads((self._folder / "run.json").read_text())
            version = saved["xda_store_version"]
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

    def keep(self, report: Report) -> None:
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
        fit = {} if report.fit is None else {f"fit:{name}": report.fit[name] for name in FIT}
        np.savez(self._path("figures", index), **fit, **report.figures)  # type: ignore[arg-type]

    def complete(self, steps: Sequence[Step], memory: Memory) -> None:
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
        if not (count := saved["steps"]):
            return None
        self._fingerprint.add(steps[:count])
        parts = self._fingerprint.parts()
        differing = [key for key in parts if parts[key] != saved["inputs"].get(key)]
        if differing or count - 1 not in (window[-1].index for window in windows):
            raise XdaError(
                f"The store {str(self._folder)!r} holds {count} cycles of a run with other "
                f"{(differing or ['windows'])[0]}. Repeat that run's call, or name a new folder."
            )
        try:
            return self._restore(recorder, steps[:count])
        except OSError as error:
            raise XdaError(
                f"The store {str(self._folder)!r} is damaged: {error}. Name a new folder."
            ) from error

    def _restore(self, recorder: Recorder, steps: Sequence[Step]) -> Memory:

        for step in steps:
            with np.load(self._path("figures", step.index)) as file:
                figures = dict(file)
            fit = {name: figures.pop(f"fit:{name}") for name in FIT if f"fit:{name}" in figures}
            recorder.note(step, fit or None, figures)
        for group, names in self._saved["changing"].items():
            for step in steps if names else ():
                self._path(group, step.index).stat()  # else the lazy result would fail later
            first = self._read(self._path(group, 0)) if names else xr.Dataset()
            self._changes[group] = Changes(first, ())
            self._changes[group].names = set(names)
        folder = self._folder / "memory" / str(len(steps))
        with np.load(folder / "arrays.npz") as file:
            memory: Memory = dict(file)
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


# Telling whether a store was begun with the same input


class _Fingerprint:
    """Of the options, the initial state, and the steps so far: later ones may be added."""

    def __init__(self, problem: CycleProblem) -> None:
        self._problem, self._observations = problem, hashlib.sha256()
        method = problem.asked
        self._fixed = {
            "method or options": _digest([method.name, method._shown, method.model_error]),
            "initial state": _digest(problem.initial),
        }

    def add(self, steps: Sequence[Step]) -> None:
        observer = self._problem.observer
        table = observer.table
        for step in steps:
            names = [table.names[code] for code in table.variable[step.rows]]
            columns = (table.value, table.error, table.status, *observer.positions)
            _enter(
                self._observations,
                [step.elapsed, str(names), [each[step.rows] for each in columns]],
            )
            if read := operator_columns(observer.operators):
                own = table.take(step.rows).as_dataset().variables
                _enter(self._observations, [own.get(name) for name in read])

    def parts(self) -> dict[str, str]:
        parts = {**self._fixed, "times or observations": self._observations.hexdigest()}
        if self._problem.learning.goes_on:  # naming a default keeps it from being estimated
            asked = self._problem.asked._shown
            named = asked._given & {
                *["bounds"] * (asked.bounds is None),
                *SPREAD_OPTIONS,
                *LOCALIZATION_OPTIONS[1:],
                *SCALE_OPTIONS,
            }
            parts["options left out"] = _digest(sorted(named))
        return parts


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    _enter(digest, value)
    return digest.hexdigest()


def _enter(digest: Any, value: Any) -> None:
    """Functions count only by being there: their code cannot be compared."""
    if isinstance(value, xr.Dataset):
        _enter(digest, dict(value.variables))
    elif isinstance(value, xr.DataArray | xr.Variable):
        for part in value if value.chunks and value.ndim > 2 else [value]:  # not all at once
            _enter(digest, part.values)
    elif isinstance(value, np.ndarray):
        texts = np.array([*map(str, value.flat)]) if value.dtype == object else value
        digest.update(texts.tobytes())
    elif isinstance(value, Method):  # so that a later release may add options
        _enter(digest, value._chosen())
    elif isinstance(value, Operator):
        digest.update(b"function;")
    elif is_dataclass(value) and not isinstance(value, type):
        # What is None may have been added since format 1, except in an ErrorCorrelation.
        own = {each.name: getattr(value, each.name) for each in fields(value)}
        _enter(
            digest,
            {
                k: each
                for k, each in own.items()
                if each is not None or isinstance(value, ErrorCorrelation)
            },
        )
    elif isinstance(value, Mapping):
        _enter(digest, sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        for each in value:
            _enter(digest, each)
    elif isinstance(value, numbers.Real):  # 12 is 12.0
        digest.update(f"{float(value)};".encode())
    else:
        digest.update(b"function;" if callable(value) else f"{value};".encode())
