"""What the time loop asks of a method."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeAlias

from xda.cycling.steps import Report, Step
from xda.cycling.uncertainty import Uncertainty
from xda.errors import XdaError
from xda.methods import Method
from xda.observations.quality import chosen_checks

if TYPE_CHECKING:
    from xda.cycling.problem import Problem

# All that changes from cycle to cycle. To be stored, its values must be arrays or Datasets.
Memory: TypeAlias = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class TimeMethod(Method):
    """A method that needs the model.

    model_error: what each call of the model adds: a standard deviation or a covariance.
    """

    _doors: ClassVar[tuple[str, ...]] = ("cycle",)
    _any_members: ClassVar[bool] = False  # whether it works with members and without
    _windowed: ClassVar[bool] = False  # whether `window` is the length of its own windows
    _sequential: ClassVar[bool] = True  # whether each forecast has seen all earlier observations
    _on_vectors: ClassVar[bool] = True  # else it analyses through the pipeline

    model_error: Uncertainty | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.times != "separate":
            raise XdaError(f"times does not apply to {self.name}. Leave it out.")
        if self._on_vectors and (self.transforms or "superob" in chosen_checks(self.qc)):
            raise XdaError(
                f"{self.name} cannot use transforms or superobbing. Apply them to the state and "
                "the table beforehand, or use an ensemble Kalman filter."
            )

    @property
    def _shown(self) -> Method:
        """What the user asked for, whose name and options are recorded."""
        return self

    @abstractmethod
    def _start(self, problem: "Problem") -> Memory:
        """The memory at the initial time."""

    def _windows(self, problem: "Problem") -> Sequence[Sequence[Step]]:
        return [[step] for step in problem.steps]

    @abstractmethod
    def _advance(
        self, problem: "Problem", memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        """Go through one window, and report the steps that are now final."""

    def _finish(self, problem: "Problem", memory: Memory) -> list[Report]:
        """The reports that were held back."""
        return []

    def _needs_a_model(self, *_: Any, **__: Any) -> NoReturn:
        raise XdaError(f"{self.name} needs a model. Use xda.{self._doors[0]}(model, initial, obs).")

    _check = _prepare = _select = _update = _needs_a_model


@dataclass(frozen=True, kw_only=True)
class Filter(TimeMethod):
    """Forecast, then analyse."""

    @abstractmethod
    def _forecast(self, problem: "Problem", memory: Memory, step: Step) -> Memory: ...

    @abstractmethod
    def _analyse(self, problem: "Problem", memory: Memory, step: Step) -> tuple[Memory, Report]:
        """Also called where nothing is observed."""

    def _advance(
        self, problem: "Problem", memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        (step,) = steps
        memory = self._forecast(problem, memory, step) if step.moves else memory
        memory, report = self._analyse(problem, memory, step)
        return memory, [report]
