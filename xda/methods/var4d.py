"""The 4D-Var family: one cost and one descent, with different controls, solvers and members."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda.arrays import Floats
from xda.covariance.stated import Uncertainty
from xda.errors import XdaError, warn
from xda.methods.families import Weighted
from xda.methods.in_time import Memory, Problem, Report, Step, TimeMethod
from xda.methods.misfit import Misfit
from xda.methods.var4d_cost import Trajectories, WindowCost, alone, descend
from xda.options import check_count, check_number

_SPREAD_DIRECTIONS = 128  # beyond so many controls, the checks' spread is sampled, to about 6%


@dataclass(frozen=True, kw_only=True)
class Variational(Weighted, TimeMethod):
    """What the family shares.

    Parameters
    ----------
    background_error : float, xarray.DataArray, mapping, array_like, xarray.Dataset or Covariance
        B at each window's start: a standard deviation, a matrix, an ensemble or a `Covariance`.
    window : float or str, optional
        In `cycle`, the length of windows in a row. By default each interval is one.
    max_iterations : int
        The most Gauss-Newton steps in a window.
    tolerance : float
        Stop when a further step would move the analysis by this share of its error.
    """

    _uses: ClassVar[tuple[str, ...]] = ("smooth", "cycle")
    _reasons: ClassVar[Mapping[str, str]] = {
        "localization": "its covariance is stated. Taper that: "
        "background_error=xda.Covariance.from_ensemble(...).",
        "inflation": "its covariance is stated, and owes nothing to members. Raise "
        "background_error.",
        "covariance": "give that in background_error=xda.Covariance(...).",
    }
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
        if problem.use == "smooth" and (self.window is not None or self._lag() > 1):
            raise XdaError(
                "xda.smooth takes all times as one window. Leave out window and lag, or use "
                "xda.cycle."
            )
        x = np.atleast_2d(problem.vector.vectors(problem.initial))
        problem.checked_adjoint(x[0])
        problem.covariance(self.background_error, "background_error")
        return {"background": x}

    def _lag(self) -> int:
        return 1

    def _windows(self, problem: Problem) -> Sequence[Sequence[Step]]:
        if problem.use == "smooth":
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
        runs = self._trajectories(problem, memory["background"], [*earlier, *steps])
        forecast = runs.states(np.zeros((len(runs.background), runs.size)))
        misfits = self._screened(problem, runs, forecast, len(earlier))
        window = self._perturbed(problem, WindowCost(runs, [*[None] * len(earlier), *misfits]))
        analysis, history = self._minimize(window, forecast)
        analysis = [problem.vector.bound(x) for x in analysis]
        before, after = (map(alone, run[-len(steps) :]) for run in (forecast, analysis))
        reports = [
            problem.report(step, xf, xa, misfit, figures=history if step is steps[-1] else {})
            for step, xf, xa, misfit in zip(steps, before, after, misfits, strict=True)
        ]
        # The next window starts where this one ends, less the steps that it shares.
        shared = min(self._lag() - 1, len(runs.steps))
        return {"background": analysis[-1 - shared]}, reports

    def _trajectories(
        self, problem: Problem, background: Floats, steps: list[Step]
    ) -> Trajectories:
        root = problem.covariance(self.background_error, "background_error")
        noise = [0.0] * len(steps)
        model = problem.checked_adjoint(background[0])
        return Trajectories(model, steps, background, root, problem.model_error, noise)

    def _perturbed(self, problem: Problem, window: WindowCost) -> WindowCost:
        return window

    def _screened(
        self, problem: Problem, runs: Trajectories, forecast: list[Floats], first: int
    ) -> list[Misfit]:
        """The checks judge an innovation by the error that the forecast has at its own time."""
        roots: Sequence[Floats | None] = [None] * len(runs.steps)
        if self.qc and runs.size and len(runs.background) == 1:
            directions = np.eye(min(runs.size, _SPREAD_DIRECTIONS), runs.size)
            if runs.size > _SPREAD_DIRECTIONS:
                draws = problem.random(runs.steps[-1], 2).standard_normal(directions.shape)
                directions = draws / np.sqrt(len(draws))
            roots = [dx[0].T for dx in runs.tangent(forecast, directions[None])]
        return [
            problem.misfit(runs.steps[index], alone(forecast[index + 1]), roots[index])
            for index in range(first, len(runs.steps))
        ]

    def _minimize(
        self, window: WindowCost, forecast: list[Floats]
    ) -> tuple[list[Floats], dict[str, Floats]]:
        runs = window.trajectories
        if not window.size or not runs.size:
            return forecast, {}
        start = window.at(np.zeros((len(runs.background), runs.size)), forecast)
        end, history, distance = descend(
            start, dual=self._dual, max_iterations=self.max_iterations, tolerance=self.tolerance
        )
        if not history.converged:
            warn(
                f"{self.name} has not converged in the window up to {runs.steps[-1].time}: "
                f"after {len(history.cost) - 1} iterations a further step would move the analysis "
                f"by {distance:.3f} of its error. Raise max_iterations, shorten the window, or "
                "test the model with xda.models.check_adjoint."
            )
        return end.states, {key: np.array(each, float) for key, each in history.figures().items()}


@dataclass(frozen=True, kw_only=True)
class Var4D(Variational):
    """Strong-constraint 4D-Var (Courtier et al. 1994): the analysis is a run of the model.

    It minimizes ½ δxᵀ B⁻¹ δx + ½ Σ (y − H x)ᵀ R⁻¹ (y − H x) over the change δx at a window's start.

    Parameters
    ----------
    lag : int
        In `cycle`, a window of so many intervals that slides by one and takes only its newest
        observations.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> result = xda.smooth(model, model.initial([0.0]), obs, xda.Var4D(background_error=1))
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([2., 2., 2.])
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
class WeakVar4D(Variational):
    """Weak-constraint 4D-Var: it also estimates the error η of each call of the model.

    The cost is that of `Var4D`, plus ½ Σ ηᵀ Q⁻¹ η.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> method = xda.WeakVar4D(background_error=1, model_error=1)
    >>> result = xda.smooth(model, model.initial([0.0]), obs, method)
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([1.125, 2.25 , 2.625])
    """

    name: ClassVar[str] = "weak_4dvar"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model_error is None:
            raise XdaError("weak_4dvar needs model_error. For a perfect model use '4dvar'.")


@dataclass(frozen=True, kw_only=True)
class Representer(Variational):
    """4D-Var with one unknown for each observation (Bennett 2002); weak if there is a model_error.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> method = xda.Representer(background_error=1, model_error=1)
    >>> result = xda.smooth(model, model.initial([0.0]), obs, method)
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([1.125, 2.25 , 2.625])
    """

    name: ClassVar[str] = "representer"
    _dual: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class EnVar4D(Variational):
    """A 4D-Var for each member, with its own background, observations and model errors.

    This is randomized maximum likelihood: for a linear problem the members sample the posterior.

    Parameters
    ----------
    members : int, optional
        How many backgrounds to draw from background_error, if initial has no members.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> method = xda.EnVar4D(background_error=1, members=5)
    >>> result = xda.smooth(model, model.initial([0.0]), obs, method)
    >>> result["analysis"]["u"].mean("member").values.ravel().round(3)
    array([2., 2., 2.])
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
        given = problem.initial.sizes.get(problem.vector.member, 0)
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

    def _trajectories(
        self, problem: Problem, background: Floats, steps: list[Step]
    ) -> Trajectories:
        runs, root = super()._trajectories(problem, background, steps), problem.model_error
        noise = [
            _centred(root.draw(problem.random(step), len(background)))
            if root and step.moves
            else 0.0
            for step in steps
        ]
        return replace(runs, noise=noise)

    def _perturbed(self, problem: Problem, window: WindowCost) -> WindowCost:
        random = problem.random(window.trajectories.steps[-1], 1)
        shape = len(window.trajectories.background), window.size
        return replace(window, noise=_centred(random.standard_normal(shape)))


def _centred(draws: Floats) -> Floats:
    """So that the mean carries no sampling error. The sample covariance is the same."""
    return draws - draws.mean(axis=0)
