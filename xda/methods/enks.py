"""Ensemble smoothers: the LETKF on states of several times."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda.labelled import Variable
from xda.methods.families import AnalysisMethod, Inflated, Localized, Weighted
from xda.methods.in_time import Memory, Problem, Report, Step, TimeMethod
from xda.methods.letkf import LETKF
from xda.options import check_count
from xda.state.copies import restate

_LAG = "xda_lag"


@dataclass(frozen=True, kw_only=True)
class EnsembleSmoother(Localized, Inflated, Weighted, TimeMethod):
    """It takes every option of the `LETKF`.

    Parameters
    ----------
    stride : int
        Solve at every so many points, and interpolate the transforms. It is an approximation.
    """

    _uses: ClassVar[tuple[str, ...]] = ("smooth",)
    _reasons: ClassVar[Mapping[str, str]] = {"covariance": "its covariance is that of the members."}
    _ensemble: ClassVar[bool] = True
    _on_vectors: ClassVar[bool] = False

    stride: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._as(LETKF)  # which checks them

    def _filter(self, problem: Problem) -> AnalysisMethod:
        return problem.once("filter", lambda: problem.pipeline.adopt(self._as(LETKF)))

    def _start(self, problem: Problem) -> Memory:
        self._filter(problem)
        return {"state": problem.initial, "held": []}


@dataclass(frozen=True, kw_only=True)
class ES(EnsembleSmoother):
    """The ensemble smoother (van Leeuwen and Evensen 1996): a free run, then one analysis.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> initial = xr.Dataset({"u": ("member", [-1.0, 0, 1])}, {"time": 0})
    >>> obs = pd.DataFrame({"time": [1, 2], "u": 3.0, "u_error": 1.0})
    >>> model = lambda state, t0, t1: state
    >>> xda.smooth(model, initial, obs, xda.ES())["analysis"]["u"].mean("member").values.round(3)
    array([2., 2., 2.])
    """

    name: ClassVar[str] = "es"
    _sequential: ClassVar[bool] = False
    _joins_times: ClassVar[bool] = True

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        memory["held"].append(state := problem.pipeline.forecast(memory["state"], steps[0]))
        return {**memory, "state": state}, []

    def _finish(self, problem: Problem, memory: Memory) -> list[Report]:
        return problem.pipeline.analyse_together(self._filter(problem), memory["held"])


@dataclass(frozen=True, kw_only=True)
class EnKS(EnsembleSmoother):
    """The ensemble Kalman smoother (Evensen and van Leeuwen 2000).

    Each analysis applies its transforms to the earlier states too. These are not inflated or
    relaxed again, and `time_radius` limits how far back an observation counts.

    Parameters
    ----------
    lag : int, optional
        How many later times inform each state. By default, all.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> initial = xr.Dataset({"u": ("member", [-1.0, 0, 1])}, {"time": 0})
    >>> obs = pd.DataFrame({"time": [1, 2], "u": 3.0, "u_error": 1.0})
    >>> model = lambda state, t0, t1: state
    >>> result = xda.smooth(model, initial, obs, xda.EnKS(lag=1))
    >>> result["analysis"]["u"].mean("member").values.round(3)
    array([1.5, 2. , 2. ])
    """

    name: ClassVar[str] = "enks"

    lag: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lag is not None:
            check_count(self.lag, "lag", least=0)

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        (step,), held = steps, memory["held"]
        state = problem.pipeline.forecast(memory["state"], step)
        held = (
            self._analysed(problem, held, state, step)
            if len(step.rows)
            else [*held, Report(step, state, state)]
        )
        state, is_full = held[-1].analysis, self.lag is not None and len(held) > self.lag
        final = [problem.pipeline.refitted(held.pop(0))] if is_full else []
        return {"state": state, "held": held}, final

    def _finish(self, problem: Problem, memory: Memory) -> list[Report]:
        return [problem.pipeline.refitted(each) for each in memory["held"]]

    def _analysed(
        self, problem: Problem, held: list[Report], state: xr.Dataset, step: Step
    ) -> list[Report]:
        """The earlier states go along as further variables."""
        method = self._filter(problem)
        past = {name: f"xda_past_{name}" for name in method.variables or () if held}
        whole = state.assign(
            {own: _stacked([each.analysis for each in held], name) for name, own in past.items()}
        )
        since = xr.Variable(_LAG, [each.step.elapsed - step.elapsed for each in held])
        done = problem.pipeline.analyse(
            _with_past(method, past), whole, step, dict.fromkeys(past.values(), since)
        )
        new = done.analysis.variables
        earlier = [
            replace(
                each,
                analysis=restate(
                    each.analysis, {name: new[own].data[lag].copy() for name, own in past.items()}
                ),
            )
            for lag, each in enumerate(held)
        ]
        return [
            *earlier,
            replace(done, forecast=state, analysis=done.analysis.drop_vars(past.values())),
        ]


def _with_past(method: AnalysisMethod, past: Mapping[str, str]) -> AnalysisMethod:
    """What the options say of a variable holds for its past too."""

    def both(names: Iterable[str]) -> list[str]:
        return [*names, *(past[name] for name in names if name in past)]

    options: dict[str, Any] = {"variables": both(method.variables or ())}
    for option, given in (("bounds", method.bounds), ("transforms", method.transforms)):
        assert not isinstance(given, str)
        options[option] = given and {
            **given,
            **{past[name]: each for name, each in given.items() if name in past},
        }
    influence = {key: both(names) for key, names in method._localization._may_update.items()}
    return method._with(**options, influence=influence or None)


def _stacked(states: list[xr.Dataset], name: Hashable) -> Variable:
    first = states[0].variables[name]
    data = np.stack([state.variables[name].data for state in states])
    return xr.Variable((_LAG, *first.dims), data, first.attrs, first.encoding)
