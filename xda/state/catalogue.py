"""What each variable of a Dataset is for: by assignment, by CF attributes, or by its usual name."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from cf_xarray.criteria import coordinate_criteria

from xda import units
from xda.errors import XdaError, listing
from xda.labelled import Variable
from xda.state.model_output import implied_coordinates

ROLE = "xda_role"  # the attributes that `assign_roles` sets on a coordinate
PERIOD = "xda_period"
VERTICAL = ("pressure", "depth", "height", "level")

# A data variable may be called t, z or pressure. It is a coordinate only in these roles.
_DATA_ROLES = ("lat", "lon", "mask")


class Basis(IntEnum):
    """Why a coordinate has its role. A lower basis wins."""

    ASSIGNED = 0
    ATTRIBUTES = 1
    NAME = 2


class Role(NamedTuple):
    name: str
    basis: Basis


_STAGGER = r"(_\w+|cell|edge|vertex|c|\d*)"
_USUAL_NAMES = {
    "member": r"(ens(emble)?_?)?(members?|mem)(_id)?|reali[sz]ations?|number|ens|ensembles?"
    r"|perturbation_?number|particles?",
    "lat": rf"(nav_|geo|[xtuvc])?lat(itude)?s?{_STAGGER}|gphi[tuvf]",
    "lon": rf"(nav_|geo|[xtuvc])?lon(g|gitude)?s?{_STAGGER}|glam[tuvf]",
    "x": r"x(_?[cgtuv]|_?stag)?|rlon|easting",
    "y": r"y(_?[cgtuv]|_?stag)?|rlat|northing",
    "z": r"z",
    "time": r"(valid_|ocean_|x)?times?(_counter|_centered)?|date(time)?|t",
    "pressure": r"(air_)?pres(s|sure)?(_levels?)?|p_?lev(el)?s?|isobaric\w*",
    "depth": r"nav_lev|depths?[tuvw]?|st_ocean|z_[tw]",
    "height": r"heights?|alt(itude)?|height_?above_?(ground|sea)",
    "level": r"[nizkm]?_?lev(el)?s?\d*|n?lay(er)?s?|bottom_top(_stag)?|s_rho|s_w|sigma|sig(lay|lev)"
    r"|hybrid|model_level\w*|k|nz|nvertlevels(p1)?|soil_?(lay|lev)\w*|generalvertical\w*",
    "mask": r"(wetdry_)?mask_(rho|u|v|psi)|wet_([ce]|nodes|cells)|(hfac|mask)[cws]",
}
_PATTERNS = {role: re.compile(pattern, re.IGNORECASE) for role, pattern in _USUAL_NAMES.items()}
_STANDARD_NAMES = {
    **dict.fromkeys(coordinate_criteria["vertical"]["standard_name"], "height"),
    **dict.fromkeys(coordinate_criteria["X"]["standard_name"], "x"),
    **dict.fromkeys(coordinate_criteria["Y"]["standard_name"], "y"),
    **dict.fromkeys(coordinate_criteria["Z"]["standard_name"], "level"),
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
    "depth": "depth",
    "depth_below_geoid": "depth",
    "latitude": "lat",
    "longitude": "lon",
    "realization": "member",
    "time": "time",
    "forecast_reference_time": "time",
}


def text(attrs: Mapping[Any, Any], key: str) -> str:
    """An attribute that should be text, or nothing."""
    value = attrs.get(key)
    return value.strip() if isinstance(value, str) else ""


def standard_name(attrs: Mapping[Any, Any]) -> str:
    """Or nothing, also for the "unknown" that cfgrib writes where it has none."""
    name = text(attrs, "standard_name")
    return "" if name == "unknown" else name


def stated(variable: Variable, key: str) -> str:
    """An attribute that names variables, which xarray may have moved to the encoding."""
    return text(variable.attrs, key) or text(variable.encoding, key)


def role_of(name: object, attrs: Mapping[Any, Any]) -> Role | None:
    """The role that a variable would have as a coordinate."""
    if assigned := text(attrs, ROLE):
        return Role(assigned, Basis.ASSIGNED)
    usual = next((role for role, form in _PATTERNS.items() if form.fullmatch(str(name))), None)
    if described := _stated_role(attrs, usual):
        return Role(described, Basis.ATTRIBUTES)
    if usual in ("z", "level"):
        usual = _vertical_kind(attrs, usual)
    return Role(usual, Basis.NAME) if usual else None


def _stated_role(attrs: Mapping[Any, Any], usual: str | None) -> str | None:
    if role := _STANDARD_NAMES.get(text(attrs, "standard_name")):
        return _vertical_kind(attrs, usual) if role == "level" else role
    for role, key in (("lat", "latitude"), ("lon", "longitude")):
        if text(attrs, "units") in coordinate_criteria[key]["units"]:
            return role
    axis = (text(attrs, "axis") or text(attrs, "cartesian_axis")).upper()
    if axis in ("X", "Y"):
        is_length = units.factor(text(attrs, "units"), "km") is not None
        return usual if usual in ("lat", "lon") and not is_length else axis.lower()
    if axis == "Z" or text(attrs, "positive"):
        return _vertical_kind(attrs, usual)
    return {"T": "time", "E": "member"}.get(axis)


def _vertical_kind(attrs: Mapping[Any, Any], usual: str | None) -> str:
    unit, direction = text(attrs, "units"), text(attrs, "positive").lower()
    if units.factor(unit, "Pa") is not None:
        return "pressure"
    if usual in ("pressure", "depth", "height") or (usual == "z" and not direction):
        return usual
    if "formula_terms" not in attrs and (usual == "z" or units.factor(unit, "m") is not None):
        return "depth" if direction == "down" else "height"
    return "level"


class Catalogue:
    """Looks at names, attributes and dimensions only. Its variables include implied coordinates."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        self.variables: dict[Hashable, Variable] = dict(dataset.variables)
        assigned = {text(each.attrs, ROLE) for each in self.variables.values()}
        self.variables |= implied_coordinates(dataset, assigned)
        for dim, size in dataset.sizes.items():
            if dim not in self.variables:
                self.variables[dim] = xr.Variable([dim], np.arange(size), fastpath=True)
        self.bounds = {
            text(source, key)
            for variable in self.variables.values()
            for source in (variable.attrs, variable.encoding)
            for key in ("bounds", "climatology")
        }
        self.basis: dict[Hashable, Basis] = {}
        self._by_role: dict[str, list[Hashable]] = defaultdict(list)
        for name, variable in self.variables.items():
            self._enter(name, variable)
        self.member = self._find_member()

    def _enter(self, name: Hashable, variable: Variable) -> None:
        role = role_of(name, variable.attrs)
        if role is None or name in self.bounds:
            return
        is_data = name in self.dataset.data_vars and role.basis != Basis.ASSIGNED
        is_date = role.name == "time" and variable.ndim <= 1 and variable.dtype.kind in "MOS"
        if not is_data or role.name in _DATA_ROLES or is_date:
            self.basis[name] = role.basis
            self._by_role[role.name].append(name)

    def named(self, *roles: str) -> list[Hashable]:
        """The variables with one of these roles, the surest first."""
        return sorted((name for role in roles for name in self._by_role[role]), key=self.sureness)

    def sureness(self, name: Hashable) -> Basis:
        return self.basis.get(name, Basis.NAME)

    def dims(self, name: Hashable, without: Iterable[Hashable] = ()) -> tuple[Hashable, ...]:
        """A variable's dimensions apart from the member's, which joining files may have added."""
        dropped = {self.member, *without}
        return tuple(dim for dim in self.variables[name].dims if dim not in dropped)

    def static(self, name: Hashable) -> Variable:
        """A variable as the first member has it."""
        variable = self.variables[name]
        return variable.isel({self.member: 0}) if self.member in variable.dims else variable

    def _find_member(self) -> Hashable | None:
        names = [name for name in self.named("member") if self.variables[name].ndim == 1]
        best = [name for name in names if self.sureness(name) == self.sureness(names[0])]
        dims = list(dict.fromkeys(self.variables[name].dims[0] for name in best))
        longer = [dim for dim in dims if self.dataset.sizes[dim] > 1]
        if len(longer) > 1:
            raise XdaError(
                f"Each of {listing(longer)} could be the member dimension. Say which with "
                f"ds.xda.assign_roles(member={longer[0]!r})."
            )
        return next(iter(longer or dims), None)
