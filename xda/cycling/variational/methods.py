"""The 4D-Var family: one cost and one descent, with different controls, solvers and members."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.cycling.base import Memory, TimeMethod
from xda.cycling.batch import Batch
from xda.cycling.problem import Problem
from xda.cycling.steps import Report, Step
from xda.cycling.uncertainty import Uncertainty
from xda.cycling.variational.checks import compare_adjoint, require_adjoint
from xda.cycling.variational.descent import descend
from xda.cycling.variational.shortcut import quickest
from xda.cycling.variational.window import Course, Window, alone
from xda.errors import XdaError, warn
from xda.options import check_count, check_number

_SPREAD_DIRECTIONS = 128  # beyond so many controls, the checks' spread is sampled, to about 6%


@dataclass(frozen=True, kw_only=True)
class Variational(TimeMethod):
    """What the family shares.

    background_error: B, at the start of each window.
    window: in cycle, the length of windows in a row. By default each interval is one.
    max_iterations: the most Gauss-Newton steps in a window.
    tolerance: stop when a further step would move the analysis by this share of its error.
    """

    _doors: ClassVar[tuple[str, ...]] = ("smooth", "cycle")
    _windowed: ClassVar[bool] = True
    _dual: ClassVar[bool] = False

    background_error: Uncertainty | None = None
    max_iterations: int = 30
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.max_iterations, "max_iterations")
        check_number(self.tolerance, "tolerance")

    def _start(self, problem: Problem) -> Memory:
        require_adjoint(problem)
        if problem.door == "smooth" and (self.window is not None or self._lag() > 1):
            raise XdaError(
                "xda.smooth takes all times as one window. Leave out window and lag, or use "
                "xda.cycle."
            )
        problem.covariance(self.background_error, "background_error")
        x = np.atleast_2d(problem.space.vectors(problem.initial))
        for step in [step for step in problem.steps[:2] if step.moves][:1]:
            compare_adjoint(problem, x[0], step)
        return {"background": x}

    def _lag(self) -> int:
        return 1

    def _windows(self, problem: Problem) -> Sequence[Sequence[Step]]:
        if problem.door == "smooth":
            return [problem.steps]
        if self.window is None:
            return super()._windows(problem)
        length = problem.duration(self.window, "window")

        def number(step: Step) -> int:
            return max(math.ceil(step.elapsed / length - 1e-9), 1)

        return [list(steps) for _, steps in itertools.groupby(problem.steps, number)]

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        earlier = problem.steps[max(steps[0].index - self._lag() + 1, 0) : steps[0].index]
        course = self._course(problem, memory["background"], [*earlier, *steps])
        forecast = course.states(np.zeros((len(course.background), course.size)))
        batches = self._screened(problem, course, forecast, len(earlier))
        window = self._perturbed(problem, Window(course, [*[None] * len(earlier), *batches]))
        analysis, history = self._minimize(window, forecast)
        analysis = [problem.space.bound(x) for x in analysis]
        before, after = (map(alone, run[-len(steps) :]) for run in (forecast, analysis))
        reports = [
            problem.report(step, xf, xa, batch, figures=history if step is steps[-1] else {})
            for step, xf, xa, batch in zip(steps, before, after, batches, strict=True)
        ]
        # The next window starts where this one ends, less the steps that it shares.
        shared = min(self._lag() - 1, len(course.steps))
        return {"background": analysis[-1 - shared]}, reports

    def _course(self, problem: Problem, background: Floats, steps: list[Step]) -> Course:
        root = problem.covariance(self.background_error, "background_error")
        noise = [0.0] * len(steps)
        model = problem.once("quickest", lambda: quickest(problem))
        return Course(model, steps, background, root, problem.model_error, noise)

    def _perturbed(self, problem: Problem, window: Window) -> Window:
        return window

    def _screened(
        self, problem: Problem, course: Course, forecast: list[Floats], first: int
    ) -> list[Batch]:
        """The checks judge an innovation by the error that the forecast has at its own time."""
        roots: Sequence[Floats | None] = [None] * len(course.steps)
        if self.qc and course.size and len(course.background) == 1:
            directions = np.eye(min(course.size, _SPREAD_DIRECTIONS), course.size)
            if course.size > _SPREAD_DIRECTIONS:
                draws = problem.random(course.steps[-1], 2).standard_normal(directions.shape)
                directions = draws / np.sqrt(len(draws))
            roots = [dx[0].T for dx in course.tangent(forecast, directions[None])]
        return [
            problem.observations(course.steps[index], alone(forecast[index + 1]), roots[index])
            for index in range(first, len(course.steps))
        ]

    def _minimize(
        self, window: Window, forecast: list[Floats]
    ) -> tuple[list[Floats], dict[str, Floats]]:
        course = window.course
        if not window.size or not course.size:
            return forecast, {}
        start = window.at(np.zeros((len(course.background), course.size)), forecast)
        found = descend(
            start, dual=self._dual, max_iterations=self.max_iterations, tolerance=self.tolerance
        )
        converged = found.distance <= self.tolerance
        if not converged:
            warn(
                f"{self.name} has not converged in the window up to {course.steps[-1].time}: "
                f"after {len(found.cost) - 1} iterations a further step would move the analysis by "
                f"{found.distance:.3f} of its error. Raise max_iterations, shorten the window, or "
                "test the model with xda.models.check_adjoint."
            )
        history = {"cost": found.cost, "gradient_norm": found.gradient_norm, "converged": converged}
        return found.end.states, {key: np.array(each, float) for key, each in history.items()}


@dataclass(frozen=True, kw_only=True)
class FourDVar(Variational):
    """Strong-constraint 4D-Var: the analysis is a run of the model.

    lag: in cycle, a window of so many intervals that slides by one and takes only its newest
        observations.
    """

    name: ClassVar[str] = "4dvar"

    lag: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.lag, "lag")
        if self.lag > 1 and self.window is not None:
            raise XdaError(
                "Give window, for windows in a row, or lag, for a sliding one; not both."
            )
        is_zero = isinstance(self.model_error, int | float) and self.model_error == 0
        if self.model_error is not None and not is_zero:
            raise XdaError("4dvar takes the model as perfect. Use 'weak_4dvar' with model_error.")

    def _lag(self) -> int:
        return self.lag


@dataclass(frozen=True, kw_only=True)
class WeakFourDVar(Variational):
    """Weak-constraint 4D-Var: it also estimates the error of each call of the model."""

    name: ClassVar[str] = "weak_4dvar"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model_error is None:
            raise XdaError("weak_4dvar needs model_error. For a perfect model use '4dvar'.")


@dataclass(frozen=True, kw_only=True)
class Representer(Variational):
    """4D-Var, weak if there is a model_error, with one unknown for each observation."""

    name: ClassVar[str] = "representer"
    _dual: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class EnFourDVar(Variational):
    """A 4D-Var for each member, with its own background, observations and model errors.

    This is randomized maximum likelihood: for a linear problem the members sample the posterior.

    members: how many backgrounds to draw from background_error, if initial has no members.
    """

    name: ClassVar[str] = "en4dvar"
    _any_members: ClassVar[bool] = True
    _sequential: ClassVar[bool] = False

    members: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.members is not None:
            check_count(self.members, "members", least=2)

    def _start(self, problem: Problem) -> Memory:
        given = problem.initial.sizes.get(problem.space.member, 0)
        if given == 1 or bool(given) == (self.members is not None):
            raise XdaError(
                "en4dvar needs either an initial ensemble of two or more, or members= to draw one "
                "round a single state; not both."
            )
        x = super()._start(problem)["background"]
        if self.members is not None:
            root = problem.covariance(self.background_error, "background_error")
            x = x + _centred(root.draw(problem.random(), self.members))
        return {"background": x}

    def _course(self, problem: Problem, background: Floats, steps: list[Step]) -> Course:
        course, root = super()._course(problem, background, steps), problem.model_error
        noise = [
            _centred(root.draw(problem.random(step), len(background)))
            if root and step.moves
            else 0.0
            for step in steps
        ]
        return replace(course, noise=noise)

    def _perturbed(self, problem: Problem, window: Window) -> Window:
        random = problem.random(window.course.steps[-1], 1)
        shape = len(window.course.background), window.size
        return replace(window, noise=_centred(random.standard_normal(shape)))


def _centred(draws: Floats) -> Floats:
    """So that the mean carries no sampling error. The sample covariance is the same."""
    return draws - draws.mean(axis=0)  # type: ignore[no-any-return]
