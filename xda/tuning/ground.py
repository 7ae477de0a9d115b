"""What the ground may explain of the innovations: the step to each station's height, and fields."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.covariance.axes import Covariate
from xda.covariance.drift import BACKGROUND, column_of
from xda.errors import warn
from xda.observations.heights import (
    at_stations,
    height_column,
    rise_to,
    station_heights,
    with_lapse_rate,
)
from xda.observations.interpolation import Sampler
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.state import terrain
from xda.state.fields import OWN_MEAN, resolve_field
from xda.state.tasks import Promise, Tasks

LAPSE = "lapse"  # the column with the derivative of H by the lapse rate
_STEP, _GROUND = "step", "ground"  # what the usual rate adds to H; the terrain, in metres
_NUDGE = 1e-3
# How far a lapse rate is expected to lie from the usual one, as a share of that.
_VARIES = {"temperature": 0.5, "dew point": 1.5, "pressure": 0.06}
_MOST_RISE = 500.0  # metres, of a typical station over the grid's ground


def surface_fields(plan: Plan) -> list[str]:
    """The terrain and the land-sea mask, as far as the background has them under every target."""
    background, found = plan.background, []
    for layout in plan.targets:
        ground = terrain.terrain_under(background, layout)
        found.append([ground and ground.name, terrain.land_under(background, layout)])
    return [str(e[0]) for e in zip(*found, strict=True) if e[0] and len(set(e)) == 1]


def usual_rates(plan: Plan) -> dict[str, float]:
    variables = plan.background.dataset.variables
    return {name: terrain.usual_lapse_rate(name, variables[name].attrs) for name in plan.reducible}


def read_ground(tasks: Tasks, plan: Plan, unknown: Collection[str]) -> dict[str, Promise]:
    """Columns for the plan's observations. Its lapse rate is None, if that is unknown."""
    background, H = plan.background, plan.operator
    sampler, columns = Sampler(tasks, background.dataset, background.member), {}
    flat = [each for each in H.own if background.is_flat(each.layout)]

    def sampled(names: Mapping[str, str], factors: Mapping[str, float] = {}) -> Promise:
        parts, values = [each for each in flat if each.layout.name in names], []
        for part in parts:
            own = str(part.layout.name)
            field = resolve_field("covariate", names[own], background, own)
            values.append(part.sample(sampler, field * factors[own] if factors else field))
        whole = sampler.collect([each.rows for each in parts], values, (H.size, 1))
        return tasks.add("field", np.ravel, whole)

    for name in surface_fields(plan) if {"drift", "covariate_scale"} & set(unknown) else ():
        columns[column_of(name)] = sampled({str(each.name): name for each in plan.targets})
    if "drift" in unknown and plan.method.lapse_rate is not None:
        columns[column_of(BACKGROUND)] = sampled(
            {str(each.name): OWN_MEAN for each in plan.targets}
        )
    if "lapse_rate" in unknown and (rates := usual_rates(plan)):
        grounds = {name: _ground(plan, name) for name in rates}
        names = {name: str(each.name) for name, each in grounds.items()}
        columns[_GROUND] = sampled(names, {name: each.metres for name, each in grounds.items()})
        H = H.only(lambda part: any(part is each for each in flat))
        plain, usual, nudged = (
            with_lapse_rate(H, plan.observations, background, each)(sampler)
            for each in (None, rates, {name: rate + _NUDGE for name, rate in rates.items()})
        )
        columns[_STEP] = tasks.add("step", _mean_change, plain, usual, 1.0)
        columns[LAPSE] = tasks.add("lapse", _mean_change, usual, nudged, _NUDGE)
    return columns


def _ground(plan: Plan, name: str) -> terrain.Terrain:
    ground = terrain.terrain_under(plan.background, plan.background.layouts[name])
    assert ground is not None
    return ground


def _mean_change(before: Floats, after: Floats, cause: float) -> Floats:
    return np.nan_to_num((after - before).mean(axis=1)) / cause


def trusted_rates(plan: Plan, found: Observations) -> dict[str, float]:
    """The usual rates, of the variables whose stations' heights go with the terrain."""
    rates = {}
    for name, rate in usual_rates(plan).items():
        own, ground = found.take(found.rows_of(name)), _ground(plan, name).name
        heights = station_heights(plan.observations, ground)
        assert heights is not None
        known = np.isfinite(heights[own.row] + own[_GROUND])
        if known.any() and _agree(heights[own.row][known], own[_GROUND][known]):
            rates[name] = rate
        elif known.any() and np.ptp(heights[own.row][known]) > 50:  # else it is the instruments'
            warn(
                f"The column {height_column(plan.observations, ground)!r} does not go with the "
                f"terrain {ground!r}, so {name!r} is not moved to the stations' heights. If it is "
                "not in metres, state that with xda.read_observations(..., units=...). If it is "
                "right, give lapse_rate=6.5 or the like."
            )
    return rates


def _agree(heights: Floats, ground: Floats) -> bool:
    """Heights in feet do not, nor do those above the ground."""
    typical = 1000 * np.median(np.abs(rise_to(heights, ground, 1.0)))
    high = ground > 100
    ratio = np.median(heights[high] / ground[high]) if high.sum() >= 10 else 1.0
    is_level = len(heights) >= 3 and np.ptp(heights) <= 50 and heights.max() <= 100 < typical
    return bool(0.25 < ratio < 2.5 and not is_level and (typical < _MOST_RISE or ratio < 2))


def at_usual_rates(found: Observations, rates: Collection[str]) -> Observations:
    """With H of these variables as it is under their usual rates."""
    if not rates:
        return found
    step = found[_STEP] * found.for_each_row(dict.fromkeys(rates, 1.0), 0.0)
    return found.assign(predicted=found.predicted + step[:, None])


def with_stations(plan: Plan, found: Observations, name: str, at_heights: bool) -> Floats:
    """A field at the observations, as a covariance would take it."""
    lapse_rate = 0.0 if at_heights else None
    stated = at_stations(plan.observations, plan.background, name, lapse_rate)
    columns = {} if stated is None else {f"column:{name}": stated[found.row]}
    return Covariate(key := column_of(name), name, 1.0).at(found.only(key).assign(**columns))


class Lapse(NamedTuple):
    """A variable's usual rate, and how far its own is expected to lie from that."""

    usual: float
    doubt: float
    is_pressure: bool

    @classmethod
    def of(cls, plan: Plan, name: str, usual: float) -> Lapse:
        kind = terrain.surface_kind(name, plan.background.dataset.variables[name].attrs)
        return cls(usual, usual * _VARIES.get(kind or "", 0.0), kind == "pressure")

    def given(self, correction: float, error: float) -> float:
        """The rate, after a fit has corrected the usual one. Zero, if that is all that it shows."""
        if not self.usual:
            return correction
        weight = self.doubt**2 / (self.doubt**2 + error**2)
        rate = self.usual + weight * correction
        is_absent = abs(self.usual + correction) < 3 * error < abs(correction)
        return 0.0 if is_absent else rate
