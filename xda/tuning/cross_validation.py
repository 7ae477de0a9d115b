"""Judging a method by the observations that it was not shown."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError, XdaWarning
from xda.grids.grid import Grid
from xda.io.collect import Source
from xda.kernels.members import moments
from xda.methods.families import AnalysisMethod
from xda.observations.interpolation import Interpolation, Sampler
from xda.observations.table import Status, flag, is_used
from xda.pipeline.analysis import analyze, read
from xda.pipeline.plan import Plan, make_plan
from xda.pipeline.results import COLUMNS, observation_table
from xda.progress import step
from xda.state.space import Layout, StateSpace
from xda.tuning.estimation import Readings, estimate, read_background, tuned
from xda.tuning.folds import Folds, fold_labels
from xda.tuning.leave_one_out import cells_read, has_closed_form, left_out
from xda.tuning.sampling import FEWEST, TooFew, provisional

_MOST_ESTIMATES = 10
_FEW = 2 * FEWEST  # observations, of which an estimate can spare no more than one fold


def cross_validate(
    background: StateSpace, obs: Source, method: AnalysisMethod, folds: Folds
) -> xr.Dataset:
    plan = make_plan(background, read(obs, background, method), method)
    if plan.operator.is_supplied:
        raise XdaError(
            "cross_validate needs H of the analysis, which values computed elsewhere do not give. "
            "Pass the operator as a function of the Dataset."
        )
    labels, usable = fold_labels(folds, plan.observations, method.seed), plan.observations.used
    fold = pd.factorize(labels, use_na_sentinel=False)[0]
    alone = usable & (np.bincount(fold, usable)[fold] == 1)
    alone &= alone.sum() > usable.sum() / 2 and has_closed_form(plan)
    if alone.any():  # else each fold is checked, since it has fewer observations
        provisional(plan).check()
    readings, cells = read_background(plan), cells_read(plan) if alone.any() else []
    analysis = np.full(readings.observed.predicted.shape, np.nan)
    error = plan.observations.error.copy()
    with warnings.catch_warnings(), step("") as reword:
        done, count = 0, int(usable.sum())
        for bundle, fitted in _fitted(plan, fold, readings):
            error[bundle] = fitted.observations.error[bundle]
            # What was estimated may have taken the closed form away.
            if (rows := bundle & alone & has_closed_form(fitted)).any():
                analysis[rows] = left_out(fitted, cells, rows)[rows]
            done += int(rows.sum())
            for each in np.unique(fold[bundle & usable & ~rows]):
                reword(f"{done:,} of {count:,} observations predicted")
                done += int((usable & (fold == each)).sum())
                analysis[fold == each] = _withheld(fitted, fold == each)
                warnings.simplefilter("ignore", XdaWarning)  # every fold would say the same
    return _table(plan, labels, error, readings.observed.predicted, analysis)


def _fitted(plan: Plan, fold: Integers, readings: Readings) -> Iterator[tuple[Booleans, Plan]]:
    """Rows, and options estimated without them. Of very many folds, several share an estimate."""
    if not plan.unknowns:
        yield np.ones(len(fold), bool), plan
        return
    usable = plan.observations.used
    bundles = np.searchsorted(np.unique(fold[usable]), fold)
    if usable.sum() > _FEW:
        bundles %= _MOST_ESTIMATES
    for each in np.unique(bundles[usable]):
        rows = bundles == each
        try:
            options = estimate(_without(plan, rows), readings)
        except TooFew as error:
            raise TooFew(
                f"Cross-validation estimates the options anew without each fold, which here leaves "
                f'{(usable & ~rows).sum():,} observations; folds="loo" leaves the most. {error}'
            ) from error
        yield rows, plan.with_options(options)


def _without(plan: Plan, withheld: Booleans) -> Plan:
    """The rows stay placed, so that H still gives their values."""
    status = plan.observations.status.copy()
    flag(status, withheld, Status.THINNED)
    return replace(plan, observations=plan.observations.assign(status=status))


def _withheld(plan: Plan, rows: Booleans) -> Floats:
    """H(analysis) (row, member) at these rows, of an analysis made without them."""
    H, plan = plan.operator.at(rows), _without(plan, rows)
    if plan.operator.only_interpolates:
        # Later passes start from the analysis at the other observations too.
        needed = H if len(plan.method._passes()) == 1 else plan.operator
        plan = replace(plan, targets=_read_by(needed.direct, plan) or plan.targets, parameters=[])
    run = analyze(
        plan.background, plan.observations, plan.method, place=lambda *_: plan, tune=tuned
    )
    values = H(Sampler(run.tasks, run.state, plan.background.member))
    return run.tasks.compute(run.tasks.add("withheld", np.compress, rows, values, 0))  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class _Sparse(Grid):
    """Methods pass over columns that have no position."""

    wanted: Integers

    def points(self, nodes: Integers, time: int = 0) -> Floats:
        points, wanted = np.full((len(nodes), 3), np.nan), np.isin(nodes, self.wanted)
        points[wanted] = super().points(nodes[wanted], time)
        return points


def _read_by(reading: Sequence[Interpolation], plan: Plan) -> list[Layout]:
    """The targets that are read, on grids with only the columns that are read."""
    names = {each.layout.name for each in reading}
    targets = [each for each in plan.targets if each.name in names]
    if getattr(plan.method, "stride", 1) > 1:
        return targets
    grids = {}
    for grid in {each.grid for each in targets}:
        nodes = [each.stencil.place.node.ravel() for each in reading if each.layout.grid is grid]
        own = {each.name: getattr(grid, each.name) for each in fields(Grid)}
        grids[grid] = _Sparse(**own, wanted=np.unique(np.concatenate(nodes)))
    return [replace(each, grid=grids[each.grid]) for each in targets]


def _table(plan: Plan, labels: Array, error: Floats, before: Floats, after: Floats) -> xr.Dataset:
    status, (background, spread) = plan.observations.status.copy(), moments(before)
    flag(status, np.isnan(background), Status.MASKED)
    analysis, analysis_spread = moments(np.where(is_used(status)[:, None], after, np.nan))
    values = status, error, background, analysis, spread, analysis_spread
    columns = {**dict(zip(COLUMNS, values, strict=True)), "fold": labels}
    words = {"after": "analysis made without this fold", "inflated": "", "use": "predicted"}
    return observation_table(plan.observations, columns, **words).assign_attrs(
        xda_method=plan.method.name
    )
