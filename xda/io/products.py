"""A gridded product as observations: it means what it would mean as a background."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import xarray as xr

from xda.errors import XdaError, listing, warn
from xda.grids.projected import Projected, Projection, is_mapping
from xda.io.names import usual_role
from xda.io.request import STANDARD, Request, is_sounding_of_surface, match
from xda.io.table import renamed
from xda.labelled import Variable
from xda.state.catalogue import Basis, Catalogue, role_of, stated, text
from xda.state.horizontal import coordinate_names, in_degrees
from xda.state.levels import FORMULA, Levels
from xda.state.space import Layout, StateSpace, recognise
from xda.state.times import find_times

_SAMPLED = ("point", "timeseries", "trajectory", "profile")  # CF's kinds of feature


def product_parts(dataset: xr.Dataset, request: Request) -> list[xr.Dataset]:
    """A Dataset for each grid and set of levels, with what the file implies as coordinates."""
    dataset = _at_middle_of_periods(dataset)
    if (space := _as_grid(dataset)) is None or not space.layouts:
        return [_with_mapped_points(dataset)]
    layouts = list(space.layouts.values())
    grids, levels = map(set, zip(*map(_place, layouts), strict=True))
    if len(grids) == 1 and len(levels - {()}) <= 1:
        layouts.sort(key=lambda each: not _physical(each))
        is_sheet = len(layouts[0].grid.dims) > 1
        apart = _competing(space, layouts[0]) - {*request.rename} if is_sheet else ()
        return [_with_mapped_points(_placed(space, layouts, apart))]
    request.met.update(map(str, dataset.variables))
    wanted, rivals = _asked_for(space, request)
    groups: dict[object, list[Layout]] = defaultdict(list)
    for layout in (space.layouts[name] for name in wanted or space.layouts):
        groups[_place(layout)].append(layout)
    if not wanted and (request.variables or request.expected.variables):
        return [dataset]  # to be refused, with all its names
    fields, parts = {*(wanted or space.layouts), *rivals}, []
    if not wanted:  # what has no position is not observed
        numbers = (name for name in dataset.data_vars if dataset[name].dtype.kind in "iuf")
        fields |= {name for name in numbers if name not in space.catalogue.basis}
    for group in groups.values():
        others = fields - {each.name for each in group} | _competing(space, group[0])
        parts.append(_placed(space, group, others))
    return parts


def _place(layout: Layout) -> tuple[object, tuple[Hashable, ...]]:
    return layout.grid, tuple(each.name for each in _physical(layout))


def _physical(layout: Layout) -> list[Levels]:
    return [each for each in layout.levels.values() if each.kind != "level"]


def _as_grid(dataset: xr.Dataset) -> StateSpace | None:
    feature = text(dataset.attrs, "featureType").lower()
    fields = [
        each for each in dataset.data_vars.values() if each.ndim > 1 or "GRIB_name" in each.attrs
    ]
    if feature.startswith(_SAMPLED) or not fields:
        return None
    try:
        with warnings.catch_warnings():  # what would spoil a background may do for a table
            warnings.simplefilter("ignore")
            return recognise(dataset, strict=False)
    except XdaError:
        return None


def _asked_for(space: StateSpace, request: Request) -> tuple[list[Hashable], list[Hashable]]:
    """The fields that fit the variables asked for best, and those that fit them less well."""
    wanted = request.expected.variables
    wanted = {name: wanted.get(name, "") for name in request.variables or wanted}
    present, fits = set(map(str, space.dataset.variables)), defaultdict(list)
    for name, layout in space.layouts.items():
        meaning = text(space.dataset.variables[name].attrs, "standard_name")
        found = match(renamed(request, present, str(name)) or str(name), meaning, wanted)
        if found and not (found[1] == STANDARD and _is_sounding(layout, request)):
            fits[found[0]].append((found[1], name))
    best, rivals = [], []
    for variable, own in fits.items():
        names = [name for strength, name in own if strength == min(each for each, _ in own)]
        if len(names) > 1:
            raise XdaError(
                f"The fields {listing(names)} could each be {variable!r}. Choose with "
                f"rename={{{names[0]!r}: {variable!r}}}."
            )
        best += names
        rivals += [name for _, name in own if name not in names]
    return best, rivals


def _is_sounding(layout: Layout, request: Request) -> bool:
    levels = (each.coordinate.values for each in _physical(layout))
    return any(is_sounding_of_surface(each, request.expected) for each in levels)


def _placed(space: StateSpace, group: list[Layout], others: Collection[Hashable]) -> xr.Dataset:
    """With these fields masked, the coordinates that the first implies, and not the `others`."""
    dataset, masked = space.dataset, {}
    for layout in group:
        field = dataset.variables[layout.name]
        for mask in layout.masks.values():
            values = field.where(mask).transpose(*field.dims).data
            masked[layout.name] = field = field.copy(data=values)
    masks = [name for name in space.catalogue.named("mask") if name in dataset.data_vars]
    kept = dataset.assign(masked).drop_vars([*others, *masks], errors="ignore")
    implied = dict(_implied(space, group[0]))
    if implied.keys() & {"pressure", "depth", "height"}:
        # The numbers of this model's levels would be taken for the background's.
        numbers = [each.name for each in group[0].levels.values() if each.kind == "level"]
        kept = kept.drop_vars(numbers, errors="ignore")
    return kept.assign_coords(
        {name: each for name, each in implied.items() if name not in kept.variables}
    )


def _competing(space: StateSpace, layout: Layout) -> set[Hashable]:
    """The coordinates that place other fields, and might be taken for this one's."""
    names = {
        name
        for name in coordinate_names(space.catalogue)
        if not set(space.catalogue.dims(name)) <= set(layout.dims)
    }
    for other in space.layouts.values():
        names |= {name for _, name in other.grid.axes}
        names |= {each.name for each in _physical(other) if layout.has_levels or not each.dim}
    own = (*(name for _, name in layout.grid.axes), *(each.name for each in layout.levels.values()))
    return names - set(own)


def _implied(space: StateSpace, layout: Layout) -> Iterator[tuple[Hashable, Variable]]:
    grid, catalogue = layout.grid, space.catalogue
    if space.times and space.times.name not in space.dataset.variables and space.times.has_dates:
        yield "time", catalogue.variables[space.times.name]
    if isinstance(geometry := grid.geometries[0], Projected):
        try:
            lat, lon = geometry.positions(np.arange(np.prod(geometry.shape)))
            yield "lat", xr.Variable(grid.dims, lat.reshape(geometry.shape))
            yield "lon", xr.Variable(grid.dims, lon.reshape(geometry.shape))
        except XdaError as error:
            warn(f"The observations keep their x and y, and get no latitude or longitude. {error}")
    elif grid.space.on_earth:
        for axis, name in grid.axes:
            is_plain = (
                usual_role(str(name))[0] == axis or catalogue.sureness(name) == Basis.ATTRIBUTES
            )
            if axis in ("lat", "lon") and not (is_plain and name in space.dataset.variables):
                own = in_degrees(catalogue, name)
                yield axis, xr.Variable(own.dims, own.values)
    for levels in _physical(layout):
        if levels.coordinate is not catalogue.variables.get(levels.name):
            source = catalogue.variables[str(levels.name).removesuffix(FORMULA)]
            meaning = text(source.attrs, "standard_name")
            is_sea = levels.kind == "height" and meaning.startswith("ocean")
            kind, values = levels.kind, levels.coordinate.values
            if is_sea:
                kind, values = "depth", np.maximum(-values, 0)
            yield kind, xr.Variable(levels.coordinate.dims, values, {"units": levels.units})


def _with_mapped_points(dataset: xr.Dataset) -> xr.Dataset:
    """With the latitude and longitude of an x and y that form no grid."""
    variables = dataset.variables
    mappings = [each.attrs for each in variables.values() if is_mapping(each.attrs)]
    if len(mappings) != 1:
        return dataset
    roles = {
        role.name: each for name, each in variables.items() if (role := role_of(name, each.attrs))
    }
    if "lat" in roles or not {"x", "y"} <= roles.keys():
        return dataset
    y, x = xr.broadcast(*(xr.DataArray(roles[axis].to_base_variable()) for axis in "yx"))
    try:
        lat, lon = Projection(mappings[0], text(x.attrs, "units")).to_earth(x.values, y.values)
    except XdaError:
        return dataset
    return dataset.assign_coords(lat=(x.dims, lat), lon=(x.dims, lon))


def _at_middle_of_periods(dataset: xr.Dataset) -> xr.Dataset:
    """A mean that is stamped at an end of its period would pass for the next or the last one."""
    if not any(stated(each, "bounds") for each in dataset.variables.values()):
        return dataset
    try:
        times = find_times(Catalogue(dataset))
    except XdaError:
        return dataset
    if times is None or times.periods is None or "reported_time" in dataset.variables:
        return dataset
    stamp = dataset.variables[times.name].to_base_variable()
    edges = dataset.variables[stated(stamp, "bounds")]
    fields = [name for name in dataset.data_vars if set(stamp.dims) <= set(dataset[name].dims)]
    offset = np.abs(times.elapsed - times.periods.mean(axis=1)) / (np.ptp(times.periods, 1) + 1e-9)
    if (
        offset.max() < 0.4
        or times.instants.issuperset(fields)
        or (edges.dtype.kind in "MO") != (stamp.dtype.kind in "MO")
    ):
        return dataset
    start, end = edges.transpose(*stamp.dims, ...).values.reshape(-1, 2).T
    clock = {key: stamp.attrs[key] for key in ("units", "calendar") if key in stamp.attrs}
    middle = stamp.copy(data=(start + (end - start) / 2).reshape(stamp.shape))
    return dataset.assign_coords(
        {times.name: middle, "reported_time": xr.Variable(stamp.dims, stamp.values, clock)}
    )
