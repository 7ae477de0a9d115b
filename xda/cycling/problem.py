"""Everything that a method is given: the model, the state's space, and the observations."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Array, Floats
from xda.covariance.evidence import ensemble_evidence
from xda.cycling import batch as batches
from xda.cycling.base import TimeMethod
from xda.cycling.batch import Batch, Operator
from xda.cycling.forecasting import Function, Model
from xda.cycling.frame import Frame
from xda.cycling.observing import Observer
from xda.cycling.probing import Caller
from xda.cycling.steps import (
    Fit,
    Report,
    Step,
    in_whole_numbers,
    initial_time,
    steps_through,
    timetable,
)
from xda.cycling.uncertainty import Root, Uncertainty, root_of
from xda.cycling.vectors import StateVector
from xda.errors import XdaError, listing
from xda.io import Source
from xda.observations.matching import check_errors
from xda.observations.status import is_used

Kept = TypeVar("Kept")
Pair = tuple[Floats | None, Floats | None]  # of the forecast, and of the analysis


class Problem:
    def __init__(
        self,
        model: Function,
        initial: xr.Dataset,
        obs: Source,
        method: TimeMethod,
        door: str,
        at: Any = None,
        until: Any = None,
    ) -> None:
        origin = initial_time(initial)
        self.method, self.door, self._has_dates = method, door, origin.dtype != float
        self.initial, self.frame = initial, Frame(initial)
        self._check_members()
        self.model = Model(model, self.frame.member, lambda: self.space)
        self.observer = Observer(self.frame, self.initial, obs, method)
        matched = self.observer.matched
        table = timetable(origin, matched, at, until, None if method._windowed else method.window)
        if door == "smooth" and table[0][1] > 0:
            table.insert(0, (steps_through(origin, table[:1])[0].start, 0.0, np.arange(0)))
        self.steps = steps_through(origin, table)
        if initial["time"].dtype.kind in "iu":
            self.steps = in_whole_numbers(self.steps)
        if method._needs_errors:
            self.check_errors()
        self.estimated: dict[str, Any] = {}  # options, for the result's attributes
        self._kept: dict[object, Any] = {}
        self._matrices: dict[bytes, tuple[Any, Floats] | None] = {}

    def check_errors(self, estimable: bool = False) -> None:
        """If errors are `estimable`, a variable may state none at all."""
        matched = self.observer.matched
        within = np.zeros(len(matched.value), bool)
        within[np.concatenate([step.rows for step in self.steps])] = True
        if estimable:
            within &= np.isin(matched.variable, matched.variable[~np.isnan(matched.error)])
        check_errors(matched, within & is_used(matched.status))

    def _check_members(self) -> None:
        method, member = self.method, self.frame.member
        members = 0 if member is None else self.initial.sizes[member]
        if method._ensemble and members < 2:
            raise XdaError(
                f"{method.name} needs an ensemble of two members or more, and initial has the "
                f"dimensions {listing(self.initial.dims)}. Add members, name their dimension with "
                "initial.xda.assign_roles(member=...), or use a method such as 'ekf'."
            )
        if members and not (method._ensemble or method._any_members):
            raise XdaError(
                f"{method.name} starts from one state and its background_error, but initial has "
                f"members along {member!r}. Take their mean, or use an ensemble method."
            )

    @cached_property
    def space(self) -> StateVector:
        return StateVector(self.initial, self.frame, self.method)

    def once(self, key: object, make: Callable[[], Kept]) -> Kept:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]  # type: ignore[no-any-return]

    def covariance(self, value: Uncertainty | None, option: str) -> Root:
        if value is None:
            raise XdaError(
                f"{self.method.name} needs {option}: a standard deviation, one for each variable, "
                "a covariance matrix, or an xda.Covariance."
            )
        return self.once(option, lambda: root_of(value, option, self.space))

    @property
    def model_error(self) -> Root | None:
        given = self.method.model_error
        return None if given is None else self.covariance(given, "model_error")

    def duration(self, value: lengths.Duration, option: str) -> float:
        return lengths.duration(value, option, self._has_dates)

    def random(self, step: Step | None = None, stream: int = 0) -> np.random.Generator:
        """Depends on nothing that was drawn before, so a resumed run draws the same."""
        index = 0 if step is None else step.index + 1
        # A spawn key keeps these apart from what a user draws with the same seed.
        sequence = np.random.SeedSequence(self.method.seed, spawn_key=(0x78DA, index, stream))
        return np.random.default_rng(sequence)

    def observations(
        self, step: Step, x: Floats, spread: Floats | None = None, weights: Floats | None = None
    ) -> Batch:
        """Screened against the forecast x. `spread` is a root (n, k) of a single x's covariance."""
        if not len(step.rows):
            return batches.empty_batch(self.observer, self.space, step, self.method)
        plan = self.observer.plan(self.initial, step.rows, self.method, updates=False)
        key = self.observer.network(step.rows)
        if key not in self._matrices:
            if len(self._matrices) > 16:
                self._matrices.clear()
            self._matrices[key] = batches.as_matrix(plan, self.space)
        linear = self._matrices[key]
        caller = self._caller_for(step) if linear is None else None
        operator = Operator(self.observer, self.space, step, self.method, linear, caller)
        if not self.method.qc or (spread is None and weights is None):
            return batches.screened(operator, plan, operator(x), None)
        root = None if spread is None else np.diag(spread) if spread.ndim == 1 else spread
        return batches.screened(operator, plan, *_at_observations(operator, x, root, weights))

    def _caller_for(self, step: Step) -> Caller:
        """One for each set of observed variables, since each has its own operators."""
        return self.once(
            ("caller", *np.unique(self.observer.matched.variable[step.rows])),
            lambda: Caller("An operator", self.frame.member is not None, self.space.sizes_of),
        )

    def report(
        self,
        step: Step,
        forecast: Floats,
        analysis: Floats,
        batch: Batch,
        *,
        roots: Pair = (None, None),
        weights: Pair = (None, None),
        figures: Mapping[str, float | Array] | None = None,
    ) -> Report:
        states, fit, found = [], None, dict(figures or {})
        for x, weight in zip((forecast, analysis), weights, strict=True):
            if not np.isfinite(x).all():
                raise XdaError(
                    f"{self.method.name} gave NaN or infinity at time {step.time}. Check that the "
                    "operators are finite near the forecast, and the sizes of the errors."
                )
            state = self.space.result(x, step.time)
            own = {} if weight is None else {"weight": (self.space.member, weight)}
            states.append(state.assign_coords(own) if own else state)
        if len(step.rows):
            before = _at_observations(batch.operator, forecast, roots[0], weights[0])
            after = _at_observations(batch.operator, analysis, roots[1], weights[1])
            fit = Fit(batch.status, batch.stated_error, *before, *after)
        if forecast.ndim == 2 and len(batch) and "log_evidence" not in found:
            members = batch.observe(forecast).T
            found["log_evidence"] = ensemble_evidence(batch.value, batch.error, members)
        errors = {
            f"{name}_{kind}": self._described(name, field, kind)
            for kind, root in zip(("background_error", "error"), roots, strict=True)
            if root is not None
            for name, field in self.space.fields(np.linalg.norm(root, axis=1)).items()
        }
        return Report(step, states[0], states[1], fit, found, errors)  # type: ignore[arg-type]

    def _described(self, name: Any, field: xr.Variable, kind: str) -> xr.Variable:
        stage, attrs = (
            "analysis" if kind == "error" else "forecast",
            self.initial.variables[name].attrs,
        )
        field.attrs = {"long_name": f"{stage} standard deviation"}
        field.attrs |= {"units": attrs["units"]} if "units" in attrs else {}
        return field


def _at_observations(
    operator: Operator, x: Floats, root: Floats | None, weights: Floats | None
) -> tuple[Floats, Floats]:
    """Mean and spread of H."""
    values = operator(x)
    if x.ndim == 1:
        spread = (
            np.nan * values if root is None else np.linalg.norm(operator.along(x, root), axis=1)
        )
        return values, spread
    w = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    mean = w @ values
    return mean, np.sqrt(w @ (values - mean) ** 2 * len(x) / max(len(x) - 1, 1))
