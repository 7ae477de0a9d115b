"""From innovations to the options of an analytic covariance, and those that are fitted with it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.covariance.analytic import Covariance
from xda.covariance.drift import BACKGROUND, BIAS, column_of, terms_at
from xda.errors import warn
from xda.grids.space import EARTH_RADIUS
from xda.kernels.dense import one_blas_thread
from xda.methods.dual import EXTENSIONS, DualMethod
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.state.identifiers import UNPLACED
from xda.state.transforms import Power
from xda.tuning import ground
from xda.tuning.misfits import Fit, Model, Sizes, Variable
from xda.tuning.sampling import (
    FEWEST,
    cell_size,
    extent,
    groups_of,
    samples,
    too_few,
    without_gross_errors,
)
from xda.tuning.selection import Search

COVARIANCE_OPTIONS = ("correlation", "length_scale", "background_error", "obs_error")
FITTED_OPTIONS = (*COVARIANCE_OPTIONS, "lapse_rate", *EXTENSIONS)
_SIZE, _COUNT = 110, 15  # of the neighbourhoods
# Observations: with fewer, nothing is added to the simplest model, or no further scale.
_ENOUGH, _ENOUGH_FOR_SCALES = 20, 70
_CALM_NOISE = 0.3  # of the background's error, where too few reports differ from it to tell
_MOST_ITERATED = 5000  # observations, beyond which a long scale makes one solve of all too slow
_TERM, _AXIS = "term ", "axis "  # before the names of such columns


def analytic_part(plan: Plan) -> Covariance | None:
    return plan.method._analytic if isinstance(plan.method, DualMethod) else None


@dataclass(frozen=True)
class StaticFit:
    """The plan is provisional, so the sizes that are unknown are one, and its lapse rate is None.

    A method with no analytic covariance borrows one, to fit its errors or its lapse rate.
    """

    plan: Plan
    innovations: Observations
    unknown: Collection[str]
    lacking: Collection[str]  # the variables whose errors are unknown

    def options(self) -> dict[str, Any]:
        """A value for each unknown option; None where the simpler model will do."""
        _warn_of_correlated_errors(self.plan, self.unknown)
        with one_blas_thread():
            search, chosen = self.start
            if search.variables:
                chosen = self._extended(search, self._simplest(search, chosen))
        values = self._sizes(chosen) | self._structure(chosen)
        wanted = {*self.unknown, *["long_share"] * (values["long_scale"] is not None)}
        return {option: each for option, each in values.items() if option in wanted}

    @cached_property
    def start(self) -> tuple[Search, Fit]:
        """A first fit with the shape that assumes least, and the search among what it trusts."""
        search, model = Search(self._variables(), self._limits()), self._first_model()
        if not search.variables:  # each report then reaches about as far as the next
            spacing = np.clip(
                extent(self._table.points) / np.sqrt(len(self._table)), *search.limits
            )
            return search, Fit(0.0, model.having(length_scale=float(spacing)), {})
        first = search.first(model)
        return search.trusting(first), first

    def _is_free(self, option: str) -> bool:
        return option in self.unknown or analytic_part(self.plan) is None

    @cached_property
    def _lapses(self) -> dict[str, ground.Lapse]:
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
    def _table(self) -> Observations:
        """With a column for each term and each axis that may be chosen."""
        table, key = self.innovations, column_of(BACKGROUND)
        if key not in table or self.plan.method.transforms:
            table = table.assign(**{key: table.predicted.mean(axis=1)})
        table = ground.at_usual_rates(table, self._lapses)
        table = without_gross_errors(table.assign(predicted=table.predicted.mean(1, keepdims=True)))
        columns = {"background_error": table.columns.get("background_error", np.ones(len(table)))}
        if not self.plan.method._needs_errors:
            columns["error"] = np.ones(len(table))
        terms = [BIAS, BACKGROUND, *self._fields] if "drift" in self.unknown else []
        columns |= {_TERM + each: np.zeros(len(table)) for each in terms}
        for _, rows in table.by_variable() if terms else ():
            for term, values in zip(terms, terms_at(table.take(rows), terms)[0].T, strict=True):
                columns[_TERM + term][rows] = values
        return table.assign(**columns, **self._axes(table))

    def _axes(self, table: Observations) -> dict[str, Floats]:
        if "covariate_scale" not in self.unknown:
            return {}
        if (B := analytic_part(self.plan)) is not None and B._covariates:
            return {_AXIS: B._covariates[0].at(table)}
        at_heights = bool(self._lapses) or self.plan.method.lapse_rate is not None
        return {
            _AXIS + name: ground.with_stations(self.plan, table, name, at_heights)
            for name in self._fields
        }

    def _variables(self) -> dict[str, Variable]:
        plan, sized, variables, calm = self.plan, self._is_free("background_error"), {}, []
        placed = np.unique(plan.observations.variable[plan.observations.used])
        for name in (plan.observations.names[code] for code in placed):
            own = self._neighbourhoods(name, max(_COUNT // len(placed), 6))
            unknown_noise = name in self.lacking or not plan.method._needs_errors
            if sum(np.count_nonzero(each.departure) for each in own) >= FEWEST:
                variables[name] = Variable(own, sized, unknown_noise, _in_units(plan, name))
            elif name in plan.background.bounds and sum(map(len, own)) >= FEWEST:
                calm.append(name)  # a dry hour is an ordinary one
            elif "background_error" in self.unknown or name in self.lacking:
                raise too_few(plan, self._needed, f" of {name!r}")
        if not (variables or calm):
            raise too_few(plan, self._needed, "")
        return variables

    @property
    def _needed(self) -> list[str]:
        return [option for option in COVARIANCE_OPTIONS if option in self.unknown] or [
            *self.unknown
        ]

    def _neighbourhoods(self, name: str, count: int) -> list[Observations]:
        table, random = self._table, np.random.default_rng(self.plan.method.seed)
        groups = groups_of(table, table.rows_of(name))
        drawn = samples(table, groups, _SIZE, count, table.space.wrap, random, True)
        return [
            table.take(rows).assign(thinning=np.full(len(rows), thinning))
            for rows, thinning in drawn
            if len(rows) > 1
        ]

    def _limits(self) -> tuple[float, float]:
        plan, table = self.plan, self._table
        if not self._is_free("length_scale") and (B := analytic_part(plan)) is not None:
            return B._length(table.space), B._length(table.space)
        # The fit sees what is indefinite among neighbours, but not among all observations at once.
        share = 4 if getattr(plan.method, "max_obs", None) else 10
        longest = min(extent(table.points), float(table.space.wrap.min()) / share)
        shortest = max(cell_size(plan.observations, plan.operator) / 2, longest / 1e4)
        return min(shortest, longest), longest

    def _first_model(self) -> Model:
        B = analytic_part(self.plan) or Covariance(1.0, length_scale=1.0)
        rough = {"correlation": "exponential"} if self._is_free("correlation") else {}
        physical = (name for name, each in self._lapses.items() if each.usual)
        terms = {name: (ground.LAPSE,) for name in physical if self._varies(name, ground.LAPSE)}
        return Model(replace(B, **rough), terms=terms)  # type: ignore[arg-type]

    def _varies(self, name: str, column: str) -> bool:
        values = self._table[column][self._table.rows_of(name)]
        is_constant = column != _TERM + BIAS and values.std() <= 1e-9 * np.abs(values).max()
        return bool(np.count_nonzero(values) >= FEWEST and not is_constant)

    def _simplest(self, search: Search, first: Fit) -> Fit:
        if "correlation" in self.unknown:
            return search.shaped(first)
        shares_errors = self.lacking and analytic_part(self.plan) is None
        return search.shaped(first, False) if shares_errors else search.scaled(first.model)

    def _extended(self, search: Search, simplest: Fit) -> Fit:
        """Terms and covariates, then the shape once more, and last further scales."""
        chosen, table = simplest, self._table
        if (count := sum(len(each.rows) for each in simplest.sizes.values())) < _ENOUGH:
            return search.with_axis(chosen, _AXIS, True) if _AXIS in table else chosen
        observed = (each for each in self.plan.targets if each.name in table.names)
        is_flat = all(map(self.plan.background.is_flat, observed))
        for name in search.variables:
            chosen = search.with_terms(chosen, name, self._offered(name))
        for column in (each for each in table.columns if each.startswith(_AXIS)):
            if is_flat or column == _AXIS:
                chosen = search.with_axis(chosen, column, is_asked=column == _AXIS)
        if chosen is not simplest and "correlation" in self.unknown:
            chosen = search.shaped(chosen)
        if count < _ENOUGH_FOR_SCALES:
            return chosen
        is_quick = getattr(self.plan.method, "max_obs", None) or len(table) <= _MOST_ITERATED
        if is_flat and "long_scale" in self.unknown and is_quick and not any(table.space.period):
            chosen = search.with_long_scale(chosen)
        if is_flat and "anisotropy" in self.unknown and (place := _middle(table)) is not None:
            chosen = search.with_anisotropy(chosen, place)
        return chosen

    def _offered(self, name: str) -> list[str]:
        layout = self.plan.background.layouts.get(name)
        is_flat = layout is not None and self.plan.background.is_flat(layout)
        if not is_flat or self.plan.method.times == "joint":
            return []  # a drift would fill the column, or hold at all times
        terms = [each for each in self._table.columns if each.startswith(_TERM)]
        terms = [each for each in terms if self.plan.may_drift(name, each.removeprefix(_TERM))]
        terms += [ground.LAPSE] * (name in self._lapses and not self._lapses[name].usual)
        return [each for each in terms if self._varies(name, each)]

    def _sizes(self, chosen: Fit) -> dict[str, Any]:
        plan, sized = self.plan, self._is_free("background_error")
        sizes = {
            name: _within(each, sized, name in self.lacking) for name, each in chosen.sizes.items()
        }
        if plan.background.space == UNPLACED:
            sizes = {name: self._by_moments(name, each) for name, each in sizes.items()}
        calm = {
            name: _largest(self._table.departure[rows]) for name, rows in self._table.by_variable()
        }
        background = calm | {name: each.background_error for name, each in sizes.items()}
        errors = {name: _CALM_NOISE * each for name, each in calm.items()}
        errors |= {name: each.obs_error for name, each in sizes.items()}
        return {
            "correlation": chosen.model.B.correlation,
            "length_scale": chosen.model.B.length_scale,
            "background_error": _for_every_target(plan, background),
            "obs_error": _one_or_each(plan, {name: errors[name] for name in self.lacking}),
        }

    def _by_moments(self, name: str, sizes: Sizes) -> Sizes:
        """No observation predicts another, so one unknown error takes what the other leaves."""
        own, is_lacking = self._table.take(self._table.rows_of(name)), name in self.lacking
        if is_lacking == self._is_free("background_error"):
            return sizes
        given = np.mean(own["background_error" if is_lacking else "error"] ** 2)
        rest = float(np.sqrt(max(sizes.left**2 - given, sizes.left**2 / 20)))
        return (
            sizes._replace(obs_error=rest) if is_lacking else sizes._replace(background_error=rest)
        )

    def _structure(self, chosen: Fit) -> dict[str, Any]:
        B, drift = chosen.model.B, dict[str, Any]()
        for name, sizes in chosen.sizes.items():
            own = sizes.coefficients.items()
            terms = {key.removeprefix(_TERM): np.hypot(*e) for key, e in own if key != ground.LAPSE}
            drift |= {name: terms} if terms else {}
        axes = {key.removeprefix(_AXIS): each for key, each in chosen.model.axes.items()}
        return {
            "lapse_rate": self.lapse_rate(chosen),
            "drift": _one_or_each(self.plan, drift) or None,
            "covariate_scale": axes.get("", axes or self.plan.method._stand_in("covariate_scale")),
            "anisotropy": B.anisotropy,
            "long_scale": B.long_scale if "long_scale" in self.unknown else None,
            "long_share": B.long_share,
        }

    def lapse_rate(self, chosen: Fit | None = None) -> float | dict[str, float] | None:
        """With no fit, the usual rates. A rate of zero stays if a covariate needs the heights."""
        rates: dict[str, float] = {}
        for name, lapse in self._lapses.items():
            own = chosen.sizes[name].coefficients if chosen and name in chosen.sizes else {}
            rate = lapse.given(*own[ground.LAPSE]) if ground.LAPSE in own else lapse.usual
            rates |= {name: rate} if rate or (chosen and chosen.model.axes) else {}
        is_plain = len(rates) == 1 and not any(self._lapses[name].is_pressure for name in rates)
        return (_one_or_each(self.plan, rates) if is_plain else rates) if rates else None


def _in_units(plan: Plan, name: str) -> Any:
    """Amounts are judged in their own units, and as their bounds would leave them."""
    transform, bounds = plan.background.transforms.get(name), plan.background.bounds.get(name)
    if transform is not None:
        return transform.backward if isinstance(transform, Power) else None
    return bounds and (lambda values: np.clip(values, *bounds))


def _middle(table: Observations) -> Mapping[str, float] | None:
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


def _largest(departure: Floats) -> float:
    return float(np.abs(departure).max()) or 1.0


def _within(sizes: Sizes, fits_background: bool, fits_noise: bool) -> Sizes:
    """The innovations hold the background's error, so that cannot exceed them."""
    share = min(sizes.left / sizes.background_error, 1.0) if fits_background else 1.0
    return sizes._replace(
        background_error=share * sizes.background_error,
        obs_error=sizes.obs_error * (share if fits_noise else 1),
    )


def _one_or_each(plan: Plan, values: dict[str, Any]) -> Any:
    return (
        next(iter(values.values())) if len(plan.observations.names) == len(values) == 1 else values
    )


def _for_every_target(plan: Plan, sizes: dict[str, float]) -> float | dict[str, float]:
    """A variable with no usable observation gets no increment from it, whatever its size."""
    if len(plan.targets) == len(sizes) == 1:
        return next(iter(sizes.values()))
    return dict.fromkeys((str(each.name) for each in plan.targets), 1.0) | sizes


def _warn_of_correlated_errors(plan: Plan, unknown: Collection[str]) -> None:
    wanted = [option for option in COVARIANCE_OPTIONS if option in unknown]
    if wanted and plan.method._obs_correlation is not None:
        warn(
            f"The estimate of {', '.join(wanted)} takes the observations' errors as independent, "
            "so it counts their correlated part as background error. Give these options instead."
        )
