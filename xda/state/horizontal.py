"""Which coordinates give each variable its horizontal position, and the grid that they form."""

import copy
import itertools
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda import units
from xda.errors import XdaError, listing, warn
from xda.grids.curvilinear import Curvilinear
from xda.grids.grid import Axes, Geometry, Grid
from xda.grids.mesh import Mesh
from xda.grids.projected import Projected, Projection, is_mapping
from xda.grids.rectilinear import Box, LatLon
from xda.grids.space import Space
from xda.labelled import Variable
from xda.state.catalogue import PERIOD, Basis, Catalogue, stated, text

type Pair = tuple[Hashable, Hashable]
_DIRECTION = re.compile(r"lat(itude)?|lon(gitude|g)?|phi|lam", re.IGNORECASE)


def find_grids(
    catalogue: Catalogue, names: list[Hashable], time: Hashable | None
) -> dict[Hashable, Grid]:
    """The grid of each variable that has one. Variables on the same positions share an object."""
    named_flat = any(catalogue.sureness(name) == Basis.ASSIGNED for name in catalogue.named("x"))
    pairs = _pairs(catalogue)
    if named_flat:
        pairs = [pair for pair in pairs if catalogue.sureness(pair[0]) == Basis.ASSIGNED]
    spread = [pair for pair in pairs if any(catalogue.dims(name, [time]) for name in pair)]
    placed = _on_earth(catalogue, names, spread, time)
    return (
        placed | _projected(catalogue, [name for name in names if name not in placed])
        or _cartesian(catalogue, names)
        or _on_earth(catalogue, names, pairs, time)  # a single column
    )


def horizontal_dims(catalogue: Catalogue, time: Hashable | None) -> list[set[Hashable]]:
    """The dimensions of each grid that the coordinates could form."""
    plane = itertools.product(catalogue.named("y"), catalogue.named("x"))
    pairs = (*_pairs(catalogue), *plane)
    return [{dim for name in pair for dim in catalogue.dims(name, [time])} for pair in pairs]


def grid_along(catalogue: Catalogue, dims: set[Hashable], time: Hashable | None) -> Grid:
    """The grid that a variable with these dimensions would have."""
    sizes, own = {dim: catalogue.dataset.sizes[dim] for dim in dims}, copy.copy(catalogue)
    own.variables = {**own.variables, "levels": xr.Variable((), 0).set_dims(sizes)}
    if grid := find_grids(own, ["levels"], time).get("levels"):
        return grid
    raise XdaError(
        f"The levels lie along {listing(dims)}, which have no positions. Name those with "
        "ds.xda.assign_roles(lat=[...], lon=[...])."
    )


def coordinate_names(catalogue: Catalogue) -> set[Hashable]:
    """Latitudes and longitudes, which some files store as data."""
    return {name for pair in _pairs(catalogue) for name in pair}


def _pairs(catalogue: Catalogue) -> list[Pair]:
    """Each latitude with its longitude: the one named like it, or else any that is left."""
    lats, lons = (
        [name for name in catalogue.named(role) if catalogue.variables[name].dtype.kind in "iuf"]
        for role in ("lat", "lon")
    )

    def stem(name: Hashable) -> tuple[bool, str]:
        return catalogue.sureness(name) == Basis.ASSIGNED, _DIRECTION.sub("", str(name)).lower()

    pairs = [(lat, lon) for lat in lats for lon in lons if stem(lat) == stem(lon)]
    paired = {name for pair in pairs for name in pair}
    single = [(lat, lon) for lat in lats for lon in lons if not paired & {lat, lon}]
    # Models stagger one direction at a time, so a 1-D latitude may go with several longitudes.
    crossed = [
        (lat, lon)
        for lat in lats
        for lon in lons
        if (lat,) == catalogue.variables[lat].dims and (lon,) == catalogue.variables[lon].dims
    ]
    return list(dict.fromkeys(pairs + single + crossed))


def _on_earth(
    catalogue: Catalogue, names: list[Hashable], pairs: list[Pair], time: Hashable | None
) -> dict[Hashable, Grid]:
    chosen = {name: _choose(catalogue, name, pairs, time) for name in names}
    grids = {}
    for pair in dict.fromkeys(pair for pair in chosen.values() if pair):
        users = [name for name in names if chosen[name] == pair]
        if _is_blank(catalogue, pair):
            warn(
                f"{listing(pair)} hold one position for all points, so {listing(users)} cannot be "
                "placed and will not be updated. Fill in these coordinates."
            )
        else:
            grids.update(dict.fromkeys(users, _earth_grid(catalogue, *pair, time)))
    return grids


def _is_blank(catalogue: Catalogue, pair: Pair) -> bool:
    variables = [catalogue.static(name) for name in pair]
    if variables[0].dims != variables[1].dims or variables[0].size == 1:
        return False
    return not any(each.max() > each.min() for each in variables)


def _choose(
    catalogue: Catalogue, name: Hashable, pairs: list[Pair], time: Hashable | None
) -> Pair | None:
    dims = set(catalogue.variables[name].dims)
    fitting = [
        pair for pair in pairs if all(set(catalogue.dims(each, [time])) <= dims for each in pair)
    ]

    def preference(pair: Pair) -> tuple[bool, bool, int, bool, bool]:
        """False sorts first."""
        basis, lat = catalogue.sureness(pair[0]), catalogue.variables[pair[0]]
        # An assigned pair that no variable lists corrects the file; otherwise the lists hold.
        corrects = basis == Basis.ASSIGNED and not any(
            _lists(catalogue, other, pair) for other in catalogue.dataset.data_vars
        )
        # Beside true 2-D positions, as in MOM, 1-D ones are only nominal.
        is_true = len(catalogue.dims(pair[0], [time])) > 1 and catalogue.member not in lat.dims
        is_data = pair[0] in catalogue.dataset.data_vars
        return not corrects, not _lists(catalogue, name, pair), basis, not is_true, is_data

    if len(fitting) > 1:
        first = min(map(preference, fitting))
        fitting = [pair for pair in fitting if preference(pair) == first]
    if len(fitting) > 1 and not all(_same(catalogue, fitting[0], pair) for pair in fitting):
        raise XdaError(
            f"{name!r} could lie on any of {listing(lat for lat, _ in fitting)}. Say which with "
            f"ds.xda.assign_roles(lat={fitting[0][0]!r}, lon={fitting[0][1]!r})."
        )
    return next(iter(fitting), None)


def _lists(catalogue: Catalogue, name: Hashable, pair: Pair) -> bool:
    variable = catalogue.variables[name]
    listed = text(variable.encoding, "coordinates") or text(variable.attrs, "coordinates")
    return set(pair) <= set(listed.split())


def _same(catalogue: Catalogue, first: Pair, second: Pair) -> bool:
    pairs = zip(first, second, strict=True)
    return all(catalogue.variables[a].broadcast_equals(catalogue.variables[b]) for a, b in pairs)


def own_axes(catalogue: Catalogue, name: Hashable) -> Axes:
    """The variable's x, y and z, as far as it has them in that order."""
    dims, axes = set(catalogue.variables[name].dims), []
    for axis in "xyz":
        for candidate in catalogue.named(axis):
            along = catalogue.dims(candidate)
            numeric = catalogue.variables[candidate].dtype.kind in "iuf"
            if len(along) == 1 and along[0] in dims and numeric:
                axes.append((axis, candidate))
                break
        else:
            break
    return tuple(axes)


def _projected(catalogue: Catalogue, names: list[Hashable]) -> dict[Hashable, Grid]:
    keys = {name: (own_axes(catalogue, name)[:2], _mapping(catalogue, name)) for name in names}
    # Arithmetic drops the attribute, but not the variable that it names.
    held = [name for name, each in catalogue.variables.items() if is_mapping(each.attrs)]
    for name, (axes, mapping) in keys.items():
        beside = [each for own, each in keys.values() if own == axes and each]
        named = [each for _, each in keys.values() if each]
        options = (
            set(each) for each in ([mapping] if mapping else [], beside, named, held) if each
        )
        found = next(options, set())
        if len(found) > 1 and len(axes) == 2:
            raise XdaError(
                f"{name!r} could lie on any of the grid mappings {listing(held)}. "
                "Name one in its attribute grid_mapping."
            )
        keys[name] = axes, next(iter(found), None)
    grids = {
        (axes, mapping): _projected_grid(catalogue, axes[0][1], axes[1][1], mapping)
        for axes, mapping in dict.fromkeys(keys.values())
        if mapping and len(axes) == 2
    }
    return {name: grids[key] for name, key in keys.items() if key in grids}


def _mapping(catalogue: Catalogue, name: Hashable) -> Hashable | None:
    """The variable that it names: plainly, or for its own x as in "osgb: x y wgs84: lat lon"."""
    words = stated(catalogue.variables[name], "grid_mapping")
    axes = {str(each) for _, each in own_axes(catalogue, name)}
    parts = re.split(r"([^\s:]+):", words[:1000])
    entries = zip(parts[1::2], parts[2::2], strict=True)
    holders = [holder for holder, own in entries if axes & set(own.split())]
    holder = next(iter(holders), words.partition(":")[0].strip())
    return holder if holder in catalogue.variables else None


def _cartesian(catalogue: Catalogue, names: list[Hashable]) -> dict[Hashable, Grid]:
    axes = {name: own_axes(catalogue, name) for name in names}
    widest = max(axes.values(), key=len, default=())
    placed = {each for each in axes.values() if each and len(each) >= min(len(widest), 2)}
    grids = {each: _cartesian_grid(catalogue, each, widest) for each in placed}
    return {name: grids[each] for name, each in axes.items() if each in grids}


def _earth_grid(catalogue: Catalogue, lat: Hashable, lon: Hashable, time: Hashable | None) -> Grid:
    axes = (("lat", lat), ("lon", lon))
    north, east = in_degrees(catalogue, lat), in_degrees(catalogue, lon)
    dims = tuple(dict.fromkeys(catalogue.dims(lat, [time]) + catalogue.dims(lon, [time])))
    geometries = tuple(_earth_geometry(*pair, dims) for pair in _by_time(north, east, time))
    kinds = {LatLon: "latitude-longitude", Curvilinear: "curvilinear", Mesh: "unstructured"}
    return Grid(kinds[type(geometries[0])], axes, dims, geometries, Space())


def _by_time(
    lat: Variable, lon: Variable, time: Hashable | None
) -> list[tuple[Variable, Variable]]:
    if time not in (*lat.dims, *lon.dims):
        return [(lat, lon)]
    lat, lon = lat.compute(), lon.compute()
    steps = range(max(lat.sizes.get(time, 1), lon.sizes.get(time, 1)))
    pairs = [(lat.isel({time: step}, "ignore"), lon.isel({time: step}, "ignore")) for step in steps]
    still = all(a.equals(pairs[0][0]) and b.equals(pairs[0][1]) for a, b in pairs[1:])
    return pairs[:1] if still else pairs


def _earth_geometry(lat: Variable, lon: Variable, dims: tuple[Hashable, ...]) -> Geometry:
    if lat.ndim == lon.ndim == 1 and lat.dims != lon.dims:
        return LatLon(lat.values, lon.values)
    sizes = {dim: {**lat.sizes, **lon.sizes}[dim] for dim in dims}
    north, east = lat.set_dims(sizes).values, lon.set_dims(sizes).values
    if len(dims) == 2 and min(north.shape) > 1:
        return Curvilinear(north, east)
    return Mesh(north.ravel(), east.ravel())  # also the faces of a cubed sphere


def in_degrees(catalogue: Catalogue, name: Hashable) -> Variable:
    variable = catalogue.static(name).to_base_variable()
    unit = text(variable.attrs, "units").lower()
    from_mpas = not unit and str(name).endswith(("Cell", "Edge", "Vertex"))
    if unit.startswith("rad") or (from_mpas and abs(variable).max() <= 2.001 * np.pi):
        return variable.copy(data=np.rad2deg(variable.values.astype(np.float64)))
    return variable


def _projected_grid(catalogue: Catalogue, x: Hashable, y: Hashable, mapping: Hashable) -> Grid:
    east, north, crs = catalogue.static(x), catalogue.static(y), catalogue.variables[mapping].attrs
    unit = text(east.attrs, "units")
    scale = units.factor(text(north.attrs, "units"), unit) or 1
    if east.dims == north.dims:  # a list of points
        mesh = Mesh(*Projection(crs, unit).to_earth(east.values, north.values * scale))
        return Grid("unstructured", (("x", x), ("y", y)), east.dims, (mesh,), Space())
    geometry = Projected(north.values * scale, east.values, crs, unit)
    kind = text(crs, "grid_mapping_name").replace("_", " ") or "projected"
    return Grid(kind, (("x", x), ("y", y)), (*north.dims, *east.dims), (geometry,), Space())


def _cartesian_grid(catalogue: Catalogue, axes: Axes, widest: Axes) -> Grid:
    """`widest` are the axes of the space, which this grid may have only the first of."""
    space = _cartesian_space(catalogue, widest)
    variables = [catalogue.static(name) for _, name in axes]
    values = [each.values for each in variables]
    dims = tuple(dict.fromkeys(each.dims[0] for each in variables))[::-1]
    if len(dims) == len(axes):
        lacking = [catalogue.static(name).values for _, name in widest[len(axes) :]]
        floor = [float(each[np.abs(each).argmin()]) for each in lacking]
        periods = [catalogue.variables[name].attrs.get(PERIOD) for _, name in widest[: len(axes)]]
        return Grid("Cartesian", axes, dims, (Box(values, periods, floor),), space)
    if len(axes) != 2 or any(space.period):
        raise XdaError(
            "A list of points needs exactly x and y, not periodic. Name a vertical coordinate "
            "with ds.xda.assign_roles(height=...)."
        )
    return Grid("unstructured", axes, dims, (Mesh(values[0], values[1], on_earth=False),), space)


def _cartesian_space(catalogue: Catalogue, axes: Axes) -> Space:
    attrs = [catalogue.variables[name].attrs for _, name in axes]
    given = [units.factor(text(each, "units"), "km") for each in attrs]
    shared = next((scale for scale in given if scale), None)
    scales = [scale or shared or 1.0 for scale in given]
    period = [float(each.get(PERIOD, 0)) * scale for each, scale in zip(attrs, scales, strict=True)]
    x, y, z = [*period, 0.0, 0.0][:3]
    return Space(tuple(axis for axis, _ in axes), tuple(scales) if shared else None, (x, y, z))
