"""Inflation from the innovations.

"adaptive" is one factor that makes the spread fit them. "auto" has two parts, both bounded where
nothing is observed. Relaxation to the prior spread makes up for the steady loss of spread, and a
run learns how much of it. A factor steps in only where innovations are too large beyond doubt, and
only as far as their observations reach.

d, v   innovations, and the variances of H(x), in units of the observations' errors
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xda.arrays import Floats, Integers
from xda.covariance.localization import SEPARATIONS, Localization
from xda.kernels.products import weighted_sums
from xda.kernels.sweep import sweep
from xda.kernels.tiles import grid_tiles
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod, Localized
from xda.observations.table import Observations
from xda.pipeline.analysis import solve
from xda.pipeline.observing import Prior, observe_now
from xda.pipeline.plan import Plan
from xda.pipeline.sections import Section, Sections
from xda.pipeline.updating import update
from xda.state.block import Block, Layer
from xda.state.copies import restate
from xda.tuning.localization import read_by_variable

_MOST_ADAPTIVE = 10.0  # beyond it something else is wrong
_MOST_FACTOR = 3.0
_MOST_RELAXATION = 0.95
# In standard deviations. Many places are tested, so each needs more.
_DOUBT, _LOCAL_DOUBT = 3.0, 3.3
_FADING = 0.8  # of the whole network's excess, from one analysis to the next
_STEP = 0.05  # of the relaxation, for a variance that is wrong by its own size
_INERTIA = 2.0  # the information, on the variance's logarithm, that gets half a step
_MOST_TRUSTED = 2.0  # information, of an estimate that has a bias
_CAUTION = 0.15  # where little is known, too much spread costs less than too little


def screened(plan: Plan) -> tuple[Observations, Observations]:
    """As the analysis would see the observations, but for the factor."""
    plain = replace(plan.with_options({"inflation": 1.0}), advise=False)
    return plain.screening(observe_now(plain))


def fixed_and_inflatable(method: Method, found: Observations) -> tuple[Floats, Floats]:
    """The two deviations whose squares add up to the departures' expected square."""
    assert method._covariance is not None
    spread, weight = found.ensemble.std(axis=1, ddof=1), method._covariance._ensemble_share or 0.0
    if "background_error" not in found:
        return found.error, spread
    analytic = np.sqrt(1 - weight) * found["background_error"]
    return np.hypot(found.error, analytic), np.sqrt(weight) * spread


def _limited(squares: Floats) -> Floats:
    """Of innovations over their expected size. At about 4 σ, so that gross errors do not decide."""
    return np.minimum(squares, 35 * max(float(np.median(squares)), 0.455))


def variance_factor(departure: Floats, error: Floats, spread: Floats) -> float:
    """The λ² for which E d² = error² + λ² spread² (Wang and Bishop 2003); it may be below one."""
    expected = error**2 + spread**2
    signal = np.sum(spread**2 / expected)
    if not signal > 0:
        return 1.0
    return float(np.sum(_limited(departure**2 / expected) - error**2 / expected) / signal)


def adaptive_inflation(
    departure: Floats, error: Floats, spread: Floats, memory: tuple[float, float] | None = None
) -> float:
    """λ from the innovations, and from `memory`: an earlier λ and its weight."""
    earlier, weight = memory or (1.0, 0.0)
    if not len(departure):
        return earlier
    square = weight * earlier**2 + (1 - weight) * variance_factor(departure, error, spread)
    return float(np.sqrt(np.clip(square, 1, _MOST_ADAPTIVE**2)))


class Excess(NamedTuple):
    """Of the squared innovations over their expected size: a fading sum, and its variance."""

    total: float = 0.0
    variance: float = 0.0
    factor: float = 1.0  # that took up the rest of it


def network_excess(departure: Floats, error: Floats, spread: Floats, earlier: Excess) -> Excess:
    """With the λ that takes up what is beyond doubt of all observations' excess."""
    if not len(departure):
        return earlier._replace(factor=1.0)
    expected = error**2 + spread**2
    total = _FADING * earlier.total + float(np.sum(_limited(departure**2 / expected) - 1))
    variance = _FADING**2 * earlier.variance + 2 * len(departure)
    signal = float(np.sum(spread**2 / expected))
    sure = max(total - _DOUBT * math.sqrt(variance), 0.0)
    factor = min(math.sqrt(1 + sure / signal), _MOST_FACTOR) if signal else 1.0
    return Excess(total - sure, variance, factor)


def auto_inflation(plan: Plan, found: Observations, earlier: Excess) -> tuple[Any, float, Excess]:
    """The option `inflation`, which may hold fields; its largest factor; the excess left."""
    error, spread = fixed_and_inflatable(plan.method, found)
    factor = (left := network_excess(found.departure, error, spread, earlier)).factor
    local = plan.method._localization
    if not (local._is_local and len(found)) or plan.operator.is_supplied:
        return factor, factor, left
    expected = error**2 + spread**2
    table = found.assign(
        square=_limited(found.departure**2 / expected), signal=spread**2 / expected
    )
    table = local._placed(
        table.only("square", "signal", "slot", "radius", *SEPARATIONS)
    ).in_spatial_order()
    table = _with_factors(local, table, factor)
    if not len(table := table.where(table["factor"] > 1)):
        return 1.0, 1.0, left
    return _fields(plan, table), float(table["factor"].max()), left


def _with_factors(local: Localization, table: Observations, least: float) -> Observations:
    """Each observation's own λ, from those around it; and the weight of those of its variable."""
    terms = np.column_stack(
        [table["square"], table["signal"], table.variable[:, None] == np.arange(len(table.names))]
    )
    sums, squares = np.zeros(terms.shape), np.zeros(len(table))
    for tiles, near, weights in local._at_observations(table, np.arange(len(table))):
        real = tiles >= 0
        sums[tiles[real]] = weighted_sums(weights, terms).swapaxes(1, 2)[real]
        squares[tiles[real]] = np.add.reduceat(weights.shared**2, near.starts[:-1])[real]
    weight = np.maximum(sums[:, 2:].sum(axis=1), 1e-300)
    # The weighted mean is about χ²(ν) / ν, whose cube root is normal (Wilson and Hilferty 1931).
    width = 2 / 9 * squares / weight**2
    sure = sums[:, 0] - weight * (1 - width + _LOCAL_DOUBT * np.sqrt(width)) ** 3
    factor = np.sqrt(1 + np.maximum(sure, 0) / np.where(sums[:, 1] > 0, sums[:, 1], np.inf))
    return table.assign(
        factor=np.clip(factor, least, _MOST_FACTOR),
        crowd=np.maximum(sums[np.arange(len(table)), 2 + table.variable], 1),
    )


@dataclass(frozen=True, kw_only=True)
class _Footprint(Localized, AnalysisMethod):
    """Adds Σ taper × "share" over the observations."""

    name: ClassVar[str] = "footprint"
    _uses: ClassVar[tuple[str, ...]] = ()

    @property
    def _joint(self) -> bool:
        return True

    def _prepare(self, observations: Observations) -> Observations:
        return observations

    def _update(self, block: Block, observations: Observations) -> None:
        def add(layer: Layer, own: Observations, batch: Integers) -> None:
            for tiles, near, weights in self._localization._near(own, block.points, layer, batch):
                if len(near.index):
                    sums = weighted_sums(weights, own["share"])
                    layer.add(tiles, sums[:, None].repeat(layer.rows, axis=1))

        for layer, own in self._localization._layers(block, observations):
            tiles = grid_tiles(block.points, block.shape, 8)
            sweep(tiles, layer.rows, block.threads, partial(add, layer, own))


def _fields(plan: Plan, table: Observations) -> dict[str, Any]:
    """Each variable is widened around the observations that read it, which can narrow it again."""
    every, names = read_by_variable(plan), {name for name, _ in table.by_variable()}
    read = {name: [str(each) for each in every.get(name, ())] for name in table.names}
    wanted = {each for name in names for each in read[name]}
    targets = [
        each for each in plan.targets if each.name in wanted and each.name not in plan.earlier
    ]
    method = plan.method._as(_Footprint, influence=read, transforms=None, bounds=None)
    member, background = plan.background.member, plan.background.analysed_as(None, None)
    single = background.dataset if member is None else background.dataset.isel({member: [0]})
    fields = {each.name: single.variables[each.name].data for each in targets}
    zeros = restate(single, {key: np.zeros_like(each, np.float64) for key, each in fields.items()})
    own = replace(
        plan,
        method=method,
        background=background.holding(zeros),
        targets=targets,
        parameters=(),
        static=None,
    )
    tasks, share = own.tasks(), (table["factor"] - 1) / table["crowd"]
    solved = solve(tasks, own, method, tasks.share(table.assign(share=share[:, None])), False)
    state, _ = update(Sections(tasks, own, [Section(own)]), method, Prior(zeros), [solved])
    state, most = state.isel({member: 0}, drop=True, missing_dims="ignore"), table["factor"].max()
    factors = {str(name): (1 + state[name]).clip(max=float(most)).drop_attrs() for name in fields}
    return dict.fromkeys((str(each.name) for each in plan.targets), 1.0) | factors


def next_relaxation(rtps: float, fit: Observations, factor: float) -> float:
    """A step up the likelihood of one analysis's innovations, which had this λ for all.

    The slope in the logarithm of the variance has two estimates. ½ Σ (H δx (d − H δx) − analysis
    variance) knows the correlations, and so sees through much noise, but localization biases it.
    Taking each innovation alone has no bias, and takes over where there is information enough.
    """
    fit = fit.where(
        fit.used & np.isfinite(fit.analysis + fit.background_spread + fit.analysis_spread)
    )
    if not len(fit):
        return rtps
    d, moved = ((each - fit.background) / fit.error for each in (fit.value, fit.analysis))
    before, after = fit.background_spread / fit.error, fit.analysis_spread / fit.error
    after, squares = np.maximum(after - rtps * before, 0) / (1 - rtps), d**2 / (1 + before**2)
    weight = _limited(squares) / np.maximum(squares, 1e-300)
    share, joint = before**2 / (1 + before**2), np.sum(weight * moved**2 / (1 + before**2)) / 2
    trust = 1 / (1 + joint / _MOST_TRUSTED)
    slope = (
        np.sum(share * (weight * squares - 1))
        + trust * np.sum(weight * moved * (d - moved) - after**2)
    ) / 2
    information = np.sum(share**2) / 2 + trust * joint
    most = 3 * (information + np.sqrt(information))
    slope = np.clip(slope, -most, most) + trust * (_CAUTION + 2 * math.log(factor)) * information
    return float(np.clip(rtps + _STEP * slope / (information + _INERTIA), 0, _MOST_RELAXATION))
