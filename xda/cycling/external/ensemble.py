"""The members of a `Program`, as the model of the time loop.

A member's whole state is its restart files, of which the Dataset shows some variables. All work is
done in a draft folder, from which the members' folders move into the store as a cycle ends.
"""

import glob
import os
import shutil
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.external.launching import Job, Launcher
from xda.cycling.external.program import Program, texts
from xda.cycling.external.restarts import Restarts
from xda.cycling.external.scratch import Scratch, stand_in
from xda.cycling.placeholders import filled
from xda.cycling.store_files import unusable, writing_to
from xda.cycling.timetable import as_times, initial_state
from xda.errors import ModelFailure, XdaError, listing, printable, warn
from xda.io.drafts import draft_folder
from xda.io.opening import choose_chunks
from xda.methods.in_time import Step
from xda.state.copies import restate
from xda.state.space import recognise

_LOG_LINES = 10


class Members:
    """It works in the store's folder until `stack` is closed."""

    def __init__(self, program: Program, start: Any, store: Path, stack: ExitStack) -> None:
        from xda.pipeline.execution import scheduler  # dask is slow to import

        self._program, self._store, self._originals = program, store, program._folders()
        names = [each.name for each in self._originals]
        self._labels = names if len(set(names)) == len(names) else [*map(str, range(len(names)))]
        self._along: dict[Hashable, int] = {"member": len(names)} if len(names) > 1 else {}
        self._start = _start_time(start)
        # Where each member's restart files lie, and the arrays whose values those hold.
        self._sources, self._held = self._originals, dict[Hashable, str]()
        self._check()
        self._restarts = Restarts(program, self._paths(self._originals[0], self._start))
        try:
            store.mkdir(parents=True, exist_ok=True)
            self._draft, self._runs = stack.enter_context(draft_folder(store)), count()
        except OSError as error:
            raise unusable(store, error) from error
        self._launcher = Launcher(program, len(names), self._draft, stack)
        stack.enter_context(scheduler(None))  # the analysis stays here, also beside a cluster
        self._finite: dict[tuple[int, Hashable], int] = {}
        with writing_to(store):
            self.initial = self._first_state(stack)
            self._restarts.check_write(self._paths(self._originals[0], self._start), self._draft)
        self._completed = self._sources, self._held

    def _check(self) -> None:
        if os.name != "posix":
            raise XdaError("A Program needs Linux or macOS. On Windows, run xda under WSL.")
        for folder in self._originals:
            if self._store.is_relative_to(folder.resolve()):
                raise XdaError(f"The store lies within the member {str(folder)!r}. Move it out.")
            named = [folder / name for name in texts(self._program.templates, "templates")]
            for path in (*self._paths(folder, self._start), *named):
                if not path.is_file():
                    raise XdaError(
                        f"There is no file {str(path)!r}. Check restart, templates and the start."
                    )
        self._names("output", self._start)
        for number in range(len(self._originals)):
            self._job(number, Step(0, self._start, self._start, 0.0, 0.0, np.arange(0)), Path())

    def _names(self, option: str, time: Any) -> list[str]:
        given = texts(getattr(self._program, option) or self._program.restart, option)
        return [filled(each, {"time": time}, option) for each in given]

    def _paths(self, folder: Path, time: Any) -> list[Path]:
        return [folder / name for name in self._names("restart", time)]

    def _first_state(self, stack: ExitStack) -> xr.Dataset:
        names = self._restarts.names
        with self._restarts.opened(self._paths(self._originals[0], self._start)) as (first, _):
            fields = {name: stand_in(first.variables[name], self._along) for name in names}
            state = first.drop_vars(names).compute().assign(fields)
        state = state.assign_coords(time=self._start)
        state = state.assign_coords(folder=("member", self._labels)) if self._along else state
        chunks = choose_chunks(recognise(state, strict=False))
        self._scratch = Scratch(self._draft, fields, chunks)
        stack.callback(self._scratch.keep_only)
        path = self._gathered(self._start)
        return initial_state(self._holding(state, path), settle=lambda own: own)

    def _gathered(self, time: Any) -> Path:
        """A new file with what the members' restart files hold."""
        with self._scratch.filling(path := self._scratch.new_path()) as file:
            for number, folder in enumerate(self._sources):
                if fault := self._take(file, number, self._paths(folder, time), time):
                    raise XdaError(f"The member {str(folder)!r} {fault}.")
        return path

    def _holding(self, state: xr.Dataset, path: Path) -> xr.Dataset:
        arrays = self._scratch.arrays(path, self._restarts.names)
        self._held = {name: each.name for name, each in arrays.items()}
        return restate(state, arrays)

    def _take(self, file: Any, number: int, paths: Sequence[Path], time: Any) -> str | None:
        """Copy one member into the ensemble's file, or say what is wrong with it."""
        with self._restarts.opened(paths) as (own, stated):
            _check_time(stated, time)
            for name in self._restarts.names:
                variable, target = own.variables[name], file[name]
                sizes = dict(zip(target.dimensions, target.shape, strict=True))
                if {**self._along, **variable.sizes} != sizes:
                    return f"has {name!r} with sizes {dict(variable.sizes)}, unlike the first"
                values = variable.transpose(*(dim for dim in sizes if dim in variable.dims)).values
                finite = int(np.isfinite(values).sum())
                if finite < self._finite.setdefault((number, name), finite):
                    return f"gave NaN or infinity in {name!r}"
                target[number if self._along else ...] = values
        return None

    def _job(self, number: int, step: Step, parent: Path) -> Job:
        program, original, label = self._program, self._originals[number], self._labels[number]
        values = {"start": step.start, "end": step.time, "length": step.interval}
        values |= {"cycle": step.index, "member": number, "folder": str(original)}
        first, *rest = (filled(each, values, "command") for each in texts(program.command, ""))
        written = {  # whatever their encoding, the other bytes stay
            name: os.fsencode(filled(os.fsdecode((original / name).read_bytes()), values, name))
            for name in texts(program.templates, "templates")
        }
        inputs = self._names("restart", step.start)
        stale = (
            found for each in self._names("output", step.time) for found in _named(original, each)
        )
        own = (
            original / name for name in (*self._names("restart", self._start), *inputs, *written)
        )
        return Job(
            [program._executable(first, original), *rest],
            original,
            parent / label,
            frozenset([*own, *stale]),
            {name: self._sources[number] / name for name in inputs},
            written,
            self._store / "logs" / f"{step.index:06d}" / f"{label}.log",
            program._limit(),
        )

    def run(self, state: xr.Dataset, step: Step) -> xr.Dataset:
        """The forecast of every member."""
        with writing_to(self._store):
            return self._forecast(state, step)

    def _forecast(self, state: xr.Dataset, step: Step) -> xr.Dataset:
        self._write_in(state)
        parent = self._draft / f"run{next(self._runs)}"
        jobs = [self._job(number, step, parent) for number in range(len(self._originals))]
        jobs[0].log.parent.mkdir(parents=True, exist_ok=True)
        with self._scratch.filling(path := self._scratch.new_path()) as file:
            failed: dict[int, str] = {}
            for number, fault in self._launcher.failures(
                jobs, partial(self._accept, file, jobs, step)
            ):
                failed[number] = self._account(jobs[number], step, fault)
                if self._program.on_failure == "stop" or 2 * len(failed) > len(jobs):
                    raise _failure(failed[number], jobs[number].log, len(failed))
            self._replace(file, failed, jobs)
        self._discard()
        self._sources = [job.folder for job in jobs]
        forecast = self._holding(self._described(state, step.time), path)
        for number in sorted(failed):
            self._write_member(forecast, number, self._restarts.names)
            warn(f"{failed[number]} It goes on from the mean of the others.")
        return forecast

    def _accept(self, file: Any, jobs: Sequence[Job], step: Step, number: int) -> str | None:
        """A finished run's output takes the names from which the next one starts."""
        folder = jobs[number].folder
        inputs = [folder / name for name in jobs[number].restarts]
        untouched = [each for each in inputs if each.exists() and not each.stat().st_mtime]
        outputs = []
        for name in self._names("output", step.time):
            found = [each for each in _named(folder, name) if each not in untouched]
            if len(found) != 1:
                return f"ended well, but wrote {len(found) or 'no'} files named {name!r}"
            outputs += found
        for path in (each for each in inputs if each not in outputs):
            path.unlink(missing_ok=True)
        paths = self._paths(folder, step.time)
        for output, path in zip(outputs, paths, strict=True):
            if output.is_symlink():  # what it points to is not xda's to change
                shutil.copyfile(output, output := folder / ".xda-copy")
            path.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(output, path)  # a linked folder may lie on another disk
        try:
            return self._take(file, number, paths, step.time)
        except XdaError as error:
            return f"wrote a restart file that cannot be read ({error})"

    def _account(self, job: Job, step: Step, fault: str) -> str:
        kept = self._store / "failed" / job.folder.name
        shutil.rmtree(kept, ignore_errors=True)
        kept.parent.mkdir(exist_ok=True)
        if job.folder.exists():
            job.folder.rename(kept)
        span = filled("from {start} to {end}", {"start": step.start, "end": step.time}, "")
        return (
            f"The member {job.folder.name!r} {fault}, {span}, in try {self._program.retries + 1}. "
            f"Its log is {str(job.log)!r}, and its files are in {str(kept)!r}."
        )

    def _replace(self, file: Any, failed: Mapping[int, str], jobs: Sequence[Job]) -> None:
        """By the others' mean, since a filter would never part a copy from its twin."""
        sound = [number for number in range(len(jobs)) if number not in failed]
        for number in failed:
            donor = next((each for each in sound if each > number), sound[0])
            shutil.copytree(jobs[donor].folder, jobs[number].folder, symlinks=True)
        for name in self._restarts.names if failed else ():
            mean = sum(file[name][each].astype(np.float64) for each in sound) / len(sound)
            for number in failed:
                file[name][number] = mean

    def _described(self, state: xr.Dataset, time: Any) -> xr.Dataset:
        """What places the state may move, and is then that of the first member."""
        with self._restarts.opened(self._paths(self._sources[0], time)) as (first, _):
            others = {*first.variables} - {*self._restarts.names, *first.indexes}
            return restate(state, {name: first.variables[name].values for name in others}, time)

    def _write_in(self, state: xr.Dataset) -> None:
        state = self.settled(state)
        names = {name: state.variables[name].data.name for name in self._restarts.names}
        if changed := [name for name in names if names[name] != self._held[name]]:
            assert self._sources[0].is_relative_to(self._draft)
            for number in range(len(self._sources)):
                self._write_member(state, number, changed)
        self._held = names

    def _write_member(self, state: xr.Dataset, number: int, changed: Sequence[Hashable]) -> None:
        own = {name: self._scratch.stored(state.variables[name]) for name in self._restarts.names}
        member = state.assign(own).isel(member=number, missing_dims="ignore")
        paths = self._paths(self._sources[number], state["time"].values[()])
        self._restarts.write(member.drop_vars("folder", errors="ignore"), changed, paths)

    def _discard(self) -> None:
        if self._sources[0].is_relative_to(self._draft):
            shutil.rmtree(self._sources[0].parent)

    def check_updated(self, names: Sequence[Hashable]) -> None:
        if stray := [name for name in names if name not in self._restarts.names]:
            raise XdaError(
                f"{listing(stray)} would be analysed, but not written to the restart files. Add it "
                "to the model's variables."
            )

    def settled(self, state: xr.Dataset) -> xr.Dataset:
        with writing_to(self._store):
            return self._scratch.settled(state)

    def release(self, *states: xr.Dataset) -> None:
        """Free the disk of all but these, and the initial state."""
        self._scratch.keep_only(self.initial, *states)

    def rewind(self) -> None:
        """To the files of the last complete cycle."""
        self._discard()
        self._sources, self._held = self._completed

    def save(self, state: xr.Dataset, folder: Path, time: Any) -> list[Path]:
        """Put the state into the restart files, and move the members there. Gives those files."""
        self._write_in(state)
        self._sources[0].parent.rename(folder)
        return [path for label in self._labels for path in self._paths(folder / label, time)]

    def resumed(self, folder: Path, time: Any) -> xr.Dataset:
        """What a complete cycle's files hold. Every cycle starts so, whether killed or not."""
        self.release()
        self._sources = [folder / label for label in self._labels]
        state = self._holding(self._described(self.initial, time), self._gathered(time))
        self._completed = self._sources, self._held
        return state


def _start_time(start: Any) -> Any:
    if isinstance(start, xr.Dataset | xr.DataTree) or np.size(start) != 1:
        raise XdaError(
            "A Program starts from its restart files. In place of initial, give their time: a "
            "date or a number."
        )
    return as_times(start, "The start")[0]


def _named(folder: Path, name: str) -> list[Path]:
    """Only a star is special."""
    return sorted(folder.glob("*".join(map(glob.escape, name.split("*")))))


def _check_time(stated: Any, time: Any) -> None:
    are_dates = isinstance(stated, np.datetime64) and isinstance(time, np.datetime64)
    if are_dates and abs(stated - time) > np.timedelta64(60, "s"):
        warn(
            f"A restart file is dated {stated.astype('M8[s]')}, but is taken to be of "
            f"{time.astype('M8[s]')}. Check the start, and that the model runs for {{length}}."
        )


def _failure(account: str, log: Path, failures: int) -> ModelFailure:
    with open(log, "rb") as file:
        file.seek(max(log.stat().st_size - 4000, 0))
        lines = file.read().decode(errors="replace").splitlines()[-_LOG_LINES:]
    many = " Over half of the members have failed." * (failures > 1)
    failure = ModelFailure(f"{account}{many} Once that is cured, the same call resumes the run.")
    failure.add_note("\n  ".join(["The log ends:", *map(printable, lines)]))
    return failure
