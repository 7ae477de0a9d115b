"""Vertical coordinates: one list of levels, or a profile for each column."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda import units
from xda.arrays import Floats
from xda.errors import XdaError
from xda.state.catalogue import VERTICAL, Basis, Catalogue, role_of, text

_TERM_NAMES = {
    "eta:": "sea_surface_height_above_geoid",
    "depth:": "sea_floor_depth_below_geoid",
    "zlev:": "altitude",
    "orog:": "surface_altitude",
    "ztop:": "altitude_at_top_of_atmosphere_model",
}


@dataclass(frozen=True, eq=False)
class Levels:
    kind: str  # pressure, depth, height, or level for a coordinate of no physical kind
    name: Hashable
    dim: Hashable | None  # None for a variable on a single level
    units: str
    load: Callable[[], xr.Variable]  # put off, since a formula may have to be evaluated
    by_column: bool
    bounds: tuple[float, float] | None = None  # of a single level

    @cached_property
    def coordinate(self) -> xr.Variable:
        return self.load()

    def scaled(self, values: Floats) -> Floats:
        return scaled(self.kind, values)

    def extent(self) -> tuple[float, float]:
        """The range of observed positions that a single level stands for."""
        level = float(self.coordinate.values.item())
        if self.bounds is not None:
            return self.bounds
        if self.kind == "level" or (self.kind == "height" and 0 <= level <= 10):
            return -np.inf, np.inf  # a screen-level field: the table's height is the station's
        margin = 0.01 * level if self.kind == "pressure" else max(0.1 * abs(level), 10.0)
        return level - margin, level + margin


def scaled(kind: str, values: Floats) -> Floats:
    """The coordinate in which H is linear. Depth is positive whichever sign a file gives it."""
    values = np.asarray(values, dtype=np.float64)
    if kind == "pressure":
        return np.log(np.where(values > 0, values, np.nan))
    return np.abs(values) if kind == "depth" else values


def find_levels(
    catalogue: Catalogue, name: Hashable, rows: tuple[Hashable, ...]
) -> dict[str, Levels]:
    """A variable's vertical coordinates by kind. `rows` are its dimensions with no role yet."""
    dims = set(catalogue.variables[name].dims)
    found: dict[str, Levels] = {}
    for candidate in catalogue.named(*VERTICAL, "z"):
        variable = catalogue.variables[candidate]
        along = [dim for dim in variable.dims if dim in rows]
        if len(along) == 1 and set(variable.dims) <= dims and variable.dtype.kind in "iuf":
            for levels in _described(catalogue, candidate, along[0], dims):
                found.setdefault(levels.kind, levels)
    longer = [dim for dim in rows if catalogue.dataset.sizes[dim] > 1]
    if not found and len(longer) == 1 and catalogue.variables[longer[0]].dtype.kind in "iuf":
        found = {each.kind: each for each in _described(catalogue, longer[0], longer[0], dims)}
    if not found and not longer:
        for candidate in catalogue.named("pressure", "depth", "height"):
            if catalogue.variables[candidate].ndim == 0 and _is_listed(catalogue, name, candidate):
                found = {each.kind: each for each in _described(catalogue, candidate, None, dims)}
    first = next(iter(found.values()), None)
    return {kind: each for kind, each in found.items() if first and each.dim == first.dim}


def _is_listed(catalogue: Catalogue, name: Hashable, coordinate: Hashable) -> bool:
    """Whether a scalar coordinate is this variable's, as far as its file says."""
    listed = text(catalogue.variables[name].encoding, "coordinates").split()
    elsewhere = (
        text(each.encoding, "coordinates").split() for each in catalogue.variables.values()
    )
    return coordinate in listed or not any(coordinate in each for each in elsewhere)


def _described(
    catalogue: Catalogue, name: Hashable, dim: Hashable | None, dims: set[Hashable]
) -> list[Levels]:
    variable = catalogue.variables[name]
    role, unit = role_of(name, variable.attrs), text(variable.attrs, "units")
    kind = "level" if role is None else "height" if role.name == "z" else role.name
    if kind not in VERTICAL or (role is None and units.factor(unit, "Pa")):
        kind = "pressure" if units.factor(unit, "Pa") else "level"
    single = variable.size == 1
    bounds = catalogue.variables.get(text(variable.attrs, "bounds")) if single else None
    extent = None if bounds is None else (float(bounds.min()), float(bounds.max()))
    dim = None if single else dim
    own = Levels(kind, name, dim, unit, lambda: variable, not single and variable.ndim > 1, extent)
    if single or catalogue.sureness(name) == Basis.ASSIGNED:
        return [own]
    return [*_from_formula(catalogue, name, dims), own]


def _from_formula(catalogue: Catalogue, name: Hashable, dims: set[Hashable]) -> list[Levels]:
    """Sigma, hybrid and ocean s levels, where the file holds the terms of their CF formula."""
    variable = catalogue.variables[name]
    words = text(variable.attrs, "formula_terms").replace(":", ": ").split()
    terms = dict(zip(words[::2], words[1::2], strict=False))
    held = [catalogue.dataset.variables.get(term) for term in terms.values()]
    if not held or not all(each is not None and set(each.dims) <= dims for each in held):
        return []
    reference = terms.get("ps:") or terms.get("p0:")
    unit = text(catalogue.variables[reference].attrs, "units") if reference else "m"

    def evaluate() -> xr.Variable:
        dataset = catalogue.dataset[list(dict.fromkeys([*terms.values(), name]))].copy()
        for term, standard_name in _TERM_NAMES.items():
            if term in terms:  # cf_xarray wants these, but only to name its result
                dataset.variables[terms[term]].attrs["standard_name"] = standard_name
        dataset.variables[name].attrs.pop("bounds", None)
        try:
            dataset.cf.decode_vertical_coords(outnames={name: "xda_vertical"})
        except (KeyError, NotImplementedError, ValueError) as error:
            raise XdaError(
                f"The formula of the levels {name!r} cannot be evaluated ({error}). Compute them "
                "and pass the array to ds.xda.assign_roles as pressure, depth or height."
            ) from error
        return dataset["xda_vertical"].variable

    by_column = any(each is not None and set(each.dims) - set(variable.dims) for each in held)
    kind = "pressure" if reference else "height"
    return [Levels(kind, name, variable.dims[0], unit, evaluate, by_column)]
