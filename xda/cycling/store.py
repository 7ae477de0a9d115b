"""A folder that takes each cycle as it ends, and from which a run resumes.

    run.json                     the format's version, and how many steps are complete
    forecast/, analysis/, errors/   000000.nc, 000001.nc, ...: fields, one time in each
    figures/                     000000.npz, ...: the fit, the figures, and the fields' checksums
    increments/                  000000.nc, ...: if they are asked for
    observations/                000000.nc, ...: each cycle's table, if they are read one by one
    logs/, failed/, members      of a `Program`; the last is a link into memory/
    lock                         held by the run that uses the store
    memory/N/                    what the method carries on from N steps
    memory/0/                    000001.nc, ...: the forecasts of an unfinished ensemble smoother

Replacing run.json is the one act that completes a cycle, so a run may be killed at any moment.
"""

import json
import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.analyses import FIT
from xda.cycling.fingerprint import Fingerprint
from xda.cycling.problem import CycleProblem
from xda.cycling.recording import Changes, Recorder
from xda.cycling.store_files import (
    FORMAT_VERSION,
    damaged,
    path_in,
    read_arrays,
    read_manifest,
    seal,
    stacked_dims,
    unusable,
    verify,
    write_fields,
    writing_to,
)
from xda.cycling.summary import increment, mean_and_spread, pop_summary, summary
from xda.errors import XdaError
from xda.io.locks import locked
from xda.methods.in_time import Memory, Report, Step
from xda.pipeline.lazy_files import lazy_series, open_plain
from xda.state.copies import has_lazy, labels_along, restate, settled

_GROUPS = ("forecast", "analysis", "errors")


class Store:
    """It stays locked until `stack` is closed."""

    def __init__(
        self, folder: Path, problem: CycleProblem, stack: ExitStack, keep: str, increments: bool
    ) -> None:
        self._folder, self._problem, self._kept = folder, problem, keep
        self._has_increments = increments
        self._fingerprint, self.summaries = Fingerprint(problem, keep), list[dict[str, Any]]()
        self._changes: dict[str, Changes] = {}
        self._last: Report | None = None
        self._version = FORMAT_VERSION
        self._saved = self._open(stack)
        problem.learning.goes_on = self._version > 1
        if problem.use == "smooth":
            self._fingerprint.add(problem.steps)  # later ones would change all that it has found
            problem.pipeline.run_model = self._forecast_once

    def _open(self, stack: ExitStack) -> dict[str, Any]:
        folder, name = self._folder, str(self._folder)
        try:
            if (folder / "run.json").exists():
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
            raise unusable(folder, error) from error

    def _read_manifest(self) -> dict[str, Any]:
        saved = read_manifest(self._folder)
        self._version = saved["xda_store_version"]
        return saved

    def _write_manifest(self, content: dict[str, Any]) -> dict[str, Any]:
        draft = self._folder / "run.json.new"
        draft.write_text(json.dumps({"xda_store_version": self._version, **content}, indent=1))
        draft.replace(self._folder / "run.json")
        return content

    def _path(self, group: str, index: int) -> Path:
        return path_in(self._folder, group, index)

    def _forecast_once(self, state: xr.Dataset, step: Step) -> xr.Dataset:
        """A smoother resumes by making its analyses again, from the model's saved forecasts."""
        if not step.moves:
            return state
        path = self._folder / "memory" / "0" / f"{step.index:06d}.nc"
        seals = self._saved.setdefault("forecasts", {})
        if path.name in seals:
            verify(self._folder, [(path, seals[path.name])], 1)
            saved = settled(self._read(path)).drop_vars([*state.xindexes]).variables
            return restate(state, {name: each.data for name, each in saved.items()}, step.time)
        forecast = self._problem.model.run(state, step)
        with writing_to(self._folder):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_fields(forecast, path)
            seals[path.name] = seal(path)
            self._write_manifest(self._saved | {"inputs": self._fingerprint.parts()})
        return forecast

    def keep(self, report: Report) -> None:
        with writing_to(self._folder):
            self._keep(report)

    def keep_observations(self, table: xr.Dataset, index: int) -> None:
        with writing_to(self._folder):
            (path := self._path("observations", index)).parent.mkdir(exist_ok=True)
            write_fields(table, path)

    def observations(self, index: int) -> xr.Dataset:
        with open_plain(self._path("observations", index)) as table:
            return table.load()

    def complete(self, steps: Sequence[Step], memory: Memory) -> Memory:
        """Gives the memory with which to go on."""
        with writing_to(self._folder):
            self._complete(steps, memory)
            return memory | self._of_members(steps[-1])

    def _of_members(self, step: Step) -> Memory:
        if (members := self._problem.members) is None:
            return {}
        own = Path("memory", str(step.index + 1), "members")
        if (link := self._folder / "members").resolve() != self._folder / own:
            (draft := link.with_suffix(".new")).unlink(missing_ok=True)
            draft.symlink_to(own)
            draft.replace(link)
        return {"state": members.resumed(self._folder / own, step.time)}

    def _keep(self, report: Report) -> None:
        seals = {}
        index, problem = report.step.index, self._problem
        self._last = None if self._kept == "mean" else report
        for group in (*_GROUPS, "figures"):
            (self._folder / group).mkdir(exist_ok=True)
        errors = xr.Dataset(report.errors, {"time": report.analysis.variables["time"]})
        states = [report.forecast, report.analysis]
        if self._kept == "mean":
            states = [mean_and_spread(each, problem.frame.member) for each in states]
        if self._has_increments:
            (path := self._path("increments", index)).parent.mkdir(exist_ok=True)
            write_fields(increment(states[0], states[1], problem.frame.background.estimable), path)
        for group, state in zip(_GROUPS, (*states, errors), strict=True):
            changes = self._changes.setdefault(
                group, Changes(state, self._problem.frame.describing)
            )
            changes.see(state)
            if state.data_vars:
                write_fields(state, self._path(group, index))
                if self._version > 1:
                    seals[f"file:{group}"] = seal(self._path(group, index))
        fit = {} if report.fit is None else {f"fit:{name}": report.fit[name] for name in FIT}
        seen = problem.observer.table.take(report.step.rows)
        seen = seen.assign(**{key.partition(":")[2]: each for key, each in fit.items()})
        self.summaries.append(summary(seen, report.step.time))
        figures = {**seals, **report.figures, **self.summaries[-1]}
        np.savez(self._path("figures", index), **({} if problem.is_dated else fit), **figures)  # type: ignore[arg-type]

    def _complete(self, steps: Sequence[Step], memory: Memory) -> None:
        count, last = steps[-1].index + 1, self._last
        folder = self._folder / "memory" / str(count)
        shutil.rmtree(folder, ignore_errors=True)  # of a killed run
        folder.mkdir(parents=True, exist_ok=True)
        states, restarts = dict[str, str](), list[Path]()
        if (members := self._problem.members) is not None:
            restarts, memory = members.save(memory["state"], folder / "members", steps[-1].time), {}
        for key, value in memory.items():
            if last is not None and value is last.analysis:  # large, and written already
                states[key] = "analysis"
            elif isinstance(value, xr.Dataset):
                states[key] = "own"
                write_fields(value, folder / f"{key}.nc")
        arrays = {key: each for key, each in memory.items() if key not in states}
        numbers, learned = self._problem.learning.saved()
        np.savez(folder / "arrays.npz", **arrays, **learned)  # type: ignore[arg-type, unused-ignore]
        if self._problem.use == "cycle":
            self._fingerprint.add(steps)
        content = {
            "steps": count,
            "inputs": self._fingerprint.parts(),
            "states": states,
            "files": {
                str(path.relative_to(folder)): seal(path)
                for path in (*folder.glob("*.nc"), *restarts)
            },
            "estimated": self._problem.learning.options,
            "learned": numbers,
            "changing": {key: sorted(map(str, each.names)) for key, each in self._changes.items()},
        }
        self._write_manifest(content)
        for earlier in (self._folder / "memory").iterdir():
            if earlier != folder:
                shutil.rmtree(earlier)
        for group in _GROUPS[:2] if self._kept == "latest" else ():
            for path in {*(self._folder / group).iterdir()} - {self._path(group, count - 1)}:
                path.unlink()

    def _indexes(self, group: str, count: int) -> range:
        """The steps whose fields are kept."""
        return range(count - 1 if self._kept == "latest" and group != "errors" else 0, count)

    def resume(self, recorder: Recorder, windows: Sequence[Sequence[Step]]) -> Memory | None:
        """Enter the complete steps in the recorder, and give the memory that follows them."""
        saved, steps = self._saved, self._problem.steps
        try:
            count = saved["steps"]
            if count or "forecasts" in saved:
                self._check_same_run(count, windows)
            return self._restore(recorder, steps[:count]) if count else None
        except XdaError:
            raise
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise damaged(self._folder, repr(error)) from error

    def _check_same_run(self, count: int, windows: Sequence[Sequence[Step]]) -> None:
        if self._problem.use == "cycle":
            self._fingerprint.add(self._problem.steps[:count])
        parts, saved = self._fingerprint.parts(), self._saved["inputs"]
        differing = [key for key in ("call", *parts, *saved) if parts.get(key) != saved.get(key)]
        if differing or count not in (0, *(window[-1].index + 1 for window in windows)):
            held = f"{count} cycles" if count else "forecasts"
            raise XdaError(
                f"The store {str(self._folder)!r} holds {held} of a run with other "
                f"{(differing or ['windows'])[0]}. Repeat that run's call, or name a new folder."
            )

    def _restore(self, recorder: Recorder, steps: Sequence[Step]) -> Memory:
        files, groups = [], [group for group, names in self._saved["changing"].items() if names]
        for step in steps:
            figures = read_arrays(self._folder, self._path("figures", step.index))
            self.summaries.append(pop_summary(figures))
            seals = {group: figures.pop(f"file:{group}", None) for group in _GROUPS}
            kept = (each for each in groups if step.index in self._indexes(each, len(steps)))
            files += [(self._path(group, step.index), seals[group]) for group in kept]
            fit = {name: figures.pop(f"fit:{name}") for name in FIT if f"fit:{name}" in figures}
            recorder.note(step, fit or None, figures)
        folder = self._folder / "memory" / str(len(steps))
        latest = [(folder / name, each) for name, each in self._saved.get("files", {}).items()]
        verify(self._folder, latest, len(latest))
        verify(self._folder, files[::-1], len(_GROUPS))
        for group, names in self._saved["changing"].items():
            path = self._path(group, self._indexes(group, len(steps))[0])
            first = self._read(path) if names else xr.Dataset()
            self._changes[group] = Changes(first, ())
            self._changes[group].names = set(names)
        memory = read_arrays(self._folder, folder / "arrays.npz")
        self._problem.learning.restore(
            self._saved["estimated"], self._saved.get("learned", {}), memory
        )
        for key, kind in self._saved["states"].items():
            last, own = self._path("analysis", len(steps) - 1), folder / f"{key}.nc"
            memory[key] = settled(self._read(last if kind == "analysis" else own))
        return memory | self._of_members(steps[-1])

    def _read(self, path: Path) -> xr.Dataset:
        """With the attributes and chunks of the initial state."""
        initial = self._problem.initial
        with open_plain(path, {} if has_lazy(initial) else None) as file:
            state = file.isel(time=0) if "time" in file.dims else file.copy()
            state.attrs = dict(initial.attrs)
            for name, variable in state.variables.items():
                like = initial.variables.get(name, variable)
                variable.attrs = like.attrs
                variable.encoding = like.encoding if like is not variable else {}
                if like.chunks is None or like is variable or like.shape != variable.shape:
                    variable.load()
                else:
                    variable.data = variable.chunk(dict(like.chunksizes)).data
            stacked = [dim for dim in stacked_dims(initial) if dim in state.dims]
            levels: Any = {dim: list(initial.indexes[dim].names) for dim in stacked}
            state = state.set_index(levels)
            return state.assign_coords(labels_along(initial, *stacked))

    def series(self, group: str, count: int) -> xr.Dataset:
        changes = self._changes[group]
        paths = [self._path(group, each) for each in self._indexes(group, count)]
        variables = changes.first.variables
        return changes.along_time(
            {name: lazy_series(paths, name, variables[name]) for name in changes.names}
        )
