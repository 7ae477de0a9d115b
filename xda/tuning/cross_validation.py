"""Judging a method by the observations that it was not shown."""

import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError, XdaWarning
from xda.io import Source
from xda.methods import Method
from xda.observations.status import Status, flag, flag_attributes, is_used
from xda.pipeline import leave_one_out, sampling, sources
from xda.pipeline.estimation import Readings, estimate, read_background
from xda.pipeline.observing import observe_all
from xda.pipeline.pipeline import tasks_for
from xda.pipeline.plan import Plan, make_plan
from xda.pipeline.screening import moments
from xda.pipeline.tasks import Tasks
from xda.pipeline.withholding import predict, without
from xda.state.space import StateSpace
from xda.tuning.folds import Folds, fold_labels

_MOST_ESTIMATES = 10


def cross_validate(background: StateSpace, obs: Source, method: Method, folds: Folds) -> xr.Dataset:
    plan = make_plan(background, obs, method)
    if any(isinstance(each, sources.Given) for each in plan.placement.sources):
        raise XdaError(
            "cross_validate needs H of the analysis, which values computed elsewhere do not give. "
            "Pass the operator as a function of the Dataset."
        )
    labels, usable = fold_labels(folds, plan), is_used(plan.placement.status)
    fold = pd.factorize(labels, use_na_sentinel=False)[0]
    singly = np.bincount(fold[usable]).max() == 1 and leave_one_out.has_closed_form(plan)
    if singly:  # else each fold is checked, since it has fewer observations
        sampling.provisional(plan).check()
    readings = read_background(tasks_for(background), plan)
    cells = leave_one_out.cells_read(tasks_for(background), plan) if singly else []
    analysis, error = np.full(plan.shape, np.nan), plan.matched.error.copy()
    first = True
    for bundle, fitted in _fitted(plan, fold, readings):
        error[bundle] = fitted.matched.error[bundle]
        if singly:
            analysis[bundle] = _singly(fitted, bundle, cells)
            continue
        for each in np.unique(fold[bundle & usable]):
            with warnings.catch_warnings():
                if not first:  # every fold would say the same
                    warnings.simplefilter("ignore", XdaWarning)
                analysis[fold == each] = predict(tasks_for(background), fitted, fold == each)
            first = False
    return _table(plan, labels, error, readings.observed.background, analysis)


def _fitted(plan: Plan, fold: Integers, readings: Readings) -> Iterator[tuple[Booleans, Plan]]:
    """Rows, and options estimated without them. Of very many folds, several share an estimate."""
    if not plan.unknowns:
        yield np.ones(len(fold), bool), plan
        return
    usable = is_used(plan.placement.status)
    bundles = np.searchsorted(np.unique(fold[usable]), fold) % _MOST_ESTIMATES
    for each in np.unique(bundles[usable]):
        training = without(plan, bundles == each)
        yield bundles == each, plan.with_options(estimate(Tasks(), training, readings))


def _singly(plan: Plan, rows: Booleans, cells: list[leave_one_out.Cells]) -> Floats:
    tasks = tasks_for(plan.background)
    observed = tasks.compute(observe_all(tasks, plan, plan.background.dataset))
    found = sampling.innovations(plan, observed)
    increments = leave_one_out.increments(plan, found, cells, rows)
    return (observed.background + increments)[rows]  # type: ignore[no-any-return]


def _table(plan: Plan, labels: Array, error: Floats, before: Floats, after: Floats) -> xr.Dataset:
    status = plan.placement.status.astype(np.int8)
    background, background_spread = moments(before)
    flag(status, np.isnan(background), Status.MASKED)
    analysis, analysis_spread = moments(np.where(is_used(status)[:, None], after, np.nan))
    columns = {
        "value": (plan.matched.value, "observed value"),
        "error": (error, "standard deviation of the observation's error"),
        "background": (background, "mean of H(background)"),
        "analysis": (analysis, "mean of H(analysis made without this fold)"),
        "background_spread": (background_spread, "spread of H(background)"),
        "analysis_spread": (analysis_spread, "spread of H(analysis made without this fold)"),
        "fold": (labels, "the rows withheld together"),
        "used": (is_used(status), "whether it was predicted"),
    }
    own: dict[Hashable, Any] = {
        name: ("obs", values, {"long_name": meaning}) for name, (values, meaning) in columns.items()
    }
    own["status"] = "obs", status, flag_attributes()
    riding = plan.matched.table.drop_vars(["value", "error"])
    riding = riding.rename({name: f"input_{name}" for name in own if name in riding})
    return riding.assign(own).assign_attrs(xda_method=plan.method.name)
