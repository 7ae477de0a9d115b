"""What the time loop asks of a method, and what it gives one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Array, Floats, Integers
from xda.covariance.inflation import Inflation
from xda.covariance.roots import Root
from xda.covariance.stated import Uncertainty
from xda.errors import XdaError
from xda.labelled import Variable
from xda.methods.base import Method
from xda.methods.families import AnalysisMethod
from xda.methods.misfit import Misfit
from xda.observations.table import Observations
from xda.state.vector import StateVector

# All that changes from cycle to cycle. To be stored, its values must be arrays or Datasets.
type Memory = dict[str, Any]
type Pair = tuple[Floats | None, Floats | None]  # of the forecast, and of the analysis


@dataclass(frozen=True, eq=False)
class Step:
    """A forecast from `start` to `time`, and the observations that belong there."""

    index: int
    start: Any
    time: Any
    elapsed: float  # since the initial time: seconds, or the model's own units
    interval: float  # since `start`
    rows: Integers  # of the table

    @property
    def moves(self) -> bool:
        return self.interval > 0


@dataclass(frozen=True)
class Report:
    step: Step
    forecast: xr.Dataset
    analysis: xr.Dataset
    fit: Observations | None = None  # the step's rows with their verdicts, if it has any
    figures: Mapping[str, float | Array] = field(default_factory=dict)
    errors: Mapping[Hashable, Variable] = field(default_factory=dict)


class Dynamics(Protocol):
    """The model on vectors (n,) or (member, n)."""

    def advance(self, x: Floats, step: Step) -> Floats: ...

    def tangent(self, x: Floats, dx: Floats, step: Step) -> Floats: ...

    def adjoint(self, x: Floats, sensitivity: Floats, step: Step) -> Floats: ...


class Pipeline(Protocol):
    """The model and analysis methods on Datasets, for a state of any size."""

    def adopt(self, method: AnalysisMethod) -> AnalysisMethod: ...

    def forecast(self, state: xr.Dataset, step: Step) -> xr.Dataset: ...

    def analyse(
        self,
        method: AnalysisMethod,
        state: xr.Dataset,
        step: Step,
        earlier: Mapping[Hashable, Variable] | None = None,
    ) -> Report: ...

    def analyse_together(
        self, method: AnalysisMethod, states: Sequence[xr.Dataset]
    ) -> list[Report]: ...

    def refitted(self, report: Report) -> Report: ...

    def within_a_cell(self) -> float: ...


class Problem(Protocol):
    """The run that a method is part of. `xda.cycling.problem` has the one class that is."""

    use: str  # "cycle" or "smooth"
    initial: xr.Dataset
    steps: list[Step]

    def once[Kept](self, key: object, make: Callable[[], Kept]) -> Kept: ...

    def duration(self, value: lengths.Duration, option: str) -> float: ...

    def random(self, step: Step | None = None, stream: int = 0) -> np.random.Generator: ...

    @property
    def pipeline(self) -> Pipeline: ...

    # On vectors

    @property
    def vector(self) -> StateVector: ...

    @property
    def model(self) -> Dynamics: ...

    @property
    def model_error(self) -> Root | None: ...

    def checked_adjoint(self, x: Floats) -> Dynamics: ...

    def covariance(self, value: Uncertainty | None, option: str) -> Root: ...

    def with_model_error(self, step: Step, x: Floats) -> Floats: ...

    def inflation(
        self, step: Step, forecast: Callable[[], tuple[Floats, Floats | None]]
    ) -> Inflation: ...

    def network(self, step: Step) -> bytes: ...

    def misfit(
        self, step: Step, x: Floats, root: Floats | None = None, weights: Floats | None = None
    ) -> Misfit: ...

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
    ) -> Report: ...


@dataclass(frozen=True, kw_only=True)
class TimeMethod(Method, ABC):
    """A method that needs the model.

    Parameters
    ----------
    model_error : float, xarray.DataArray, mapping, array_like or Covariance, optional
        What each call of the model adds: a standard deviation, or a covariance.
    """

    _uses: ClassVar[tuple[str, ...]] = ("cycle",)
    _ensemble: ClassVar[bool] = False  # whether it needs members
    _inflates_unasked: ClassVar[bool] = False  # on a nonlinear model with no model_error
    _any_members: ClassVar[bool] = False  # whether it works with members and without
    _windowed: ClassVar[bool] = False  # whether `window` is the length of its own windows
    _sequential: ClassVar[bool] = True  # whether each forecast has seen all earlier observations
    _joins_times: ClassVar[bool] = False  # whether R is one matrix over all times
    _on_vectors: ClassVar[bool] = True  # else it analyses through the pipeline

    model_error: Uncertainty | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.times != "separate":
            raise XdaError(
                f"times does not apply to {self.name}, which has its own order of times. Leave it "
                "out."
            )

    @property
    def _shown(self) -> Method:
        """What the user asked for, whose name and options are recorded."""
        return self

    @abstractmethod
    def _start(self, problem: Problem) -> Memory:
        """The memory at the initial time."""

    def _windows(self, problem: Problem) -> Sequence[Sequence[Step]]:
        return [[step] for step in problem.steps]

    @abstractmethod
    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        """Go through one window, and report the steps that are now final."""

    def _finish(self, problem: Problem, memory: Memory) -> list[Report]:
        """The reports that were held back."""
        return []


@dataclass(frozen=True, kw_only=True)
class Filter(TimeMethod):
    """Forecast, then analyse."""

    @abstractmethod
    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory: ...

    @abstractmethod
    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        """Also called where nothing is observed."""

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        (step,) = steps
        memory = self._forecast(problem, memory, step) if step.moves else memory
        memory, report = self._analyse(problem, memory, step)
        return memory, [report]
