"""Parametric vertical coordinates: the formulas of the CF conventions, appendix D.

cf_xarray evaluates two of them otherwise, and neither converts units nor allows omitted terms.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda import units
from xda.errors import XdaError
from xda.labelled import Variable
from xda.state.catalogue import Catalogue, stated, text

type Terms = Mapping[str, Any]  # variables by keyword; an omitted one is zero
type Limits = tuple[Variable | None, Variable | None]  # of each column: its least and its greatest


def _hybrid_pressure(t: Terms) -> Any:
    return t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"]


def _sleve(t: Terms) -> Any:
    return t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"]


def _ocean_s(t: Terms) -> Any:
    s, b = t["s"], t["b"]
    a = t["a"] + 1e-12  # without stretching, C tends to s
    C = (1 - b) * np.sinh(a * s) / np.sinh(a)
    C = C + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * C


def _ocean_s_g1(t: Terms) -> Any:
    S = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return S + t["eta"] * (1 + S / t["depth"])


def _ocean_s_g2(t: Terms) -> Any:
    S = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * S


def _ocean_sigma_z(t: Terms) -> Any:
    """Since CF 1.9 each level has either sigma or zlev. Before, the first nsigma had sigma."""
    sigma, zlev = t["sigma"], t["zlev"]
    if np.isnan(sigma).any() or np.isnan(zlev).any():
        follows = ~np.isnan(sigma) if np.isnan(sigma).any() else np.isnan(zlev)
    else:
        follows = t["k"] <= t["nsigma"]
    upper = t["eta"] + sigma * (np.minimum(t["depth_c"], t["depth"]) + t["eta"])
    return xr.where(follows, upper, -abs(zlev))


def _ocean_double_sigma(t: Terms) -> Any:
    """CF calls this a height, but it runs from zero to the sea floor's depth."""
    sigma, z1, z2 = t["sigma"], t["z1"], t["z2"]
    slope = 2 * t["a"] / (z1 - z2 + 1e-12)
    f = abs((z1 + z2) / 2 + (z1 - z2) / 2 * np.tanh(slope * (t["depth"] - t["href"])))
    upper = sigma <= 1 if (sigma > 1).any() else t["k"] <= t["k_c"]  # selection changes k
    return xr.where(upper, sigma * f, f + (sigma - 1) * (t["depth"] - f))


class _End(NamedTuple):
    """Where columns end: the ground, the sea's surface or its floor."""

    term: str
    value: float  # of that term, there
    position: Callable[[Terms], Any]


class _Definition(NamedTuple):
    kind: str
    dimensional: str  # the terms that have the units of the result
    evaluate: Callable[[Terms], Any]
    least: _End | None = None
    greatest: _End | None = None


def _sea(term: str) -> tuple[_End, _End]:
    # At low tide, a depth that was measured from the surface may lie above it.
    return _End(term, -1, lambda t: -t["depth"]), _End(term, 0, lambda t: np.maximum(t["eta"], 0))


_SEA = "eta depth depth_c zlev"
_DEFINITIONS = {
    "atmosphere_ln_pressure_coordinate": _Definition(
        "pressure", "p0", lambda t: t["p0"] * np.exp(-t["lev"])
    ),
    "atmosphere_sigma_coordinate": _Definition(
        "pressure",
        "ps ptop",
        lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]),
        greatest=_End("sigma", 1, lambda t: t["ps"]),
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": _Definition(
        "pressure", "ps p0 ap", _hybrid_pressure, greatest=_End("b", 1, lambda t: t["ps"])
    ),
    "atmosphere_hybrid_height_coordinate": _Definition(
        "height", "a orog", lambda t: t["a"] + t["b"] * t["orog"], _End("b", 1, lambda t: t["orog"])
    ),
    "atmosphere_sleve_coordinate": _Definition(
        "height", "ztop zsurf1 zsurf2", _sleve, _End("a", 0, lambda t: t["zsurf1"] + t["zsurf2"])
    ),
    "ocean_sigma_coordinate": _Definition(
        "height", _SEA, lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]), *_sea("sigma")
    ),
    "ocean_s_coordinate": _Definition("height", _SEA, _ocean_s, *_sea("s")),
    "ocean_s_coordinate_g1": _Definition("height", _SEA, _ocean_s_g1, *_sea("s")),
    "ocean_s_coordinate_g2": _Definition("height", _SEA, _ocean_s_g2, *_sea("s")),
    "ocean_sigma_z_coordinate": _Definition("height", _SEA, _ocean_sigma_z, None, _sea("sigma")[1]),
    "ocean_double_sigma_coordinate": _Definition("depth", "depth z1 z2 href", _ocean_double_sigma),
    # These two are no part of CF. `model_output` gives them to files that imply them.
    "perturbed_pressure": _Definition("pressure", "p base", lambda t: t["p"] + t["base"]),
    "hybrid_log_pressure": _Definition(
        "pressure",
        "ap",
        lambda t: t["ap"] + t["b"] * np.exp(t["lnps"]),
        greatest=_End("b", 1, lambda t: np.exp(t["lnps"])),
    ),
}
_DEFINITIONS["ocean_sigma/general_coordinate"] = _DEFINITIONS["ocean_sigma_coordinate"]  # FVCOM's


@dataclass(frozen=True)
class Formula:
    name: Hashable  # of the coordinate
    dim: Hashable
    definition: _Definition
    terms: Mapping[str, Variable]
    bounds: Mapping[str, Variable] | None  # the terms at the edges of the layers

    @property
    def kind(self) -> str:
        return self.definition.kind

    @property
    def dims(self) -> set[Hashable]:
        return {self.dim, *(dim for each in self.terms.values() for dim in each.dims)}

    @property
    def units(self) -> str:
        if self.kind != "pressure":
            return "m"
        held = (self.terms[key] for key in self.definition.dimensional.split() if key in self.terms)
        return next(filter(None, (text(each.attrs, "units") for each in held)), "")

    def evaluate(self) -> Variable:
        return self._evaluated(self.terms)

    def limits(self) -> Limits:
        """By the layers' bounds; or else the ground or the like, if the levels go that far."""
        ends = self.definition.least, self.definition.greatest
        terms = self._converted(self.terms)
        least, greatest = (
            xr.Variable((), 0.0) + end.position(terms) if end and self._reaches(end) else None
            for end in ends
        )
        if self.bounds is None:
            return least, greatest
        edges = self._evaluated(self.bounds)
        across = [dim for dim in edges.dims if dim == self.dim or dim not in self.dims]
        least = edges.min(across) if least is None else least
        return least, edges.max(across) if greatest is None else greatest

    def _reaches(self, end: _End) -> bool:
        """Whether the last level is no further from it than from the level before."""
        if (term := self.terms.get(end.term)) is None or self.dim not in term.dims:
            return False
        values = term.mean([dim for dim in term.dims if dim != self.dim]).values
        gaps = np.sort(np.abs(values - end.value))
        return bool(len(gaps) > 1 and 2 * gaps[0] <= 1.001 * gaps[1])

    def _evaluated(self, terms: Mapping[str, Variable]) -> Variable:
        with np.errstate(all="ignore"):
            result: Variable = self.definition.evaluate(self._converted(terms))
        if self.dim not in result.dims:
            raise XdaError(
                f"The formula_terms of {self.name!r} give the same {self.kind} on every level. "
                f"Correct them, or name the levels with ds.xda.assign_roles({self.kind}=...)."
            )
        return result

    def _converted(self, terms: Mapping[str, Variable]) -> Terms:
        converted: dict[str, Any] = defaultdict(lambda: xr.Variable((), np.float32(0)), terms)
        for key in terms.keys() & self.definition.dimensional.split():
            unit = text(terms[key].attrs, "units")
            scale = units.factor(unit, self.units) if unit not in ("", "1", self.units) else 1.0
            if scale is None:
                raise XdaError(
                    f"The term {key!r} of the levels {self.name!r} is in {unit!r}, which cannot be "
                    f"converted to {self.units!r}. Correct its values or its units attribute."
                )
            converted[key] = terms[key] * scale if scale != 1 else terms[key]
        count = max((each.sizes.get(self.dim, 1) for each in terms.values()), default=1)
        converted["k"] = xr.Variable([self.dim], np.arange(1, count + 1))
        return converted


def find_formula(catalogue: Catalogue, name: Hashable, dim: Hashable) -> Formula | None:
    """Of a coordinate whose levels lie along `dim`, if the Dataset holds its terms."""
    variable = catalogue.variables[name]
    definition = _DEFINITIONS.get(text(variable.attrs, "standard_name"))
    if definition is None or not (terms := _terms(catalogue, name, dim)):
        return None
    if "a" in terms and "p0" not in terms and units.factor(text(terms["a"].attrs, "units"), "Pa"):
        terms["ap"] = terms.pop("a")
    edges = stated(variable, "bounds")
    bounds = _terms(catalogue, edges, dim) if edges in catalogue.variables else {}
    for key in bounds.keys() & terms.keys():  # bounds have the units of what they bound
        bounds[key].attrs = terms[key].attrs | bounds[key].attrs
    return Formula(name, dim, definition, terms, bounds if bounds.keys() == terms.keys() else None)


def lacking_terms(catalogue: Catalogue, name: Hashable) -> list[str]:
    return [
        each for each in _term_names(catalogue, name).values() if each not in catalogue.variables
    ]


def _term_names(catalogue: Catalogue, name: Hashable) -> dict[str, str]:
    pairs = re.findall(r"(\w+)\s*:\s*([^\s,]+)", stated(catalogue.variables[name], "formula_terms"))
    return {keyword.lower(): holder for keyword, holder in pairs}


def _terms(catalogue: Catalogue, name: Hashable, dim: Hashable) -> dict[str, Variable]:
    if lacking_terms(catalogue, name):
        return {}
    terms, size = {}, catalogue.dataset.sizes[dim]
    for keyword, holder in _term_names(catalogue, name).items():
        term = catalogue.variables[holder].to_base_variable()
        if keyword in ("a", "ap", "b") and term.shape == (size,) and term.dims != (dim,):
            term = xr.Variable([dim], term.data, term.attrs)  # CDO gives them their own dimension
        if keyword == "sigma" and dim not in term.dims:  # FVCOM's interfaces name its layers
            term = catalogue.variables[name].to_base_variable()
        terms[keyword] = term
    return terms
