"""The Kalman filter, and its extended and unscented forms."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.covariance import factorization
from xda.covariance.evidence import log_evidence
from xda.cycling.base import Filter, Memory
from xda.cycling.batch import Batch
from xda.cycling.problem import Problem
from xda.cycling.roots import compressed, weights_and_transform
from xda.cycling.steps import Report, Step
from xda.cycling.uncertainty import Uncertainty, check_size
from xda.errors import XdaError
from xda.options import check_choice, check_number


class Linearized(NamedTuple):
    root: Floats  # (n, k)
    observed: Floats  # (m, k): H times the root
    departure: Floats


@dataclass(frozen=True, kw_only=True)
class Gaussian(Filter):
    """Carries a mean and a root of its covariance.

    background_error: of the initial state: a standard deviation or a covariance.
    """

    background_error: Uncertainty | None = None

    def _start(self, problem: Problem) -> Memory:
        size = problem.space.size
        check_size(size, size, f"The covariance of {self.name}")
        problem.model_error  # noqa: B018  (building it checks it)
        root = problem.covariance(self.background_error, "background_error").factor
        return {"mean": problem.space.vectors(problem.initial), "root": compressed(root)}

    def _propagated(
        self, problem: Problem, x: Floats, L: Floats, step: Step
    ) -> tuple[Floats, Floats]:
        return problem.model.advance(x, step), problem.model.tangent(x, L.T, step).T

    def _with_model_error(self, problem: Problem, L: Floats) -> Floats:
        noise = problem.model_error
        return L if noise is None else np.hstack([L, noise.factor])

    def _reduced(self, problem: Problem, L: Floats) -> Floats:
        """The root of the forecast, from the one that the model carried."""
        return compressed(self._with_model_error(problem, L))

    def _forecast(self, problem: Problem, memory: Memory, step: Step) -> Memory:
        x, L = self._propagated(problem, memory["mean"], memory["root"], step)
        return {"mean": x, "root": self._reduced(problem, L)}

    def _linearized(self, problem: Problem, batch: Batch, x: Floats, L: Floats) -> Linearized:
        return Linearized(L, batch.along(x, L), batch.value - batch.observe(x))

    def _updated(self, seen: Linearized, error: Floats) -> tuple[Floats, Floats]:
        """The increment, and the analysis's root."""
        w, T = weights_and_transform(seen.observed, seen.departure, error)
        return seen.root @ w, seen.root @ T

    def _inflated(self, L: Floats) -> Floats:
        return L

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        x, L, figures = memory["mean"], memory["root"], {}
        L = self._inflated(L) if len(step.rows) else L
        batch, mean, root = problem.observations(step, x, L), x, L
        if len(batch):
            seen = self._linearized(problem, batch, x, L)
            increment, root = self._updated(seen, batch.error)
            mean, root = problem.space.bound(x + increment), compressed(root)
            figures["log_evidence"] = log_evidence(seen.departure, batch.error, seen.observed)
        report = problem.report(step, x, mean, batch, roots=(L, root), figures=figures)
        # One layout in memory, or BLAS would round differently after a run has been resumed.
        return {"mean": mean, "root": np.ascontiguousarray(root)}, report


@dataclass(frozen=True, kw_only=True)
class Inflated(Gaussian):
    """inflation: multiplies the forecast's standard deviations before each analysis."""

    inflation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.inflation, "inflation", "the factor on standard deviations")

    def _inflated(self, L: Floats) -> Floats:
        return self.inflation * L


@dataclass(frozen=True, kw_only=True)
class EKF(Inflated):
    """The Kalman filter with the model and H linearized at the mean (Jazwinski 1970).

    form: "information" solves among the state's values, "gain" among the observations.
    """

    name: ClassVar[str] = "ekf"

    form: str = "information"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.form, "form", ("information", "gain"))

    def _start(self, problem: Problem) -> Memory:
        if self.form == "gain":
            most = max(len(step.rows) for step in problem.steps)
            factorization.check_dense(most, "The gain form", 'Use form="information".')
        return super()._start(problem)

    def _updated(self, seen: Linearized, error: Floats) -> tuple[Floats, Floats]:
        """K = P Hᵀ (H P Hᵀ + R)⁻¹, and Joseph's (I − K H) P (I − K H)ᵀ + K R Kᵀ as a root."""
        if self.form == "information":
            return super()._updated(seen, error)
        L, Y, departure = seen
        among = Y @ Y.T + np.diag(error**2)
        K = L @ factorization.solve(factorization.cholesky(len(Y), among.__getitem__), Y).T
        return K @ departure, np.hstack([L - K @ Y, K * error])


@dataclass(frozen=True, kw_only=True)
class KF(EKF):
    """The Kalman (1960) filter. The model must be linear, but may add a forcing."""

    name: ClassVar[str] = "kf"

    def _propagated(
        self, problem: Problem, x: Floats, L: Floats, step: Step
    ) -> tuple[Floats, Floats]:
        """M L from steps as large as the state itself, which lose no digits."""
        length = np.abs(L.T / problem.space.sizes_of(x)).max(axis=1, keepdims=True)
        length[length == 0] = 1
        directions = L.T / length
        share = np.cos(np.arange(len(directions))) / max(len(directions), 1)
        moved = problem.model.advance(x + np.vstack([0 * x, -share @ directions, directions]), step)
        mean, probe, changes = moved[0], moved[1], moved[2:] - moved[0]
        size = problem.space.sizes_of(np.abs(moved).max(axis=0))
        if (np.abs(probe - mean + share @ changes) > 1e-5 * size).any():
            raise XdaError(
                f"kf needs a linear model, and this one is not, from time {step.start} to "
                f"{step.time}. Use 'ekf', 'ukf' or an ensemble method."
            )
        return mean, (changes * length).T


@dataclass(frozen=True, kw_only=True)
class UKF(Inflated):
    """The scaled unscented Kalman filter (Julier 2002), with β = 2 and κ = 0.

    alpha: with k columns in the root, the 2k sigma points lie alpha √k deviations from the mean.
    """

    name: ClassVar[str] = "ukf"

    alpha: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.alpha, "alpha")
        check_number(self.alpha, "alpha", most=1)

    def _sigma_points(self, x: Floats, L: Floats) -> Floats:
        offsets = self.alpha * np.sqrt(L.shape[1]) * L.T
        return x + np.vstack([0 * x, offsets, -offsets])

    def _moments(self, points: Floats) -> tuple[Floats, Floats]:
        """Mean and root. Taken about the central point, no weight of the covariance is negative."""
        weight = 1 / (self.alpha**2 * max(len(points) - 1, 1))
        offsets = points[1:] - points[0]
        shift = weight * offsets.sum(axis=0)
        root = np.vstack([np.sqrt(weight) * offsets, np.sqrt(2 - self.alpha**2) * shift]).T
        return points[0] + shift, root

    def _propagated(
        self, problem: Problem, x: Floats, L: Floats, step: Step
    ) -> tuple[Floats, Floats]:
        return self._moments(problem.model.advance(self._sigma_points(x, L), step))

    def _linearized(self, problem: Problem, batch: Batch, x: Floats, L: Floats) -> Linearized:
        points = self._sigma_points(x, L)
        expected, Y = self._moments(batch.observe(points))
        return Linearized(self._moments(points)[1], Y, batch.value - expected)
