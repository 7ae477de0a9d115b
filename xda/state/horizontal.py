"""Deciding which coordinates give each variable its horizontal position."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from xda.errors import XdaError, listing, warn
from xda.grids.grid import Axes, Grid, cartesian_grid, earth_grid, projected_grid
from xda.state.catalogue import Catalogue
from xda.state.names import Basis, text

Pair = tuple[Hashable, Hashable]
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
    return (
        _on_earth(catalogue, names, spread, time)
        or _projected(catalogue, names)
        or _cartesian(catalogue, names)
        or _on_earth(catalogue, names, pairs, time)  # a single column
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
            grids.update(dict.fromkeys(users, earth_grid(catalogue, *pair, time)))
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
    mappings = [_mapping(catalogue, name) for name in names]
    crs = next((each for each in mappings if each), None)
    axes = {name: own_axes(catalogue, name)[:2] for name in names} if crs else {}
    grids = {
        pair: projected_grid(catalogue, pair[0][1], pair[1][1], crs)
        for pair in set(axes.values())
        if crs and len(pair) == 2
    }
    return {name: grids[pair] for name, pair in axes.items() if pair in grids}


def _mapping(catalogue: Catalogue, name: Hashable) -> Mapping[Any, Any] | None:
    variable = catalogue.variables[name]
    stated = text(variable.attrs, "grid_mapping") or text(variable.encoding, "grid_mapping")
    holder = catalogue.variables.get(stated.partition(":")[0].strip())
    if holder is None:  # arithmetic drops the attribute, but not the variable it names
        held = [each for each in catalogue.variables.values() if "grid_mapping_name" in each.attrs]
        holder = held[0] if len(held) == 1 else None
    return None if holder is None else dict(holder.attrs)


def _cartesian(catalogue: Catalogue, names: list[Hashable]) -> dict[Hashable, Grid]:
    axes = {name: own_axes(catalogue, name) for name in names}
    widest = max(axes.values(), key=len, default=())
    placed = {each for each in axes.values() if each and len(each) >= min(len(widest), 2)}
    grids = {each: cartesian_grid(catalogue, each, widest) for each in placed}
    return {name: grids[each] for name, each in axes.items() if each in grids}
