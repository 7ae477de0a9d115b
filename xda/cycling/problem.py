"""Everything that a method in time is given: the model, the state's space, and the observations."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Array, Floats
from xda.covariance.inflation import NO_INFLATION, Inflation
from xda.covariance.observation_errors import ObservationErrors
from xda.covariance.roots import Root
from xda.covariance.stated import Uncertainty, root_of
from xda.cycling import checks
from xda.cycling.analyses import Analyses
from xda.cycling.differences import Caller
from xda.cycling.external.ensemble import Members
from xda.cycling.forecasting import Model, ModelFunction
from xda.cycling.frame import Frame
from xda.cycling.learning import Learning, figures_of
from xda.cycling.observer import Observer
from xda.cycling.timetable import Timing, in_whole_numbers, steps_through
from xda.errors import XdaError, listing, warn
from xda.io.collect import Source
from xda.labelled import Variable
from xda.methods.base import option_names
from xda.methods.in_time import Dynamics, Memory, Pair, Report, Step, TimeMethod
from xda.methods.misfit import Misfit, VectorOperator, on_scales
from xda.observations.linearization import as_matrix
from xda.observations.matching import check_errors, with_errors, without_errors
from xda.observations.operators import ObservationOperator
from xda.observations.table import Observations
from xda.options import chosen_names
from xda.pipeline.plan import check_names, described, screening_for
from xda.pipeline.results import deviation_field
from xda.state.copies import restate
from xda.state.vector import StateVector
from xda.tuning.inflation import adaptive_inflation, network_excess


class CycleProblem:
    """The `Problem` of `xda.methods.in_time`."""

    is_dated = False  # whether the observations are read cycle by cycle

    def __init__(
        self,
        model: ModelFunction | Members,
        frame: Frame,
        obs: Source,
        method: TimeMethod,
        *,
        use: str,
        timing: Timing,
        reading: Mapping[str, Any] | None = None,
    ) -> None:
        self.asked, self.use, self.frame, self.initial = method, use, frame, frame.initial
        self.method, self.natural_bounds = method._bounded(frame.background, self._updated())
        self.timing, self._has_dates = timing, timing.origin.dtype != float
        checks.check_members(self.method, frame)
        checks.check_timing(self.method, frame, timing)
        self.model = Model(model, frame.member, lambda: self.vector)
        self.members = self.model.members
        table = self._timetable(obs, reading or {})
        if use == "smooth" and table[0][1] > 0:
            table.insert(0, (steps_through(timing.origin, table[:1])[0].start, 0.0, np.arange(0)))
        self.steps = steps_through(timing.origin, table)
        if self.initial["time"].dtype.kind in "iu":
            self.steps = in_whole_numbers(self.steps)
        self.learning, self._factor, self.lacking = Learning(), math.nan, self._without_errors()
        self.pipeline = Analyses(self)
        self._kept: dict[object, Any] = {}

    def _timetable(self, obs: Any, reading: Mapping[str, Any]) -> list[tuple[Any, float, Any]]:
        method = self.asked
        self.observer = Observer(self.frame, obs, method._shown, reading)
        return self.timing.table(self.observer.table, None if method._windowed else method.window)

    def arrive(self, step: Step) -> Step:
        """With its observations at hand."""
        return step

    def _without_errors(self) -> list[str]:
        """A filter's spread tells how much of the innovations is the observations' own error."""
        shown = self.asked._shown
        learns = self.use == "cycle" and "inflation" in option_names(type(shown))
        learns &= "background_error" not in shown._needs.fields
        return without_errors(self.observer.table) if learns else []

    def _updated(self) -> list[Hashable]:
        """What the method may change. In the pipeline, only members can move a parameter."""
        method, background = self.asked, self.frame.background
        asked = chosen_names(method.variables)
        by_members = background.member and getattr(method._shown, "_ensemble", False)
        placed_only = not (method._on_vectors or by_members)
        return [
            name
            for name in background.estimable
            if (asked is None or name in asked)
            and not (placed_only and background.is_parameter(name))
        ]

    def start(self) -> Memory:
        """The method's first memory. Mistakes that need no run of the model show here."""
        method = self.method
        if method._needs_errors:
            self.check_errors()
        if method._on_vectors:
            check_names(method, self.frame.background)
            method._localization._check_observed(self.observer.table.names)
            if method._inflation.rotate and self.vector.left_out:
                warn(
                    f"{method.name} does not carry {listing(self.vector.left_out)}, so rotate "
                    "parts its members from the others. Leave out rotate or variables."
                )
        elif method.model_error is not None and self.frame.member is None:
            raise XdaError(
                f"model_error is drawn for each member, but initial has none. Leave it out for "
                f"{method.name}, or use a method that carries a covariance, such as 'kf'."
            )
        checks.check_correlation(method, self.steps)
        self.model_error  # noqa: B018  (building it checks it)
        return method._start(self)

    def check_errors(self, estimable: bool = False) -> None:
        """If errors are `estimable`, a variable may state none at all."""
        rows = np.sort(np.concatenate([step.rows for step in self.steps]))
        table = self.observer.table.take(rows)
        check_errors(table, without_errors(self.observer.table) if estimable else self.lacking)

    def once[Kept](self, key: object, make: Callable[[], Kept]) -> Kept:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]  # type: ignore[no-any-return]

    def duration(self, value: lengths.Duration, option: str) -> float:
        return lengths.duration(value, option, self._has_dates)

    def random(self, step: Step | None = None, stream: int = 0) -> np.random.Generator:
        """Depends on nothing that was drawn before, so a resumed run draws the same."""
        index = 0 if step is None else step.index + 1
        # A spawn key keeps these apart from what a user draws with the same seed.
        sequence = np.random.SeedSequence(self.method.seed, spawn_key=(0x78DA, index, stream))
        return np.random.default_rng(sequence)

    def with_learned_errors(self, table: Observations) -> Observations:
        """One stands in for those that are not known yet."""
        known = self.learning.deviations
        return with_errors(table, {name: known.get(name, 1.0) for name in self.lacking} or None)

    def seed(self, step: Step) -> int:
        return int(self.random(step).integers(2**63))

    @cached_property
    def vector(self) -> StateVector:
        method, background = self.method, self.frame.background
        if method._on_vectors:
            background = background.analysed_as(
                method.transforms, method.bounds, self._first_reports
            ).with_fixed_transforms()
        return StateVector(
            background,
            background.estimated(method.variables),
            self.frame.recognised(self.initial)[0],
        )

    def _first_reports(self, name: str) -> tuple[Floats, Floats]:
        """Those of one step, so that a run which is given later ones resumes to the same."""
        each = (self.observer.table.take(step.rows).reports_of(name) for step in self.steps)
        return next((own for own in each if len(own[0])), (np.empty(0), np.empty(0)))

    def covariance(self, value: Uncertainty | None, option: str) -> Root:
        if value is None:
            raise XdaError(
                f"{self.method.name} needs {option}: a standard deviation, one for each variable, "
                "a covariance matrix, or an xda.Covariance."
            )
        return self.once(option, lambda: root_of(value, option, self.vector))

    @property
    def model_error(self) -> Root | None:
        given = self.method.model_error
        return None if given is None else self.covariance(given, "model_error")

    def with_model_error(self, step: Step, x: Floats) -> Floats:
        """Each member with its own draw."""
        root = self.model_error
        return x + root.draw(self.random(step, 1), len(x)) if root and step.moves else x

    def checked_adjoint(self, x: Floats) -> Dynamics:
        """The model, once its adjoint has been tried at x."""

        def checked() -> Dynamics:
            moving = next((step for step in self.steps[:2] if step.moves), None)
            self.model.check_adjoint(self.method.name, x, moving, self.random(stream=1))
            return self.model.quickest()

        return self.once("adjoint", checked)

    def inflation(
        self, step: Step, forecast: Callable[[], tuple[Floats, Floats | None]]
    ) -> Inflation:
        """For this step. An adaptive one asks for the forecast: members, or x and its root."""
        inflation, learning, self._factor = self.method._inflation, self.learning, math.nan
        if not len(step.rows):
            return NO_INFLATION
        if set(self.lacking) - learning.errors.keys():
            x, root = forecast()
            misfit = self.misfit(step, x, root)
            mean, spread = misfit.moments(x, root, None)
            learning.start_errors(
                misfit.verdicts.assign(background=mean, background_spread=spread), self.lacking
            )
        if inflation.is_estimated or self._inflates_unasked(step, forecast):
            x, root = forecast()
            d = (misfit := self.misfit(step, x, root))(x)
            spread = (
                d.std(axis=0, ddof=1)
                if root is None
                else np.linalg.norm(misfit.along(x, root), axis=1)
            )
            sizes, relaxation = (np.atleast_2d(d).mean(axis=0), np.ones(len(misfit)), spread), {}
            if inflation.is_adaptive:
                self._factor = learning.adapted = adaptive_inflation(*sizes, learning.memory(step))
            else:
                learning.excess = network_excess(*sizes, learning.excess)
                self._factor = learning.excess.factor
                relaxation = learning.relaxation(self.method, self.method._localization._is_local)
            inflation = replace(inflation, factor=self._factor, **relaxation)  # type: ignore[arg-type]
        return replace(inflation, seed=self.seed(step)) if inflation.is_random else inflation

    def _inflates_unasked(
        self, step: Step, forecast: Callable[[], tuple[Floats, Floats | None]]
    ) -> bool:
        method, learning = self.method, self.learning
        if not (
            method._inflates_unasked
            and method.model_error is None
            and learning.leaves_spread(method)
        ):
            return False
        if learning.is_linear is None and step.moves:
            learning.is_linear = self.model.is_linear(*forecast(), step)
        return learning.is_linear is False

    def network(self, step: Step) -> bytes:
        """The same for the same sites and errors."""
        return self.observer.network(step.rows) + self.observer.table.error[step.rows].tobytes()

    def misfit(
        self, step: Step, x: Floats, root: Floats | None = None, weights: Floats | None = None
    ) -> Misfit:
        """Screened against the forecast: members with their weights, or one x with its root."""
        method, transforms = self.method, self.vector.background.transforms
        if not len(step.rows):
            none = self.observer.table.part(step.rows)
            operator = self._operator(step, ObservationOperator([], 0))
            return Misfit(step.time, operator, none, none, ObservationErrors(none.error), {})
        timed = method._needs.time_scale
        background, table, H = self.observer.placed(
            restate(self.initial, {}, step.time) if timed else self.initial, step.rows, timed
        )
        operator = self._operator(step, H)
        table = described(self.with_learned_errors(table), H, background, method)
        if method.qc and (root is not None or weights is not None):
            mean, spread = operator.moments(x, root, weights)
            for name in transforms.keys() & table.names if root is None else ():
                rows = table.rows_of(name)
                with np.errstate(all="ignore"):
                    spread[rows] = transforms[name].deviation_on_scale(spread[rows], mean[rows])
            table = table.assign(predicted=mean[:, None], background_error=np.nan_to_num(spread))
        else:
            table = table.assign(predicted=np.atleast_2d(operator.predict(x)).T)
        screening = screening_for(method, self.vector.background, table.names, advise=False)
        verdicts, used = screening(table)
        R = ObservationErrors.of(method._obs_correlation, used)
        return Misfit(step.time, operator, verdicts, used, R, transforms)

    def _operator(self, step: Step, H: ObservationOperator) -> VectorOperator:
        make = partial(as_matrix, H, self.vector)
        linear = self.observer.remembered(
            "matrix", self.frame.background, step.rows, make, lambda _: True
        )
        if linear is not None:
            return VectorOperator.linear(*linear)

        def predict(x: Floats) -> Floats:
            values = self.observer.observe(self.vector.dataset(x, step.time), step.rows).T
            return values if x.ndim == 2 else values[0]

        def along(x: Floats, root: Floats) -> Floats:
            """The transforms are differenced with H, since a root's slope is infinite at zero."""
            own = self.vector.background.transforms, self.observer.table.only().take(step.rows)
            inside = self.vector.off_bounds(x)
            return caller.differences(lambda x: on_scales(*own, predict(x)), inside, root.T).T

        # One for each set of observed variables, since each has its own operators.
        key = "caller", *np.unique(self.observer.table.variable[step.rows])
        caller = self.once(
            key, lambda: Caller("An operator", self.frame.member is not None, self.vector.sizes_of)
        )
        return VectorOperator(partial(caller, predict), along)

    def report(
        self,
        step: Step,
        forecast: Floats,
        analysis: Floats,
        misfit: Misfit,
        *,
        roots: Pair = (None, None),
        weights: Pair = (None, None),
        figures: Mapping[str, float | Array] | None = None,
    ) -> Report:
        before, after = (
            self._state(step, x, own) for x, own in zip((forecast, analysis), weights, strict=True)
        )
        fit, found = None, dict(figures or {})
        if len(step.rows):
            mean, spread = misfit.moments(forecast, roots[0], weights[0])
            fit = misfit.verdicts.assign(background=mean, background_spread=spread)
            mean, spread = misfit.moments(analysis, roots[1], weights[1])
            fit = fit.assign(analysis=mean, analysis_spread=spread)
            found |= self.learned(fit, self._factor)
        if forecast.ndim == 2 and len(misfit) and "log_evidence" not in found:
            found["log_evidence"] = misfit.R.log_evidence(
                misfit.used.value, misfit.observe(forecast).T
            )
        errors = self._errors("background_error", "forecast", forecast, roots[0])
        errors |= self._errors("error", "analysis", analysis, roots[1])
        return Report(step, before, after, fit, found, errors)

    def learned(self, fit: Observations, factor: float) -> dict[str, float]:
        """The estimates that this analysis used, as figures. Then learn from its fit."""
        figures = figures_of(self.learning.record if self.learning.goes_on else {})
        self.learning.see(fit)
        return figures | ({} if math.isnan(factor) else {"inflation": factor})

    def _state(self, step: Step, x: Floats, weights: Floats | None) -> xr.Dataset:
        if not np.isfinite(x).all():
            raise XdaError(
                f"{self.method.name} gave NaN or infinity at time {step.time}. Check that the "
                "operators are finite near the forecast, and the sizes of the errors."
            )
        state = self.vector.result(x, step.time)
        return (
            state if weights is None else state.assign_coords(weight=(self.vector.member, weights))
        )

    def _errors(
        self, kind: str, stage: str, x: Floats, root: Floats | None
    ) -> dict[Hashable, Variable]:
        if root is None:
            return {}
        own = self.vector.fields(self.vector.spreads(x, np.linalg.norm(root, axis=1)))
        like = self.initial.variables
        return {
            f"{name}_{kind}": deviation_field(each, like[name], f"{stage} standard deviation")
            for name, each in own.items()
        }
