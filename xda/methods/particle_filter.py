"""The bootstrap particle filter, and the same with the EnKF as its proposal."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.covariance.roots import Root, check_size
from xda.errors import XdaError, warn
from xda.kernels.dense import compressed, kalman_gain
from xda.kernels.resampling import RESAMPLING, effective_size, normalized
from xda.methods.families import Weighted
from xda.methods.in_time import Memory, Problem, Report, Step, TimeMethod
from xda.methods.misfit import Misfit
from xda.options import check_choice, check_number

_COLLAPSED = 3.0  # effective size

# From H(x) (member, obs) and the table's rows to log densities, on (member, obs) or (member).
type Likelihood = Callable[[xr.DataArray, xr.Dataset], Any]


class Proposal(NamedTuple):
    members: Floats
    log_ratio: Floats | float  # of the model's density to the one that they were drawn from


@dataclass(frozen=True, kw_only=True)
class ParticleFilter(Weighted, TimeMethod):
    """Weighs each member by its likelihood, and resamples (Gordon et al. 1993).

    Parameters
    ----------
    resampling : str
        "systematic", "stratified", "residual" or "multinomial".
    resample_below : float
        Resample when the effective size falls below this share of the members.
    regularization : float
        Copies get noise with the members' covariance, times the square of this multiple of
        Scott's bandwidth (Musso et al. 2001).
    likelihood : callable, optional
        A function (predicted, obs) that gives log densities. By default, Gaussian.

    Examples
    --------
    The weights of −1, 0 and 1 are as exp(−1/2), 1 and exp(−1/2).

    >>> import pandas as pd, xarray as xr, xda
    >>> initial = xr.Dataset({"u": ("member", [-1.0, 0, 1])}, {"time": 0})
    >>> obs = pd.DataFrame({"time": [1, 2], "u": 3.0, "u_error": 1.0})
    >>> model = lambda state, t0, t1: state
    >>> result = xda.cycle(model, initial, obs.assign(u=0.0), xda.ParticleFilter(resample_below=0))
    >>> result["analysis"]["weight"].values[0].round(3)
    array([0.274, 0.452, 0.274])
    """

    name: ClassVar[str] = "pf"
    _reasons: ClassVar[Mapping[str, str]] = {
        "localization": 'a whole member has one weight. Use "local_pf".',
        "inflation": "moving weighted members would make their weights wrong. Give model_error "
        "or regularization.",
        "covariance": "its members are its prior.",
    }
    _ensemble: ClassVar[bool] = True

    resampling: str = "systematic"
    resample_below: float = 1.0
    regularization: float = 0.0
    likelihood: Likelihood | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.resampling, "resampling", RESAMPLING)
        check_number(self.resample_below, "resample_below", "a share of the members", most=1)
        check_number(self.regularization, "regularization", "a multiple of the bandwidth", most=100)
        if self.likelihood is not None and not callable(self.likelihood):
            raise XdaError("likelihood must be a function (predicted, obs) giving log densities.")
        if self.likelihood is not None and self.obs_correlation is not None:
            raise XdaError("A likelihood states the errors by itself. Put obs_correlation into it.")

    @property
    def _needs_errors(self) -> bool:  # type: ignore[override]
        return self.likelihood is None or bool(self.qc)

    def _start(self, problem: Problem) -> Memory:
        members = problem.vector.vectors(problem.initial)
        return {"members": members, "log_weights": _initial_log_weights(problem, len(members))}

    def _propose(
        self, problem: Problem, step: Step, misfit: Misfit, runs: Floats, weights: Floats
    ) -> Proposal | None:
        """From the model's runs before their error. None takes the forecast itself."""
        return None

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        (step,), log_weights = steps, memory["log_weights"]
        runs, before = problem.model.advance(memory["members"], step), np.exp(log_weights)
        x = forecast = problem.with_model_error(step, runs)
        misfit, figures = problem.misfit(step, forecast, weights=before), {}
        if len(misfit):
            x, log_ratio = self._propose(problem, step, misfit, runs, before) or (forecast, 0.0)
            log_weights = (
                log_weights + log_ratio + self._log_likelihood(misfit, x, problem.vector.member)
            )
            if log_weights.max() == -np.inf:
                raise XdaError(
                    f"At time {step.time} the observations are impossible for every member. Use "
                    "more members, a larger model_error, or a likelihood with heavier tails."
                )
            log_weights, figures["log_evidence"] = normalized(log_weights)
        figures["effective_size"] = size = _distinct_size(x, np.exp(log_weights))
        if len(misfit):
            self._report_collapse(size, len(x), step)
            if effective_size(np.exp(log_weights)) < self.resample_below * len(x):
                x = self._resampled(x, np.exp(log_weights), problem.random(step))
                log_weights = np.full(len(x), -np.log(len(x)))
            x = problem.vector.bound(x)
        weights = before, np.exp(log_weights)
        report = problem.report(step, forecast, x, misfit, weights=weights, figures=figures)
        return {"members": x, "log_weights": log_weights}, [report]

    def _report_collapse(self, size: float, members: int, step: Step) -> None:
        if size < min(_COLLAPSED, (1 + members) / 2):
            warn(
                f"The particles have collapsed at time {step.time}: {members} members count as "
                f"{size:.1f}. See effective_size in the diagnostics. Use more members, "
                'model_error or regularization, or for a large state method="local_pf".'
            )

    def _resampled(self, x: Floats, weights: Floats, random: np.random.Generator) -> Floats:
        drawn = RESAMPLING[self.resampling](weights, random)
        new, is_copy = x[drawn], np.diff(drawn, prepend=-1) == 0
        if self.regularization:
            L = compressed(_weighted_root(x, weights))
            bandwidth = self.regularization * len(x) ** (-1 / (x.shape[1] + 4))
            new[is_copy] += bandwidth * random.standard_normal((is_copy.sum(), L.shape[1])) @ L.T
        return new

    def _log_likelihood(self, misfit: Misfit, x: Floats, member: Hashable) -> Floats:
        """(member,)."""
        if self.likelihood is None:
            total: Floats = (
                -0.5 * np.sum(misfit(x) ** 2 + np.log(2 * np.pi), axis=1) - misfit.R.log_volume
            )
        else:
            total = _called(self.likelihood, misfit.used.as_dataset(), misfit.observe(x), member)
        if not (total < np.inf).all():
            raise XdaError(
                f"The likelihood is NaN or +inf for some members at time {misfit.time}. It and the "
                "operators must hold for every state; give -inf for an impossible one."
            )
        return total


def _called(
    likelihood: Likelihood, rows: xr.Dataset, predicted: Floats, member: Hashable
) -> Floats:
    answer = likelihood(xr.DataArray(predicted, dims=(member, "obs")), rows.copy(deep=True))
    if isinstance(answer, xr.DataArray):
        answer = answer.transpose(member, ...) if member in answer.dims else None
    values = np.asarray(answer)
    if values.shape not in (predicted.shape, predicted.shape[:1]) or values.dtype.kind not in "iuf":
        raise XdaError(
            f"likelihood must give log densities on ({member}, obs) or on ({member}), of the shape "
            f"{predicted.shape} or {predicted.shape[:1]}; got {values.shape}."
        )
    return values.reshape(len(predicted), -1).sum(axis=1, dtype=np.float64)


def _weighted_root(x: Floats, weights: Floats) -> Floats:
    """L (n, member) of the unbiased covariance. A floor leaves some when one has all the weight."""
    w = (weights + 1e-6 / len(x)) / (1 + 1e-6)
    return (x - w @ x).T * np.sqrt(w / (1 - w @ w))  # type: ignore[no-any-return]


def _distinct_size(x: Floats, weights: Floats) -> float:
    """Copies count as one, or a filter with a single state left would look healthy."""
    rows = np.ascontiguousarray(x).view(np.dtype((np.void, x.shape[1] * x.itemsize))).ravel()
    distinct = np.unique(rows, return_inverse=True)[1]
    return effective_size(np.bincount(distinct, weights).astype(np.float64))


def _initial_log_weights(problem: Problem, members: int) -> Floats:
    """An earlier run's last analysis brings its weights along."""
    if "weight" not in problem.initial.coords:
        return np.full(members, -np.log(members))
    given = problem.initial["weight"]
    fits = given.dims == (problem.vector.member,) and given.dtype.kind in "iuf"
    if not (fits and given.values.min() >= 0 and 0 < given.values.sum() < np.inf):
        raise XdaError(
            "The coordinate 'weight' must hold a finite number for each member, none negative and "
            "not all zero. Mend it, or drop it."
        )
    with np.errstate(divide="ignore"):
        return normalized(np.log(given.values.astype(np.float64)))[0]


@dataclass(frozen=True, kw_only=True)
class WeightedEnKF(ParticleFilter):
    """Members get the EnKF's update, and weights that make up for it (Papadakis et al. 2010).

    With the model error Q = L Lᵀ, a member is its run plus L v. The model has v ~ N(0, I). The
    EnKF has v ~ N(K d, (I − K S)(I − K S)ᵀ + K Kᵀ), where S = R^(−1/2) H L, d is the run's
    innovation in errors and K the gain. The weight gains the ratio of the two densities, which is
    right for any K, and so for any H and likelihood.

    Examples
    --------
    The Kalman filter has 2 after the first observation.

    >>> import pandas as pd, xda
    >>> model = xda.models.Linear([[1.0]])
    >>> obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 3.0, "u_error": 1.0})
    >>> initial = model.initial([0.0], members=4000, spread=1)
    >>> result = xda.cycle(model, initial, obs, xda.WeightedEnKF(model_error=1))
    >>> bool(abs(result["analysis"]["u"][0].mean() - 2) < 0.2)
    True
    """

    name: ClassVar[str] = "weighted_enkf"

    @property
    def _needs_errors(self) -> bool:  # type: ignore[override]
        return True

    def _start(self, problem: Problem) -> Memory:
        root, size = problem.covariance(self.model_error, "model_error"), problem.vector.size
        most = max(len(step.rows) for step in problem.steps)
        check_size(size + most, max(size, most), "The proposal's covariance")
        if root.rank < size or not (root.deviation > 0).all():
            raise _singular()
        return super()._start(problem)

    def _propose(
        self, problem: Problem, step: Step, misfit: Misfit, runs: Floats, weights: Floats
    ) -> Proposal | None:
        if not step.moves:  # so there is no model error to move the members within
            return None
        L, inverse = problem.once(
            "root and inverse",
            lambda: _root_and_inverse(problem.covariance(self.model_error, "model_error")),
        )
        identity, S = np.eye(len(L)), misfit.along(weights @ runs, L)
        F = compressed(np.hstack([inverse @ _weighted_root(runs, weights), identity]))  # of P
        K = F @ kalman_gain(S @ F, np.eye(len(S)))
        scatter = compressed(np.hstack([identity - K @ S, K]))  # triangular
        noise = problem.random(step, 2).standard_normal(runs.shape)
        v = misfit(runs) @ K.T + noise @ scatter.T
        log_ratio = np.sum(noise**2 - v**2, axis=1) / 2 + np.log(np.abs(np.diag(scatter))).sum()
        return Proposal(runs + v @ L.T, log_ratio)


def _root_and_inverse(root: Root) -> tuple[Floats, Floats]:
    L = compressed(root.factor)
    if np.linalg.cond(L / root.deviation[:, None]) > 1e7:
        raise _singular()
    return L, np.linalg.inv(L)


def _singular() -> XdaError:
    return XdaError(
        "weighted_enkf needs a model_error in every direction of the state, since a member that "
        'leaves them has no weight. Give every variable one, less correlated, or use method="pf".'
    )
