"""An ensemble that lies in working files, and is read in blocks."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.labelled import Variable
from xda.pipeline.lazy_files import open_plain
from xda.state.copies import is_lazy, restate


class Scratch:
    """`fields` are the state's variables with their members, if there are several, in front."""

    def __init__(
        self, folder: Path, fields: Mapping[Hashable, Variable], chunks: Mapping[Hashable, int]
    ) -> None:
        self._folder, self._fields, self._chunks, self._numbers = folder, fields, chunks, count()
        self._files: dict[Path, xr.Dataset] = {}
        self._homes: dict[str, tuple[Path, Variable]] = {}  # by the name of a lazy array

    def new_path(self) -> Path:
        return self._folder / f"{next(self._numbers)}.nc"

    @contextmanager
    def filling(self, path: Path) -> Iterator[Any]:
        """A file with room for every field."""
        import netCDF4

        with netCDF4.Dataset(path, "w") as file:
            for name, each in self._fields.items():
                for dim in (dim for dim in each.dims if dim not in file.dimensions):
                    file.createDimension(str(dim), each.sizes[dim])
                dims = tuple(map(str, each.dims))
                file.createVariable(str(name), each.dtype, dims, fill_value=False, contiguous=True)
            file.set_auto_maskandscale(False)
            yield file

    def arrays(self, path: Path, names: Sequence[Hashable]) -> dict[Hashable, Any]:
        file = self._files[path] = open_plain(path)
        arrays = {}
        for name in names:
            stored = file.variables[name]
            chunks = {dim: self._chunks.get(dim, -1) for dim in stored.dims}
            arrays[name] = stored.chunk(chunks, name=f"xda-file-{name}-{path}").data
            self._homes[arrays[name].name] = path, stored
        return arrays

    def settled(self, state: xr.Dataset) -> xr.Dataset:
        """With whatever is yet to be computed in a file, so that the graph stays flat."""
        own = {
            name: each.variable
            for name, each in state.data_vars.items()
            if is_lazy(each.variable) and each.data.name not in self._homes
        }
        if not own:
            return state
        path, plain = self.new_path(), {"_FillValue": None}
        bare = {name: xr.Variable(each.dims, each.data, None, plain) for name, each in own.items()}
        xr.Dataset(bare).to_netcdf(path, engine="netcdf4")
        return restate(state, self.arrays(path, list(own)))

    def stored(self, variable: Variable) -> Variable:
        """Without chunks, so that one member of it can be read alone."""
        return self._homes[variable.data.name][1] if is_lazy(variable) else variable

    def keep_only(self, *states: xr.Dataset) -> None:
        variables = (each for state in states for each in state.variables.values())
        arrays = {each.data.name for each in variables if is_lazy(each)}
        used = {self._homes[name][0] for name in arrays & self._homes.keys()}
        self._homes = {name: home for name, home in self._homes.items() if home[0] in used}
        for path in self._files.keys() - used:
            self._files.pop(path).close()
            path.unlink()


def stand_in(variable: Variable, members: Mapping[Hashable, int]) -> Variable:
    """Of the size of all members together, but with no memory of its own."""
    sizes = {**members, **variable.sizes}
    values = np.broadcast_to(np.zeros((), variable.dtype.newbyteorder("=")), tuple(sizes.values()))
    return xr.Variable(tuple(sizes), values, variable.attrs, variable.encoding)
