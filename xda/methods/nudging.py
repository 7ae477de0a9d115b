"""Newtonian relaxation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from xda import lengths
from xda.arrays import Floats
from xda.covariance.localization import Localization, Radius
from xda.errors import XdaError
from xda.methods.cressman import Cressman, SuccessiveCorrection
from xda.methods.families import AnalysisMethod, Localizable
from xda.methods.in_time import Filter, Memory, Problem, Report, Step
from xda.state.angles import find_angles, nearest_to, within_a_turn
from xda.state.copies import restate


@dataclass(frozen=True, kw_only=True)
class Nudging(Localizable, Filter):
    """Nudging: dx/dt = model + (y − x) / timescale (Hoke and Anthes 1976), split in two.

    After a forecast of length Δt the state takes 1 − exp(−Δt / timescale) of Cressman's increment.

    Parameters
    ----------
    timescale : float or str, optional
        In which a misfit falls to 1/e. By default, the time since the last analysis.
    radius : float, str, mapping or xarray.DataArray, optional
        Where an observation's weight reaches zero. By default, just under one grid cell.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> result = xda.cycle(model, model.initial([0.0]), obs, xda.Nudging(timescale=1, radius=1))
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([1.896, 2.594])
    """

    name: ClassVar[str] = "nudging"
    _reasons: ClassVar[Mapping[str, str]] = SuccessiveCorrection._reasons
    _any_members: ClassVar[bool] = True
    _on_vectors: ClassVar[bool] = False
    _needs_errors: ClassVar[bool] = False

    timescale: lengths.Duration | None = None
    radius: Radius = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.operators:
            raise XdaError(
                "nudging draws each variable to its own observations, so it cannot use operators. "
                'Use "3dvar" or an ensemble method.'
            )
        if self.timescale is not None:
            lengths.split(self.timescale, "timescale", '"6 h"')

    def _share(self, problem: Problem, step: Step) -> float:
        if self.timescale is None:
            return float(-np.expm1(-1)) * step.moves
        return float(-np.expm1(-step.interval / problem.duration(self.timescale, "timescale")))

    @cached_property
    def _localization(self) -> Localization:
        return self._as(Cressman, radius=1.0 if self.radius is None else self.radius)._localization

    def _spreading(self, problem: Problem) -> AnalysisMethod:
        def make() -> AnalysisMethod:
            radius = problem.pipeline.within_a_cell() if self.radius is None else self.radius
            return problem.pipeline.adopt(self._as(Cressman, radius=radius))

        return problem.once("spreading", make)

    def _start(self, problem: Problem) -> Memory:
        self._share(problem, problem.steps[0])
        self._spreading(problem)
        return {"state": problem.initial}

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        return {"state": problem.pipeline.forecast(memory["state"], step)}

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        state, share, values = memory["state"], self._share(problem, step), {}
        full = problem.pipeline.analyse(self._spreading(problem), state, step)
        turns = find_angles(state, state.data_vars)
        for name in state.data_vars:
            before, after = (each.variables[name].data for each in (state, full.analysis))
            if after is not before and before.dtype.kind == "f":
                values[name] = _part_way(before, after, share, turns.get(name))
        report = problem.pipeline.refitted(replace(full, analysis=restate(state, values)))
        return {"state": report.analysis}, report


def _part_way(before: Floats, after: Floats, share: float, turn: float | None) -> Floats:
    """A direction, which has a full `turn`, goes the shorter way round."""
    if turn is None:
        return before + share * (after - before)
    moved = before + share * nearest_to(after - before, 0, turn)
    return np.where(after == before, before, within_a_turn(moved, before, turn))
