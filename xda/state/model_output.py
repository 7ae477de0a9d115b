"""Coordinates that a model's files imply without holding them, described as CF would.

Each model has one function, which gives nothing for other files.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.projected import Projection
from xda.labelled import Variable

type Implied = dict[Hashable, Variable]
IMPLIED_PRESSURE = "the model's"


def implied_coordinates(dataset: xr.Dataset, assigned: set[str]) -> Implied:
    """Those that do not compete with the roles that the user has `assigned`."""
    implied = _staggered_positions(dataset)
    if not assigned & {"x", "y", "lat", "lon"}:
        implied |= _ioapi_grid(dataset)
    if "time" not in assigned:
        implied |= _ioapi_times(dataset)
    if not assigned & {"pressure", "depth", "height"}:
        implied |= _wrf_pressure(dataset) | _roms_levels(dataset)
        implied |= _grib_levels(dataset) | _cdo_levels(dataset)
    return implied


def _with_formula(dataset: xr.Dataset, dim: str, standard_name: str, terms: str) -> Variable:
    levels = dataset[dim].variable
    formula = {"standard_name": standard_name, "formula_terms": terms, "axis": "Z"}
    return xr.Variable(dim, levels.values, levels.attrs | formula)


def midway(field: Variable, old: Hashable, new: Hashable, size: int) -> Variable:
    """Between its points along `old`; if `size` is one more, also half a step beyond each end."""
    if size > field.sizes[old]:
        ends = (
            2 * field[{old: [end]}] - field[{old: [inner]}] for end, inner in ((0, 1), (-1, -2))
        )
        field = xr.Variable.concat([next(ends), field, next(ends)], old)  # type: ignore[no-untyped-call]
    middle = (field[{old: slice(1, None)}] + field[{old: slice(-1)}]) / 2
    return xr.Variable([new if dim == old else dim for dim in middle.dims], middle.data)


# WRF


def _wrf_pressure(dataset: xr.Dataset) -> Implied:
    if "bottom_top" not in dataset.dims or not {"P", "PB"} <= dataset.variables.keys():
        return {}
    return {
        IMPLIED_PRESSURE: _with_formula(
            dataset, "bottom_top", "perturbed_pressure", "p: P base: PB"
        )
    }


# WRF, ROMS and CROCO: the positions of the centres, those of the edges, and the latter's dimensions

_STAGGERED = (
    ("XLAT XLONG", "XLAT_U XLONG_U", {"west_east": "west_east_stag"}),
    ("XLAT XLONG", "XLAT_V XLONG_V", {"south_north": "south_north_stag"}),
    ("lat_rho lon_rho", "lat_u lon_u", {"xi_rho": "xi_u", "eta_rho": "eta_u"}),
    ("lat_rho lon_rho", "lat_v lon_v", {"eta_rho": "eta_v", "xi_rho": "xi_v"}),
)


def _staggered_positions(dataset: xr.Dataset) -> Implied:
    """Output is often thinned to the positions of the centres, between which the flow lies."""
    implied: Implied = {}
    variables, sizes = dataset.variables, dataset.sizes
    for centres, edges, dims in _STAGGERED:
        (old, new), *across = ((own, other) for own, other in dims.items())
        held = [variables[name] for name in centres.split() if name in variables]
        if len(held) < 2 or edges.split()[0] in variables or held[0].sizes.get(old, 0) < 2:
            continue
        if sizes.get(new) != sizes[old] + (1 if new.endswith("stag") else -1):
            continue
        renamed = {own: other for own, other in across if sizes.get(other) == sizes.get(own)}
        lat, lon = (np.deg2rad(each.astype(float)) for each in held)
        parts: Any = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        x, y, z = (midway(each, old, new, sizes[new]) for each in parts)
        angles: Any = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
        for name, angle in zip(edges.split(), angles, strict=True):
            own_dims = [renamed.get(dim, dim) for dim in angle.dims]
            implied[name] = xr.Variable(own_dims, np.rad2deg(angle.values))
    return implied


# ROMS and CROCO


def _roms_levels(dataset: xr.Dataset) -> Implied:
    """Older files, and CROCO's, name the transform by a number and have no formula_terms."""
    variables, implied = dataset.variables, {}
    for dim, stretchings in (("s_rho", ("Cs_r", "Cs_rho")), ("s_w", ("Cs_w",))):
        C = next((name for name in stretchings if name in variables), None)
        if dim not in variables or not C or not {"h", "hc", "Vtransform"} <= variables.keys():
            continue
        levels, form = variables[dim], np.ravel(variables["Vtransform"].values)[0]
        has_formula = "formula_terms" in {**levels.attrs, **levels.encoding}
        if not has_formula and levels.dims == (dim,) and form in (1, 2):
            terms = f"s: {dim} C: {C} depth: h depth_c: hc" + " eta: zeta" * ("zeta" in variables)
            implied[dim] = _with_formula(dataset, dim, f"ocean_s_coordinate_g{form:.0f}", terms)
    return dict(implied.items())


# GRIB's model levels, as cfgrib and CDO give them


def _grib_levels(dataset: xr.Dataset) -> Implied:
    """The key `pv` lists a, then b, on the interfaces. Level n lies between n − 1 and n."""
    if "hybrid" not in dataset.dims or "hybrid" not in dataset.variables:
        return {}
    fields = (each for each in dataset.variables.values() if "hybrid" in each.dims)
    pv = next((each.attrs["GRIB_pv"] for each in fields if "GRIB_pv" in each.attrs), ())
    if np.size(pv) % 2:
        return {}
    interfaces = np.reshape(pv, (2, -1))
    return _numbered_hybrid(dataset, "hybrid", (interfaces[:, :-1] + interfaces[:, 1:]) / 2)


def _cdo_levels(dataset: xr.Dataset) -> Implied:
    """`hyam` and `hybm` list all of the model's levels, on a dimension of their own."""
    variables = dataset.variables
    terms = [variables[name] for name in ("hyam", "hybm") if name in variables]
    if [each.dims for each in terms] != [("nhym",)] * 2:
        return {}
    dims = [
        str(dim)
        for dim in dataset.sizes
        if dataset[dim].attrs.get("standard_name") == "hybrid_sigma_pressure"
    ]
    dims.sort(key=lambda dim: -dataset.sizes[dim])
    return _numbered_hybrid(dataset, dims[0], np.array(terms)) if dims else {}


def _numbered_hybrid(dataset: xr.Dataset, dim: str, coefficients: Any) -> Implied:
    """For levels that count from 1 among `coefficients`: a in Pa, and b, as (2, levels)."""
    surface = next((name for name in ("sp", "aps", "lnsp") if name in dataset.variables), None)
    level = dataset.variables[dim].values.astype(int)
    if not surface or level.min() < 1 or level.max() > coefficients.shape[1]:
        return {}
    ap, b = coefficients[:, level - 1]
    name, term = "atmosphere_hybrid_sigma_pressure_coordinate", "ps"
    if surface == "lnsp":
        name, term = "hybrid_log_pressure", "lnps"
    terms = f"ap: xda_ap b: xda_b {term}: {surface}"
    return {
        IMPLIED_PRESSURE: _with_formula(dataset, dim, name, terms),
        "xda_ap": xr.Variable(dim, ap, {"units": "Pa"}),
        "xda_b": xr.Variable(dim, b),
    }


# The Models-3 I/O API, which CMAQ, SMOKE and CAMx write

_IOAPI_GRID = "GDTYP P_ALP P_BET P_GAM XCENT YCENT XORIG YORIG XCELL YCELL NCOLS NROWS"
_IOAPI_RADIUS = 6_370_000.0


def _ioapi_grid(dataset: xr.Dataset) -> Implied:
    """XORIG and YORIG are the outer corner of the first cell, so the grid must be whole."""
    if not all(key in dataset.attrs for key in _IOAPI_GRID.split()):
        return {}
    grid = {key: float(dataset.attrs[key]) for key in _IOAPI_GRID.split()}
    if (dataset.sizes.get("COL"), dataset.sizes.get("ROW")) != (grid["NCOLS"], grid["NROWS"]):
        return {}
    x = grid["XORIG"] + (np.arange(grid["NCOLS"]) + 0.5) * grid["XCELL"]
    y = grid["YORIG"] + (np.arange(grid["NROWS"]) + 0.5) * grid["YCELL"]
    if grid["GDTYP"] == 1:
        return _unless_held(dataset, lon=xr.Variable("COL", x), lat=xr.Variable("ROW", y))
    if (mapping := _ioapi_mapping(grid)) is None:
        return {}
    return _unless_held(
        dataset,
        x=xr.Variable("COL", x, {"units": "m"}),
        y=xr.Variable("ROW", y, {"units": "m"}),
        crs=xr.Variable((), 0, mapping),
    )


def _ioapi_mapping(grid: dict[str, float]) -> dict[str, Any] | None:
    alpha, beta = grid["P_ALP"], grid["P_BET"]
    if grid["GDTYP"] == 5:  # UTM, where the centre is an offset in metres
        return {
            "grid_mapping_name": "transverse_mercator",
            "longitude_of_central_meridian": 6 * abs(alpha) - 183,
            "latitude_of_projection_origin": 0.0,
            "scale_factor_at_central_meridian": 0.9996,
            "false_easting": 500e3 - grid["XCENT"],
            "false_northing": 10_000e3 * (alpha < 0) - grid["YCENT"],
        }
    kinds: dict[float, tuple[str, Any, float]] = {
        2: ("lambert_conformal_conic", (alpha, beta), grid["YCENT"]),
        6: ("polar_stereographic", beta, 90 * np.sign(alpha)),
        7: ("mercator", alpha, 0.0),
        9: ("albers_conical_equal_area", (alpha, beta), grid["YCENT"]),
    }
    if grid["GDTYP"] not in kinds:
        return None
    keys = "grid_mapping_name", "standard_parallel", "latitude_of_projection_origin"
    mapping = dict(zip(keys, kinds[grid["GDTYP"]], strict=True))
    mapping |= {"longitude_of_central_meridian": grid["P_GAM"], "earth_radius": _IOAPI_RADIUS}
    x, y = Projection(mapping, "m").from_earth(np.array(grid["YCENT"]), np.array(grid["XCENT"]))
    return mapping | {"false_easting": -float(x), "false_northing": -float(y)}


def _ioapi_times(dataset: xr.Dataset) -> Implied:
    """TFLAG holds YYYYDDD and HHMMSS for each variable; zeros if the file has no time."""
    flags = dataset.variables.get("TFLAG")
    if flags is None or flags.sizes.get("DATE-TIME") != 2:
        return {}
    flags = flags.isel({dim: 0 for dim in flags.dims if dim not in ("TSTEP", "DATE-TIME")})
    date, clock = flags.transpose("DATE-TIME", ...).values.reshape(2, -1).astype(np.int64)
    days = pd.to_datetime(date.astype(str), format="%Y%j", errors="coerce").values
    seconds = clock // 10_000 * 3600 + clock // 100 % 100 * 60 + clock % 100
    if np.isnat(days).any():
        return {}
    times = xr.Variable("TSTEP", days + seconds.astype("m8[s]"))
    return _unless_held(dataset, time=times if "TSTEP" in flags.dims else times[0])


def _unless_held(dataset: xr.Dataset, **variables: Variable) -> Implied:
    return {} if variables.keys() & dataset.variables.keys() else dict(variables.items())
