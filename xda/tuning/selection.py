"""Choosing a model of the innovations: the simplest that predicts withheld ones as well as any."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.covariance.axes import Anisotropy
from xda.tuning.misfits import Fit, Model, Variable, fit, gain
from xda.tuning.sampling import is_gross
from xda.tuning.trials import minimize

_SHAPES = ("gaussian", "soar", "exponential")
_RANGES = {"gaussian": 1.0, "soar": 1 / 1.4, "exponential": 1 / 0.56}  # scales of like reach
_MARGIN = 2.0  # of cost, by which a rougher shape or a further term must win
# In standard errors, by which a further option must win. A covariate is one number with a physical
# cause, so it needs less. Among showers luck may fit a few large misfits, so all need more.
_GAIN, _GAIN_OF_COVARIATE, _AMONG_SHOWERS = 2.0, 1.5, 1.0
# In standard errors. A term needs the first, and beyond the second it need not show in the misfits:
# between the stations a long scale stands in for a bias, but not at the network's edge.
_SIGNIFICANT, _CERTAIN = 3.0, 5.0
_MUCH_LONGER = 3.0
_MOST_RATIO = 5.0  # of anisotropy


def _is_undone(plain: Fit, drifting: Fit, name: str) -> bool:
    """Whether the drift enlarges the innovations, and a much longer scale has to make up for it.

    That works between the stations, where it is judged, and does harm beyond them.
    """
    before, after = (float(each.model.B.length_scale) for each in (plain, drifting))
    return drifting.sizes[name].left > plain.sizes[name].left and after > _MUCH_LONGER * before


@dataclass(frozen=True)
class Search:
    """Each step takes a fit, and gives a better one or the same."""

    variables: Mapping[str, Variable]
    limits: tuple[float, float]  # of the length scale; equal if it is given

    def first(self, model: Model) -> Fit:
        return self.scaled(model, np.geomspace(*self.limits, 6)[1:-1])

    def scaled(self, model: Model, starts: Iterable[float] = ()) -> Fit:
        """At its best length scale. Further axes keep their slope against the distance."""
        length = float(model.B.length_scale)

        def at(scale: float) -> Model:
            axes = {key: each * scale / length for key, each in model.axes.items()}
            return replace(model.having(length_scale=scale), axes=axes)

        return self._best(at, list(starts) or [length], self.limits)

    def _best(
        self, at: Callable[[float], Model], starts: Iterable[float], limits: tuple[float, float]
    ) -> Fit:
        best = minimize(lambda value: fit(self.variables, at(value)).cost, starts, limits)
        return fit(self.variables, at(best))

    def trusting(self, first: Fit) -> Search:
        """Without what the neighbours flatly contradict. Showers do that too, so they stay."""
        kept = {
            name: each if each.is_intermittent else each.only(~is_gross(first.sizes[name].surprise))
            for name, each in self.variables.items()
        }
        return replace(self, variables=kept)

    def shaped(self, current: Fit, predicts: bool = True) -> Fit:
        """The smoothest shape that is about as good as the best, if it truly beats the roughest.

        A smooth one overshoots at the network's edge and beside a station that stands out. That
        matters only if the model `predicts`; the rough one takes some of the noise for signal.
        """
        fits, model = list[Fit](), current.model
        for shape in reversed(_SHAPES):
            if len(fits) > 1 and fits[1].cost > fits[0].cost + _MARGIN:
                break  # a still smoother one would be worse yet
            start = float(model.B.length_scale) * _RANGES[shape] / _RANGES[str(model.B.correlation)]
            fits.append(self.scaled(model.having(correlation=shape), [start]))
            model = fits[-1].model
        least = min(each.cost for each in fits)
        smoothest = next(each for each in reversed(fits) if each.cost <= least + _MARGIN)
        return self._better(fits[0], smoothest) if predicts else smoothest

    def with_terms(self, current: Fit, name: str, offered: Sequence[str]) -> Fit:
        """All terms at once, since some tell only together; then less the doubtful, one by one."""
        kept, terms, tried = current.model.terms.get(name, ()), list(offered), current
        while terms:
            model = replace(tried.model, terms={**tried.model.terms, name: (*kept, *terms)})
            tried = self.scaled(model) if len(terms) == len(offered) else fit(self.variables, model)
            own = tried.sizes[name].coefficients
            surety = {each: abs(own[each][0]) / (own[each][1] or math.inf) for each in terms}
            if surety[weakest := min(terms, key=surety.__getitem__)] < _SIGNIFICANT:
                terms.remove(weakest)
                continue
            tried = tried if len(terms) == len(offered) else self.scaled(tried.model)
            if _is_undone(current, tried, name):
                terms.remove(weakest)
                continue
            needed = -_MARGIN if max(surety.values()) > _CERTAIN else _MARGIN
            return tried if tried.cost < current.cost - needed else current
        return current

    def with_axis(self, current: Fit, column: str, is_asked: bool = False) -> Fit:
        """With differences in a covariate as a further separation."""
        values = np.concatenate([each.column(column) for each in self.variables.values()])
        if not (spread := float(values.std())):
            return current

        def at(scale: float) -> Model:
            return replace(current.model, axes={**current.model.axes, column: scale})

        tried = self._best(at, [spread, 4 * spread], (spread / 10, 200 * spread))
        if not is_asked and tried.cost > current.cost - _MARGIN:
            return current
        tried = self.scaled(tried.model)
        return tried if is_asked else self._better(current, tried, _GAIN_OF_COVARIATE)

    def with_long_scale(self, current: Fit) -> Fit:
        length, longest = float(current.model.B.length_scale), 2 * self.limits[1]

        def at(point: Sequence[float]) -> Model:
            short = float(np.clip(length * math.exp(point[0]), *self.limits))
            long = max(min(short * (2 + math.exp(point[1])), longest), short)
            axes = {key: each * short / length for key, each in current.model.axes.items()}
            options = {"long_scale": long, "long_share": 1 / (1 + math.exp(-point[2]))}
            return replace(current.model.having(length_scale=short, **options), axes=axes)

        return self._extended(current, at, [(-1.4, 2.0, 0.5), (-0.3, 2.0, 0.0)])

    def with_anisotropy(self, current: Fit, place: Mapping[str, float]) -> Fit:
        """The search is over log(ratio) times the cosine and sine of twice the azimuth."""
        length = float(current.model.B.length_scale)

        def at(point: Sequence[float]) -> Model:
            ratio = min(math.exp(math.hypot(point[0], point[1])), _MOST_RATIO)
            azimuth = math.degrees(math.atan2(point[1], point[0])) / 2 % 180
            scale = float(np.clip(length * math.sqrt(ratio) * math.exp(point[2]), *self.limits))
            axes = {key: each * math.exp(point[2]) for key, each in current.model.axes.items()}
            option = dict(zip(Anisotropy._fields, (ratio, azimuth), strict=False)) | dict(place)
            return replace(current.model.having(length_scale=scale, anisotropy=option), axes=axes)

        return self._extended(current, at, [(0.5, 0, 0), (-0.5, 0, 0), (0, 0.5, 0), (0, -0.5, 0)])

    def _extended(
        self,
        current: Fit,
        at: Callable[[Sequence[float]], Model],
        probes: Sequence[Sequence[float]],
    ) -> Fit:
        """Search on from the best probe, if that is halfway to the gain that is needed."""
        from scipy.optimize import minimize as simplex

        tried = {each: fit(self.variables, at(each)) for each in probes}
        start = min(tried, key=lambda each: tried[each].cost)
        if gain(self.variables, current, tried[start]) < self._needed(_GAIN) / 2:
            return current
        corners = np.vstack([start, np.add(start, 0.5 * np.eye(len(start)))])
        options = {"initial_simplex": corners, "maxfev": 20, "xatol": 0.15, "fatol": 0.3}
        best = simplex(  # type: ignore[call-overload]
            lambda point: fit(self.variables, at(point)).cost,
            start,
            method="Nelder-Mead",
            options=options,
        )
        return self._better(current, fit(self.variables, at(best.x)))

    def _better(self, simpler: Fit, other: Fit, needed: float = _GAIN) -> Fit:
        return other if gain(self.variables, simpler, other) > self._needed(needed) else simpler

    def _needed(self, usual: float) -> float:
        return usual + _AMONG_SHOWERS * any(e.is_intermittent for e in self.variables.values())
