"""The bootstrap particle filter, whose weighing and resampling other proposals share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.cycling.base import Memory, TimeMethod
from xda.cycling.batch import Batch
from xda.cycling.particles.likelihood import Likelihood, log_likelihood
from xda.cycling.particles.weights import RESAMPLING, effective_size, normalized
from xda.cycling.problem import Problem
from xda.cycling.roots import compressed
from xda.cycling.steps import Report, Step
from xda.errors import XdaError, warn
from xda.options import check_choice, check_number

_COLLAPSED = 3.0  # effective size


class Proposal(NamedTuple):
    members: Floats
    log_ratio: Floats | float  # of the model's density to the one that they were drawn from


@dataclass(frozen=True, kw_only=True)
class ParticleFilter(TimeMethod):
    """Weighs each member by its likelihood, and resamples (Gordon et al. 1993).

    resampling: "systematic", "stratified", "residual" or "multinomial".
    resample_below: resample when the effective size falls below this share of the members.
    regularization: copies get noise with the members' covariance, times the square of this
        multiple of Scott's bandwidth (Musso et al. 2001).
    likelihood: a function (predicted, obs) that gives log densities. By default, Gaussian.
    """

    name: ClassVar[str] = "pf"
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

    @property
    def _needs_errors(self) -> bool:  # type: ignore[override]
        return self.likelihood is None or bool(self.qc)

    def _start(self, problem: Problem) -> Memory:
        problem.model_error  # noqa: B018  (building it checks it)
        members = problem.space.vectors(problem.initial)
        return {"members": members, "log_weights": _initial_log_weights(problem, len(members))}

    def _propose(
        self, problem: Problem, step: Step, batch: Batch, runs: Floats, weights: Floats
    ) -> Proposal | None:
        """From the model's runs before their error. None takes the forecast itself."""
        return None

    def _advance(
        self, problem: Problem, memory: Memory, steps: Sequence[Step]
    ) -> tuple[Memory, list[Report]]:
        (step,), log_weights = steps, memory["log_weights"]
        runs, before = problem.model.advance(memory["members"], step), np.exp(log_weights)
        x = forecast = with_model_error(problem, step, runs)
        batch, figures = problem.observations(step, forecast, weights=before), {}
        if len(batch):
            x, log_ratio = self._propose(problem, step, batch, runs, before) or (forecast, 0.0)
            log_weights = log_weights + log_ratio + log_likelihood(self.likelihood, batch, x)
            if log_weights.max() == -np.inf:
                raise XdaError(
                    f"At time {step.time} the observations are impossible for every member. Use "
                    "more members, a larger model_error, or a likelihood with heavier tails."
                )
            log_weights, figures["log_evidence"] = normalized(log_weights)
        figures["effective_size"] = size = _distinct_size(x, np.exp(log_weights))
        if len(batch):
            self._report_collapse(size, len(x), step)
            if effective_size(np.exp(log_weights)) < self.resample_below * len(x):
                x = self._resampled(x, np.exp(log_weights), problem.random(step))
                log_weights = np.full(len(x), -np.log(len(x)))
            x = problem.space.bound(x)
        weights = before, np.exp(log_weights)
        report = problem.report(step, forecast, x, batch, weights=weights, figures=figures)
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
            L = compressed(weighted_root(x, weights))
            bandwidth = self.regularization * len(x) ** (-1 / (x.shape[1] + 4))
            new[is_copy] += bandwidth * random.standard_normal((is_copy.sum(), L.shape[1])) @ L.T
        return new


def with_model_error(problem: Problem, step: Step, x: Floats) -> Floats:
    root = problem.model_error
    return x + root.draw(problem.random(step, 1), len(x)) if root and step.moves else x


def weighted_root(x: Floats, weights: Floats) -> Floats:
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
    fits = given.dims == (problem.space.member,) and given.dtype.kind in "iuf"
    if not (fits and given.values.min() >= 0 and 0 < given.values.sum() < np.inf):
        raise XdaError(
            "The coordinate 'weight' must hold a finite number for each member, none negative and "
            "not all zero. Mend it, or drop it."
        )
    with np.errstate(divide="ignore"):
        return normalized(np.log(given.values.astype(np.float64)))[0]
