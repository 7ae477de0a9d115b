"""Between one member's restart files and its Dataset."""

import shutil
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.external.program import Program, texts
from xda.errors import XdaError, listing, suggestion
from xda.io.opening import is_netcdf, open_file
from xda.io.saving import overwrite
from xda.state.assignment import assign_roles
from xda.state.packing import decoded_background
from xda.state.space import StateSpace, recognise


class Restarts:
    """`first` are one member's files, from which all that holds for every member is learned."""

    def __init__(self, program: Program, first: Sequence[Path]) -> None:
        self._program, self._grid = program, xr.Dataset()
        with ExitStack() as files:
            if program.grid is not None:
                self._grid = files.enter_context(open_file(Path(program.grid)))
            whole = self._whole(first, files)
            space = recognise(whole, strict=False)
            self.names = self._chosen(whole, space)
            self._clock = space.times.name if space.times else "time"
            self._single = _time_dimensions(whole, space, self.names)
            self._kept = {*self.names, *_placing(space, self.names)}
            roles = [name for name in self._grid.variables if name in self._kept]
            self._grid = self._grid.drop_vars({*self._grid.variables} - {*roles}).load()
            # Such land is known by the time axis, which the state does not keep.
            self._wet = {
                name: space.layouts[name].masks[key].load()
                for name in self.names
                for key in (space.layouts[name].masks if name in space.layouts else ())
                if key not in whole.variables and program.read is None
            }

    def _whole(self, paths: Sequence[Path], files: ExitStack) -> xr.Dataset:
        if self._program.read is None:
            for path in (each for each in paths if not is_netcdf(each)):
                raise XdaError(f"{str(path)!r} is no NetCDF file. Give read and write for it.")
            parts = [files.enter_context(open_file(path)) for path in paths]
            _check_apart(parts, texts(self._program.variables, "variables"))
        else:
            parts = [_called(self._program.read, "read", *paths)]
            if not isinstance(parts[0], xr.Dataset):
                raise XdaError(f"read must return a Dataset, not {type(parts[0]).__name__}.")
            files.enter_context(parts[0])
        whole, roles = parts[0], dict(self._program.roles or {})
        for part in parts[1:]:
            whole = _joined(whole, part, "The restart files")
        whole = _joined(whole, _without_own_time(self._grid, whole), "The restart file and grid")
        periodic = roles.pop("periodic", None)
        return assign_roles(whole, roles, periodic)

    def _chosen(self, whole: xr.Dataset, space: StateSpace) -> list[Hashable]:
        own = [name for name in space.estimable if name not in self._grid.variables]
        names: list[Hashable] = [*texts(self._program.variables, "variables")] or own
        if stray := [name for name in names if name not in own]:
            raise XdaError(
                f"variables names {listing(stray)}, which is no floating-point variable of the "
                f"restart files. {suggestion(stray[0], own)} For a file with groups, give read "
                "and write."
            )
        if space.member in whole.dims:
            raise XdaError(f"The restart files have members along {space.member!r}. Give one each.")
        return names

    @contextmanager
    def opened(self, paths: Sequence[Path]) -> Iterator[tuple[xr.Dataset, Any]]:
        """The state with what places it, not yet read; and the time that the files state."""
        with ExitStack() as files:
            whole = self._whole(paths, files)
            if missing := [name for name in self.names if name not in whole.variables]:
                raise XdaError(f"{listing(missing)} is missing from {listing(paths)}.")
            clock = whole.variables.get(self._clock)
            own = whole.drop_vars({*whole.variables} - (self._kept - {self._clock, "time"}))
            own = decoded_background(own)
            own = own.assign({name: own[name].where(wet) for name, wet in self._wet.items()})
            own = own.squeeze([dim for dim in self._single if dim in own.dims], drop=True)
            yield own, None if clock is None else np.ravel(clock.values)[0]

    def write(self, state: xr.Dataset, changed: Sequence[Hashable], paths: Sequence[Path]) -> None:
        """In place."""
        if self._program.write is not None:
            others = [name for name in state.data_vars if name not in self.names]  # one member's
            _called(self._program.write, "write", state.drop_vars(others).compute(), *paths)
            return
        for path in paths:
            overwrite(path, state.drop_attrs(deep=False), changed)

    def check_write(self, paths: Sequence[Path], folder: Path) -> None:
        """A function that stores nothing would make a free run pass for an assimilation."""
        if self._program.write is None:
            return
        copies = [folder / "trial" / str(number) / each.name for number, each in enumerate(paths)]
        for path, copy in zip(paths, copies, strict=True):
            copy.parent.mkdir(parents=True)
            shutil.copyfile(path, copy)
        with self.opened(paths) as (state, _):
            before = state.compute()
        moved = {name: before[name].copy(data=before[name].values + 1) for name in self.names}
        self.write(before.assign(moved), self.names, copies)
        with self.opened(copies) as (after, _):
            if all(after.variables[name].equals(before.variables[name]) for name in self.names):
                raise XdaError(
                    "What write is given does not come back from read. It must change the files "
                    "at the paths that it gets, and close them."
                )
        shutil.rmtree(folder / "trial")


def _called(function: Callable[..., Any], name: str, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise XdaError(
            f"The function {name} failed on {str(arguments[-1])!r}: {type(error).__name__}: {error}"
        ) from error


def _check_apart(parts: Sequence[xr.Dataset], names: Sequence[str]) -> None:
    if shared := [name for name in names if sum(name in each.variables for each in parts) > 1]:
        raise XdaError(
            f"{listing(shared)} is in several restart files. For tiles or nested domains, give "
            "read and write."
        )


def _without_own_time(grid: xr.Dataset, state: xr.Dataset) -> xr.Dataset:
    """A grid file's one time is not the state's."""
    single = [dim for dim, size in grid.sizes.items() if size == 1]
    timed = [dim for dim in single if dim not in state.dims or "time" in str(dim).lower()]
    return grid.squeeze(timed, drop=True).drop_vars("time", errors="ignore")


def _joined(first: xr.Dataset, second: xr.Dataset, what: str) -> xr.Dataset:
    """By position, and with the first's own where both have a variable."""
    for dim in (
        dim for dim in second.dims if first.sizes.get(dim) not in (None, second.sizes[dim])
    ):
        raise XdaError(
            f"{what} differ in the size of {dim!r}: {first.sizes[dim]} and {second.sizes[dim]}. "
            "Give files of one grid, or read and write functions that remove the halo."
        )
    new = {name: each for name, each in second.variables.items() if name not in first.variables}
    coords = {name: new.pop(name) for name in second.coords if name in new}
    return first.assign_coords(coords).assign(new)


def _time_dimensions(
    whole: xr.Dataset, space: StateSpace, names: Sequence[Hashable]
) -> list[Hashable]:
    dims = {dim for name in names for dim in whole.variables[name].dims}
    clock = space.times.dim if space.times else None
    timed = [dim for dim in dims if dim == clock or str(dim).lower() in ("time", "time_counter")]
    for dim in (dim for dim in timed if whole.sizes[dim] > 1):
        raise XdaError(
            f"The restart files hold {whole.sizes[dim]} times along {dim!r}. Give read and write "
            "functions that choose the present one."
        )
    return timed


def _placing(space: StateSpace, names: Sequence[Hashable]) -> set[Hashable]:
    """The variables that may say where the state's values lie: all but the other fields."""
    dataset = space.dataset
    needed = {*dataset.coords, *space.describing}
    needed |= {
        name
        for name, each in dataset.variables.items()
        if name not in space.layouts and each.dtype.kind in "iuf" and each.ndim < 3
    }
    for variable in space.catalogue.variables.values():
        needed |= {*str({**variable.encoding, **variable.attrs}.get("formula_terms", "")).split()}
    for layout in (space.layouts[name] for name in names if name in space.layouts):
        needed |= {each.name for each in layout.levels.values()}
    return needed & {*dataset.variables}
