"""The Kalman filter, and its extended and unscented forms.

A covariance is carried as a root L of P = L Lᵀ, which keeps it symmetric and positive.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.covariance.roots import check_size
from xda.covariance.stated import Uncertainty
from xda.errors import XdaError
from xda.kernels.dense import check_dense, cholesky, compressed, solve_factored
from xda.methods.families import Weighted, Widened
from xda.methods.in_time import Filter, Memory, Problem, Report, Step
from xda.methods.letkf import weights_and_transform
from xda.methods.misfit import Misfit
from xda.options import check_choice, check_number


class Linearized(NamedTuple):
    root: Floats  # L (n, k)
    S: Floats  # R^(−1/2) H L
    d: Floats  # R^(−1/2) (y − H x)


@dataclass(frozen=True, kw_only=True)
class Gaussian(Weighted, Filter):
    """Carries a mean and a root of its covariance.

    Parameters
    ----------
    background_error : float, xarray.DataArray, mapping, array_like, xarray.Dataset or Covariance
        Of the initial state: a standard deviation, a matrix, an ensemble or a `Covariance`.
    """

    _reasons: ClassVar[Mapping[str, str]] = {
        "localization": "it carries the covariance itself, which has no sampling noise to taper. "
        "To taper the first one, give background_error=xda.Covariance.from_ensemble(...).",
        "inflation": "it has no members. To widen its covariance, give or raise model_error.",
        "covariance": "give that in background_error=xda.Covariance(...).",
    }

    background_error: Uncertainty | None = None

    def _start(self, problem: Problem) -> Memory:
        size = problem.vector.size
        check_size(size, size, f"The covariance of {self.name}")
        root = problem.covariance(self.background_error, "background_error").factor
        return {"mean": problem.vector.vectors(problem.initial), "root": compressed(root)}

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

    def _linearized(self, misfit: Misfit, x: Floats, L: Floats) -> Linearized:
        return Linearized(L, misfit.along(x, L), misfit(x))

    def _updated(self, seen: Linearized) -> tuple[Floats, Floats]:
        """The increment and the analysis's root, by the information form in L's coordinates."""
        w, W = weights_and_transform(seen.S, seen.d)
        return seen.root @ w, seen.root @ W

    def _analyse(self, problem: Problem, memory: Memory, step: Step) -> tuple[Memory, Report]:
        x, figures = memory["mean"], {}
        inflation = problem.inflation(step, lambda: (x, memory["root"]))
        L = inflation.widened_root(problem.vector, memory["root"])
        misfit, mean, root = problem.misfit(step, x, L), x, L
        if len(misfit):
            seen = self._linearized(misfit, x, L)
            increment, root = self._updated(seen)
            mean = problem.vector.bound(x + increment)
            root = inflation.relaxed_root(L, compressed(root))
            figures["log_evidence"] = misfit.log_evidence(seen.d, seen.S)
        report = problem.report(step, x, mean, misfit, roots=(L, root), figures=figures)
        # One layout in memory, or BLAS would round differently after a run has been resumed.
        return {"mean": mean, "root": np.ascontiguousarray(root)}, report


@dataclass(frozen=True, kw_only=True)
class EKF(Widened, Gaussian):
    """The Kalman filter with the model and H linearized at the mean (Jazwinski 1970).

    The forecast has P = M P Mᵀ + Q, and the analysis x + K (y − H x) with K = P Hᵀ (H P Hᵀ + R)⁻¹.

    Parameters
    ----------
    form : str
        "information" solves among the state's values, "gain" among the observations.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> result = xda.cycle(model, model.initial([0.0]), obs, xda.EKF(background_error=1))
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([1.5, 2. ])
    """

    name: ClassVar[str] = "ekf"
    _inflates_unasked: ClassVar[bool] = True

    form: str = "information"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.form, "form", ("information", "gain"))

    def _start(self, problem: Problem) -> Memory:
        if self.form == "gain":
            most = max(len(step.rows) for step in problem.steps)
            check_dense(most, "The gain form", 'Use form="information".')
        return super()._start(problem)

    def _updated(self, seen: Linearized) -> tuple[Floats, Floats]:
        """The gain form has Joseph's (I − K H) P (I − K H)ᵀ + K R Kᵀ, as a root."""
        if self.form == "information":
            return super()._updated(seen)
        L, S, d = seen
        K = L @ solve_factored(cholesky(len(S), (S @ S.T + np.eye(len(S))).__getitem__), S).T
        return K @ d, np.hstack([L - K @ S, K])


@dataclass(frozen=True, kw_only=True)
class KF(EKF):
    """The Kalman (1960) filter, as in `EKF`. The model must be linear, but may add a forcing.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> result = xda.cycle(model, model.initial([0.0]), obs, xda.KF(background_error=1))
    >>> (result["diagnostics"]["u_error"].values.ravel() ** 2).round(3)
    array([0.5  , 0.333])
    """

    name: ClassVar[str] = "kf"
    _inflates_unasked: ClassVar[bool] = False

    def _propagated(
        self, problem: Problem, x: Floats, L: Floats, step: Step
    ) -> tuple[Floats, Floats]:
        """M L from steps as large as the state itself, which lose no digits."""
        length = np.abs(L.T / problem.vector.sizes_of(x)).max(axis=1, keepdims=True)
        length[length == 0] = 1
        directions = L.T / length
        share = np.cos(np.arange(len(directions))) / max(len(directions), 1)
        moved = problem.model.advance(x + np.vstack([0 * x, -share @ directions, directions]), step)
        mean, probe, changes = moved[0], moved[1], moved[2:] - moved[0]
        size = problem.vector.sizes_of(np.abs(moved).max(axis=0))
        if (np.abs(probe - mean + share @ changes) > 1e-5 * size).any():
            raise XdaError(
                f"kf needs a linear model, and this one is not, from time {step.start} to "
                f"{step.time}. Use 'ekf', 'ukf' or an ensemble method."
            )
        return mean, (changes * length).T


@dataclass(frozen=True, kw_only=True)
class UKF(Widened, Gaussian):
    """The scaled unscented Kalman filter (Julier 2002), with β = 2 and κ = 0.

    Sigma points carry the mean and the covariance through the model and through H.

    Parameters
    ----------
    alpha : float
        With k columns in the root, the 2k sigma points lie alpha √k deviations from the mean.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> result = xda.cycle(model, model.initial([0.0]), obs, xda.UKF(background_error=1))
    >>> result["analysis"]["u"].values.ravel().round(3)
    array([1.5, 2. ])
    """

    name: ClassVar[str] = "ukf"
    _inflates_unasked: ClassVar[bool] = True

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

    def _linearized(self, misfit: Misfit, x: Floats, L: Floats) -> Linearized:
        points = self._sigma_points(x, L)
        d, root = self._moments(misfit(points))
        return Linearized(self._moments(points)[1], -root, d)
