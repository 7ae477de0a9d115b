"""From innovations to the options of an analytic covariance, and those that are fitted with it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.covariance.analytic import Covariance
from xda.errors import warn
from xda.kernels.dense import one_blas_thread
from xda.methods.dual import EXTENSIONS
from xda.observations.table import Observations
from xda.pipeline.plan import Plan
from xda.state.identifiers import UNPLACED
from xda.state.transforms import Power
from xda.tuning import ground
from xda.tuning.candidates import AXIS, TERM, Candidates, analytic_part, middle_of
from xda.tuning.misfits import Fit, Model, Sizes, Variable
from xda.tuning.sampling import (
    FEWEST,
    cell_size,
    extent,
    groups_of,
    samples,
    too_few,
)
from xda.tuning.selection import Search

COVARIANCE_OPTIONS = ("correlation", "length_scale", "background_error", "obs_error")
FITTED_OPTIONS = (*COVARIANCE_OPTIONS, "lapse_rate", *EXTENSIONS)
_SIZE, _COUNT = 110, 15  # of the neighbourhoods
# Observations: with fewer, nothing is added to the simplest model, or no further scale.
_ENOUGH, _ENOUGH_FOR_SCALES = 20, 70
_CALM_NOISE = 0.3  # of the background's error, where too few reports differ from it to tell
_MOST_ITERATED = 5000  # observations, beyond which a long scale makes one solve of all too slow


@dataclass(frozen=True)
class StaticFit(Candidates):
    """The plan is provisional, so the sizes that are unknown are one, and its lapse rate is None.

    A method with no analytic covariance borrows one, to fit its errors or its lapse rate.
    """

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
            spacing = np.clip(extent(self.table.points) / np.sqrt(len(self.table)), *search.limits)
            return search, Fit(0.0, model.having(length_scale=float(spacing)), {})
        first = search.first(model)
        return search.trusting(first), first

    def _is_free(self, option: str) -> bool:
        return option in self.unknown or analytic_part(self.plan) is None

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
        """The options to name in a refusal."""
        needed = [option for option in COVARIANCE_OPTIONS if option in self.unknown]
        return needed or list(self.unknown)

    def _neighbourhoods(self, name: str, count: int) -> list[Observations]:
        table, random = self.table, np.random.default_rng(self.plan.method.seed)
        groups = groups_of(table, table.rows_of(name))
        drawn = samples(table, groups, _SIZE, count, table.space.wrap, random, True)
        return [
            table.take(rows).assign(thinning=np.full(len(rows), thinning))
            for rows, thinning in drawn
            if len(rows) > 1
        ]

    def _limits(self) -> tuple[float, float]:
        plan, table = self.plan, self.table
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
        physical = (name for name, each in self.lapses.items() if each.usual)
        terms = {name: (ground.LAPSE,) for name in physical if self.varies(name, ground.LAPSE)}
        return Model(replace(B, **rough), terms=terms)  # type: ignore[arg-type]

    def _simplest(self, search: Search, first: Fit) -> Fit:
        if "correlation" in self.unknown:
            return search.shaped(first)
        shares_errors = self.lacking and analytic_part(self.plan) is None
        return search.shaped(first, False) if shares_errors else search.scaled(first.model)

    def _extended(self, search: Search, simplest: Fit) -> Fit:
        """Terms and covariates, then the shape once more, and last further scales."""
        chosen, table = simplest, self.table
        if (count := sum(len(each.rows) for each in simplest.sizes.values())) < _ENOUGH:
            return search.with_axis(chosen, AXIS, True) if AXIS in table else chosen
        observed = (each for each in self.plan.targets if each.name in table.names)
        is_flat = all(map(self.plan.background.is_flat, observed))
        for name in search.variables:
            chosen = search.with_terms(chosen, name, self.terms_for(name))
        for column in (each for each in table.columns if each.startswith(AXIS)):
            if is_flat or column == AXIS:
                chosen = search.with_axis(chosen, column, is_asked=column == AXIS)
        if chosen is not simplest and "correlation" in self.unknown:
            chosen = search.shaped(chosen)
        if count < _ENOUGH_FOR_SCALES:
            return chosen
        is_quick = getattr(self.plan.method, "max_obs", None) or len(table) <= _MOST_ITERATED
        if is_flat and "long_scale" in self.unknown and is_quick and not any(table.space.period):
            chosen = search.with_long_scale(chosen)
        if is_flat and "anisotropy" in self.unknown and (place := middle_of(table)) is not None:
            chosen = search.with_anisotropy(chosen, place)
        return chosen

    def _sizes(self, chosen: Fit) -> dict[str, Any]:
        plan, sized = self.plan, self._is_free("background_error")
        sizes = {
            name: _within(each, sized, name in self.lacking) for name, each in chosen.sizes.items()
        }
        if plan.background.space == UNPLACED:
            sizes = {name: self._by_moments(name, each) for name, each in sizes.items()}
        calm = {
            name: _largest(self.table.departure[rows]) for name, rows in self.table.by_variable()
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
        own, is_lacking = self.table.take(self.table.rows_of(name)), name in self.lacking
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
            terms = {key.removeprefix(TERM): np.hypot(*e) for key, e in own if key != ground.LAPSE}
            drift |= {name: terms} if terms else {}
        # The covariate that a call names has an axis with no name.
        axes = {key.removeprefix(AXIS): each for key, each in chosen.model.axes.items()}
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
        for name, lapse in self.lapses.items():
            own = chosen.sizes[name].coefficients if chosen and name in chosen.sizes else {}
            rate = lapse.given(*own[ground.LAPSE]) if ground.LAPSE in own else lapse.usual
            rates |= {name: rate} if rate or (chosen and chosen.model.axes) else {}
        is_plain = len(rates) == 1 and not any(self.lapses[name].is_pressure for name in rates)
        return (_one_or_each(self.plan, rates) if is_plain else rates) if rates else None


def _in_units(plan: Plan, name: str) -> Callable[[Floats], Floats] | None:
    """Amounts are judged in their own units, and as their bounds would leave them."""
    transform, bounds = plan.background.transforms.get(name), plan.background.bounds.get(name)
    if transform is not None:
        return transform.backward if isinstance(transform, Power) else None
    return None if bounds is None else lambda values: np.clip(values, *bounds)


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
