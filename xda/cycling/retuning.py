"""The step `tune` of each analysis in a run, and what the run learns from its outcome."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xda.kernels.members import centred
from xda.labelled import Variable
from xda.methods.dual import EXTENSIONS
from xda.methods.in_time import Step
from xda.observations.placement import with_nearest
from xda.observations.table import Observations
from xda.pipeline.analysis import Analysis
from xda.pipeline.plan import Plan
from xda.state.vector import StateVector
from xda.tuning.estimation import estimate, read_background, warn_of_harm
from xda.tuning.experiment import in_reach, observed_share, pooled_sites
from xda.tuning.inflation import adaptive_inflation, auto_inflation, fixed_and_inflatable, screened
from xda.tuning.localization import LOCALIZATION_OPTIONS, longest_radius
from xda.tuning.sampling import TooFew, provisional
from xda.tuning.scales import SCALE_OPTIONS

if TYPE_CHECKING:
    from xda.cycling.problem import CycleProblem

# A run bears a longer radius than one analysis does: what a short one cuts off is lost for good,
# while later observations correct the noise that a long one lets in. That holds less, the more
# observations there are in reach for each member to fit, and not at all where none is near.
_MOST_LENGTHENING, _CROWDED = 0.7, 4.0
# A smooth correlation leaves small scales uncorrected, and from cycle to cycle those grow.
_ROUGH = "exponential"


class Retuning:
    def __init__(self, run: CycleProblem) -> None:
        self._run, self._learning, self._asked = run, run.learning, run.method._shown
        self.frame, self.initial = run.frame, run.initial
        # Of the latest analysis: what was left to be estimated, and its largest inflation.
        self._unknown: Sequence[str] = ()
        self._without_errors: Sequence[str] = ()
        self._factor = math.nan

    def __call__(self, step: Step, earlier: Mapping[Hashable, Variable], plan: Plan) -> Plan:
        run, learning = self._run, self._learning
        # What a smoother bars of a variable it would have to bar of its past too.
        unasked = ["influence"] * (run.use == "smooth")
        unasked += [*EXTENSIONS, "transforms", "inflation"]  # a run sizes its errors in its own way
        unasked += [] if learning.goes_on else [*LOCALIZATION_OPTIONS, *SCALE_OPTIONS, "lapse_rate"]
        plan = replace(plan, earlier=earlier, advise=False, not_implied=unasked)
        plan = plan.with_options({"seed": run.seed(step)})
        if set(run.lacking) - learning.errors.keys():
            learning.start_errors(screened(provisional(plan))[0], run.lacking)
            plan = replace(plan, observations=run.with_learned_errors(plan.observations))
        if not learning.analyses:
            warn_of_harm(plan, self._asked)
        self._unknown, self._without_errors = plan.unknowns, plan.without_errors
        can_tell = plan.observations.used.any() or not learning.options
        if self._unknown and learning.is_due and can_tell:
            self._estimate(plan)
        return self._inflated(step, plan.with_options(learning.options))

    def _estimate(self, plan: Plan) -> None:
        learning, fixed = self._learning, dict[str, Any]()
        if learning.goes_on and "correlation" in self._unknown:
            fixed["correlation"] = _ROUGH
        if "background_error" in learning.options and not self._without_errors:
            # Each analysis has had its say in that.
            fixed["background_error"] = learning.options["background_error"]
        try:
            readings = read_background(own := plan.with_options(fixed))
            fresh = estimate(own, readings, learning.recent) | fixed
        except TooFew:
            if not learning.options:
                raise
            return
        evolves = learning.goes_on and plan.method._ensemble and plan.static is None
        if evolves and "radius" in fresh and self._run.method._sequential:
            assert readings.samples is not None
            sites = pooled_sites(readings.samples.columns or readings.samples.across)
            fresh["radius"] = _lengthened(fresh["radius"], plan, sites)
        learning.take(fresh)

    def _inflated(self, step: Step, plan: Plan) -> Plan:
        learning, method, self._factor = self._learning, plan.method, math.nan
        is_local, inflation = method._localization._is_local, method._inflation
        if inflation.is_adaptive:
            _, found = screened(plan)
            sizes = found.departure, *fixed_and_inflatable(method, found)
            self._factor = learning.adapted = adaptive_inflation(*sizes, learning.memory(step))
            return plan.with_options({"inflation": self._factor})
        is_unasked = self._may_inflate and plan.static is None and learning.inflates(is_local)
        if not (inflation.is_estimated or is_unasked):
            return plan
        factor, self._factor, learning.excess = auto_inflation(
            plan, screened(plan)[1], learning.excess
        )
        options: dict[str, Any] = {"inflation": factor}
        if plan.static is None and self._run.method._sequential:
            options |= learning.relaxation(self._asked, is_local)
        # Else members cluster, and leave the spread to an outlier (Sakov and Oke 2008).
        if is_unasked and not is_local and self._may_rotate:
            options["rotate"] = True
        return plan.with_options(options)

    @cached_property
    def _may_inflate(self) -> bool:
        return (
            self.frame.member is not None
            and self._run.method._sequential
            and self._learning.leaves_spread(self._asked)
        )

    @cached_property
    def _may_rotate(self) -> bool:
        """Not if anything else goes by member, such as a choice of physics."""
        own = (
            name for name, each in self.initial.variables.items() if self.frame.member in each.dims
        )
        others = set(own) - {self.frame.member, *self.frame.background.estimable}
        return not others and self._asked._given.isdisjoint(("rotate", "variables"))

    @cached_property
    def _has_spare_members(self) -> bool:
        """Beyond those that span the state, and one more."""
        background = self.frame.background
        return sum(
            self.initial.variables[name].size for name in background.estimable
        ) < background.members * (background.members - 1)

    def _is_linear(self, start: xr.Dataset, end: xr.Dataset) -> bool | None:
        """Spare members tell, by a regression of the forecast on its start."""
        if not self._has_spare_members:
            return None
        vector = StateVector(self.frame.background, self.frame.background.estimable)
        before, after = (centred(vector.vectors(each).T).T for each in (start, end))
        before, after = (
            each / np.maximum(np.linalg.norm(each, axis=0), 1e-300) for each in (before, after)
        )
        single = any(self.initial.variables[name].dtype.itemsize < 8 for name in vector.names)
        return bool(
            np.abs(after - before @ np.linalg.lstsq(before, after)[0]).max()
            < (1e-3 if single else 1e-7)
        )

    def see_forecast(self, start: xr.Dataset, end: xr.Dataset) -> None:
        if self._learning.is_linear is None and self._may_inflate:
            self._learning.is_linear = self._is_linear(start, end)

    def see_analysis(self, run: Analysis, fit: Observations) -> dict[str, float]:
        """Learn from it, and give the estimates that it used."""
        figures, learning, plan = self._run.learned(fit, self._factor), self._learning, run.plan
        if plan.is_analytic and self._unknown and learning.goes_on:
            used = run.tasks.compute(run.used)
            layer = with_nearest(plan.observations, plan.operator, plan.background).layer
            columns = "error", "layer", "background_error", "covariate", *SCALE_OPTIONS
            learning.remember(used.assign(layer=layer[used.row]), columns)
            if "background_error" in self._unknown:
                learning.background_errors(used, self._without_errors)
        return figures


def _lengthened(radius: Any, plan: Plan, sites: Observations) -> Any:
    if isinstance(radius, Mapping):
        return {name: _lengthened(each, plan, sites) for name, each in radius.items()}
    used = plan.observations.where(plan.observations.used)
    crowd = in_reach(used, used.points, radius) / (_CROWDED * plan.background.members)
    more = _MOST_LENGTHENING * observed_share(used, sites, radius) / (1 + crowd)
    return min(radius * (1 + more), longest_radius(plan.method, used.space))
