"""What a model of the innovations may be given: lapse rates, terms, axes and a direction."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xda.arrays import Floats
from xda.covariance.analytic import Covariance
from xda.covariance.drift import BACKGROUND, BIAS, column_of, terms_at
from xda.grids.space import EARTH_RADIUS
from xda.methods.dual import DualMethod
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.tuning import ground
from xda.tuning.sampling import (
    FEWEST,
    without_gross_errors,
)

TERM, AXIS = "term ", "axis "  # before the names of such columns


def analytic_part(plan: Plan) -> Covariance | None:
    return plan.method._analytic if isinstance(plan.method, DualMethod) else None


@dataclass(frozen=True)
class Candidates:
    """For the options that are `unknown`, of a provisional plan."""

    plan: Plan
    innovations: Observations
    unknown: Collection[str]

    @cached_property
    def lapses(self) -> dict[str, ground.Lapse]:
        """Of the variables whose stations have heights that can be trusted."""
        if "lapse_rate" not in self.unknown:
            return {}
        rates, transforms = (
            ground.trusted_rates(self.plan, self.innovations),
            self.plan.background.transforms,
        )
        return {
            name: ground.Lapse.of(self.plan, name, rate)
            for name, rate in rates.items()
            if name not in transforms
        }

    @cached_property
    def _fields(self) -> list[str]:
        """The terrain and the land-sea mask, if they have a value at every observation."""
        table, names = self.innovations, ground.surface_fields(self.plan)
        return [e for e in names if np.isfinite(table.columns.get(column_of(e), np.nan)).all()]

    @cached_property
    def table(self) -> Observations:
        """With a column for each term and each axis that may be chosen."""
        table, key = self.innovations, column_of(BACKGROUND)
        if key not in table or self.plan.method.transforms:
            table = table.assign(**{key: table.predicted.mean(axis=1)})
        table = ground.at_usual_rates(table, self.lapses)
        table = without_gross_errors(table.assign(predicted=table.predicted.mean(1, keepdims=True)))
        columns = {"background_error": table.columns.get("background_error", np.ones(len(table)))}
        if not self.plan.method._needs_errors:
            columns["error"] = np.ones(len(table))
        terms = [BIAS, BACKGROUND, *self._fields] if "drift" in self.unknown else []
        columns |= {TERM + each: np.zeros(len(table)) for each in terms}
        for _, rows in table.by_variable() if terms else ():
            for term, values in zip(terms, terms_at(table.take(rows), terms)[0].T, strict=True):
                columns[TERM + term][rows] = values
        return table.assign(**columns, **self._axes(table))

    def _axes(self, table: Observations) -> dict[str, Floats]:
        if "covariate_scale" not in self.unknown:
            return {}
        if (B := analytic_part(self.plan)) is not None and B._covariates:
            return {AXIS: B._covariates[0].at(table)}
        at_heights = bool(self.lapses) or self.plan.method.lapse_rate is not None
        return {
            AXIS + name: ground.with_stations(self.plan, table, name, at_heights)
            for name in self._fields
        }

    def varies(self, name: str, column: str) -> bool:
        values = self.table[column][self.table.rows_of(name)]
        is_constant = column != TERM + BIAS and values.std() <= 1e-9 * np.abs(values).max()
        return bool(np.count_nonzero(values) >= FEWEST and not is_constant)

    def terms_for(self, name: str) -> list[str]:
        """Those that have to earn their place. A usual lapse rate need not."""
        layout = self.plan.background.layouts.get(name)
        is_flat = layout is not None and self.plan.background.is_flat(layout)
        if not is_flat or self.plan.method.times == "joint":
            return []  # a drift would fill the column, or hold at all times
        terms = [each for each in self.table.columns if each.startswith(TERM)]
        terms = [each for each in terms if self.plan.may_drift(name, each.removeprefix(TERM))]
        terms += [ground.LAPSE] * (name in self.lapses and not self.lapses[name].usual)
        return [each for each in terms if self.varies(name, each)]


def middle_of(table: Observations) -> Mapping[str, float] | None:
    """Where a direction is meant; None if the network is a line, or too wide to have directions."""
    space, centre = table.space, table.points.mean(axis=0)
    widths = np.linalg.svd(table.points[:: 1 + len(table) // 2000] - centre, compute_uv=False)
    if any(space.period) or len(space.axes) != 2 or widths[1] < 0.1 * widths[0]:
        return None
    if not space.on_earth:
        return {}
    x, y, z = centre
    place = {"lat": np.degrees(np.arctan2(z, np.hypot(x, y))), "lon": np.degrees(np.arctan2(y, x))}
    return place if np.linalg.norm(centre) > 0.9 * EARTH_RADIUS else None
