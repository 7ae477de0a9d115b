"""Where a variable has values: by a mask in its file, or by NEMO's zeros over land."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial

from xda.grids.grid import Grid
from xda.labelled import Variable
from xda.state.catalogue import Basis, Catalogue, standard_name, text
from xda.state.packing import scale_and_offset

# What is never exactly zero at sea, the surest first: standard names, and NEMO's own names.
_NEVER_ZERO = [
    re.compile(pattern)
    for pattern in (
        r"sea_(water|surface)_(\w+_)?salinity|so|sos|soce|sss|vosaline|sosaline|s[nb]",
        r"sea_(water|surface)_(\w+_)?temperature|thetao|tos|toce|sst|votemper|sosstsst|t[nb]",
        r"(surface_)?sea_water_[xy]_velocity|[uv]os?|[uv]oce|vozocrtx|vomecrty",
    )
]


# What has values only at sea: standard or long names, and usual names.
_OF_THE_SEA = re.compile(
    r"(^|[ _])sea[ _](water|surface|ice)|^ocean[ _]|^(ss[tsh]|[tsz]os|thetao|so|siconc)$", re.I
)


class Masks(Mapping[Hashable, Variable]):
    """Each is true where there is a value, and is read when it is first needed."""

    def __init__(self, loaders: Mapping[Hashable, Callable[[], Variable]]) -> None:
        self._loaders, self._loaded = loaders, dict[Hashable, Variable]()

    def __getitem__(self, name: Hashable) -> Variable:
        if name not in self._loaded:
            self._loaded[name] = self._loaders[name]()
        return self._loaded[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)


def find_masks(catalogue: Catalogue, name: Hashable, grid: Grid) -> Masks:
    dims = catalogue.variables[name].dims
    names = [each for each in catalogue.named("mask") if set(grid.dims) <= {*catalogue.dims(each)}]
    names = [each for each in names if catalogue.sureness(each) == Basis.ASSIGNED] or names
    names = names or _sea_masks(catalogue, name, grid)
    if not names and (witness := _shows_land(catalogue, name, grid)):
        return Masks({f"zeros of {witness}": partial(_not_zero, catalogue, witness, dims)})
    return Masks({each: partial(_positive, catalogue, each, dims) for each in names})


def _sea_masks(catalogue: Catalogue, name: Hashable, grid: Grid) -> list[Hashable]:
    """A `sea_binary_mask` says nothing against an air temperature over land."""
    attrs = catalogue.variables[name].attrs
    meanings = [own] if (own := standard_name(attrs)) else [str(name), text(attrs, "long_name")]
    if not any(map(_OF_THE_SEA.search, meanings)):
        return []
    return [
        other
        for other, variable in catalogue.variables.items()
        if text(variable.attrs, "standard_name") == "sea_binary_mask"
        if set(grid.dims) <= set(variable.dims)
    ]


def _positive(catalogue: Catalogue, name: Hashable, dims: tuple[Hashable, ...]) -> Variable:
    return _within(catalogue.static(name) > 1e-3, dims)  # a packed mask is only nearly 0 and 1


def _not_zero(catalogue: Catalogue, name: Hashable, dims: tuple[Hashable, ...]) -> Variable:
    wet = catalogue.static(name) != 0
    at_rest = ~(wet & catalogue.static(name).notnull()).any()
    return _within(wet | at_rest, dims)


def _within(valid: Variable, dims: tuple[Hashable, ...]) -> Variable:
    """A surface field under a mask with levels is valid wherever some level is."""
    return valid.any([dim for dim in valid.dims if dim not in dims])


def _shows_land(catalogue: Catalogue, name: Hashable, grid: Grid) -> Hashable | None:
    """In NEMO's output, the variable whose zeros are this one's land."""
    dataset = catalogue.dataset
    is_named = any(str(own).startswith("nav_lat") for _, own in grid.axes)
    if not (is_named or "time_counter" in catalogue.variables):
        return None
    own, options = set(catalogue.dims(name)), []
    for other in dataset.data_vars:
        variable, dims = dataset.variables[other], set(catalogue.dims(other))
        meaning = text(variable.attrs, "standard_name") or str(other)
        rank = next((i for i, form in enumerate(_NEVER_ZERO) if form.fullmatch(meaning)), None)
        is_exact = scale_and_offset(variable.encoding) == (1, 0)
        if rank is not None and is_exact and set(grid.dims) <= dims and (rank < 2 or other == name):
            options.append(((dims != own, rank), other))
    return min(options, key=lambda option: option[0])[1] if options else None
