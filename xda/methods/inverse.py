"""What the methods share that run a forward model, or H, again on their own result.

N   members
X   (value, N) the ensemble
R   (observation, N) residuals: predicted minus observed, in units of the errors
S, D   as in `xda.kernels.ensemble`. One innovation asks for the square-root update, and one for
    each member for the Kalman gain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.covariance.localization import Radius
from xda.covariance.observation_errors import ObservationErrors
from xda.errors import XdaError
from xda.kernels.dense import kalman_gain
from xda.kernels.members import centred
from xda.kernels.sweep import available_threads
from xda.methods.families import Inflated, Localized, Weighted
from xda.methods.letkf import LETKF
from xda.methods.misfit import Misfit
from xda.observations.table import Observations, label
from xda.options import check_count, check_number
from xda.solvers.gauss_newton import History
from xda.state.fields import resolve_field
from xda.state.vector import StateVector

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class InverseProblem:
    X: Floats
    R: Floats
    # R for an X that has a column for each of these members; NaN for those whose run fails.
    residuals: Callable[[Floats, Integers], Floats]
    members: Integers  # positions in the prior
    random: np.random.Generator
    # With it, correlated errors are whitened for each place, and R is only scaled.
    local: LocalUpdate | None = None

    def perturbations(self, members: int) -> Floats:
        """Of the observations, centred, in the units of R."""
        noise = centred(self.random.standard_normal((len(self.R), members)))
        return noise if self.local is None else self.local.errors.unit.colour(noise)


@dataclass(frozen=True)
class Posterior:
    """With a column for each member that is left."""

    X: Floats
    R: Floats
    members: Integers
    history: History


@dataclass(frozen=True, kw_only=True)
class InverseMethod(Inflated, Weighted, ABC):
    """Whoever poses the problem inflates the prior and relaxes the posterior."""

    _uses: ClassVar[tuple[str, ...]] = ("invert",)
    _reasons: ClassVar[Mapping[str, str]] = {
        "covariance": "its covariance is that of the members. Draw them from it with "
        "xda.models.perturb.",
        "model_error": "leave that to forward, or to the prior.",
    }

    @abstractmethod
    def _solve(self, problem: InverseProblem) -> Posterior: ...


@dataclass(frozen=True, kw_only=True)
class LocalInverse(Localized, InverseMethod):
    """Observations of an inverse problem are seldom local, so localization must be asked for."""

    radius: Radius = None


@dataclass(frozen=True, kw_only=True)
class Iterative(InverseMethod):
    """When to stop.

    Parameters
    ----------
    max_iterations : int
        The most runs of the ensemble, after the prior's.
    tolerance : float
        Stop when a further step would move the members by this share of their spread.
    """

    max_iterations: int = 20
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.max_iterations, "max_iterations")
        check_number(self.tolerance, "tolerance", "a share of the posterior's spread")


def succeeded(R: Floats) -> Booleans:
    return np.asarray(np.isfinite(R).all(axis=0))


def survivors(R: Floats) -> Booleans:
    """As `succeeded`, where the work cannot go on without an ensemble."""
    alive = succeeded(R)
    if alive.sum() < 2:
        raise XdaError(
            f"The forward model failed for {(~alive).sum()} of {len(alive)} members, which leaves "
            "no ensemble. Keep the parameters where it works, with bounds= or transforms=."
        )
    return alive


def refitted(G: Floats, Z: Floats, R: Floats) -> Floats:
    """The slope G of R on Z, corrected. Directions that Z does not span keep theirs."""
    anomalies = centred(Z)
    correction: Floats = (centred(R) - G @ anomalies) @ np.linalg.pinv(anomalies, rtol=1e-10)
    return G + correction


def finite_residuals(misfit: Misfit, x: Floats) -> Floats:
    """R of members x (member, n). A cycle cannot set members aside."""
    R = -misfit(x).T
    if not np.isfinite(R).all():
        raise XdaError(
            f"An operator gave NaN or infinity while iterating at time {misfit.time}. Keep the "
            "state where it is defined, with bounds=."
        )
    return R


@dataclass(frozen=True)
class Subspace:
    """X = prior + basis (Z − start), with rank = min(values, N − 1) coordinates or fewer.

    With fewer values than members, regressing on Z leaves out the part of H(x) that is nonlinear,
    which the members' own weights would take for signal (Evensen et al. 2019).
    """

    prior: Floats  # (value, N)
    basis: Floats  # (value, rank)
    start: Floats  # (rank, N)

    @classmethod
    def of(cls, X: Floats) -> Subspace:
        A, N = centred(X), X.shape[1]
        triangle: Any = np.empty((0, N))
        for first in range(0, len(A), _ROWS_AT_ONCE):
            rows = A[first : first + _ROWS_AT_ONCE]
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)  # so that units do not matter
            triangle = np.vstack([triangle, rows / np.where(lengths > 0, lengths, 1)])
            triangle = np.linalg.qr(triangle, mode="r") if len(triangle) > N else triangle
        _, s, Vt = np.linalg.svd(triangle, full_matrices=False)
        start = np.sqrt(N - 1) * Vt[s > 1e-10 * s.max(initial=0)]
        if not len(start):
            raise XdaError("All members are the same, so none can move. Give them some spread.")
        return cls(X, A @ start.T / (N - 1), start)

    @property
    def rank(self) -> int:
        return len(self.start)

    def ensemble(self, Z: Floats) -> Floats:
        return self.prior + self.basis @ (Z - self.start)


def _within(positions: Floats, known: Floats) -> Floats:
    """An observation at a time or height where the state has no values sees the nearest ones."""
    known = known[np.isfinite(known)]
    return np.clip(positions, known.min(), known.max()) if known.size else np.nan * positions


class _Prescribed(LETKF):
    """The LETKF's solvers, for S and D that come with the observations."""

    def _scaled(self, observations: Observations) -> tuple[Floats, Floats]:
        return observations["S"], observations["D"]

    def _transform(self, S: Floats, d: Floats) -> Floats:
        return self.transform(S, d) if d.ndim == 1 else np.eye(S.shape[1]) + kalman_gain(S, d)


@dataclass(frozen=True)
class LocalUpdate:
    """The localized analysis of a state vector's members."""

    method: LocalInverse
    vector: StateVector
    observations: Observations  # those in use, with what the localization needs of them
    most_places: int | None = None  # at which a parameter is updated

    @cached_property
    def errors(self) -> ObservationErrors:
        return ObservationErrors.of(self.method.obs_correlation, self.observations)

    @cached_property
    def _filter(self) -> LETKF:
        return self.method._as(_Prescribed)

    def _prepared(self, S: Floats, D: Floats) -> Observations:
        return self._filter._prepare(self.observations.assign(S=S, D=D).in_spatial_order())

    @cached_property
    def _of_values(self) -> dict[str, Floats]:
        """What the localization needs of each value of the vector."""
        needs, vector = self.method._localization._needs, self.vector
        placed = [name for name in vector.names if name in vector.placed.layouts]
        columns = {option: vector.scaled(option, value) for option, value in needs.scales.items()}
        for option, value in needs.fields.items():
            columns[option] = vector.spread(
                {name: resolve_field(option, value, vector.background, name) for name in placed}
            )
        return columns

    def updated(self, X: Floats, S: Floats, D: Floats) -> Floats:
        """As in the pipeline, a parameter gets the mean of its updates at the observations."""
        prepared, X, space = self._prepared(S, D), X.copy(), self.observations.space
        for name, own in self.vector.slices.items():
            if name not in self.vector.placed.layouts:
                stride = 1 + len(prepared) // (self.most_places or len(prepared) + 1)
                sites = Observations.at(prepared.points[::stride], space, str(name))
                X[own] = self._at(prepared, sites, X[own][None]).mean(axis=0)
                continue
            for index in self._columns(own):
                first = index[:, 0]
                sites = Observations.at(self.vector.points[first], space, str(name))
                sites = sites.assign(**{key: each[first] for key, each in self._of_values.items()})
                X[index] = self._at(prepared, sites, X[index])
        return X

    def _columns(self, own: slice) -> Iterator[Integers]:
        """Values (site, row) that share their weights, and so their solve."""
        site = label(*self.vector.points[own].T, *(each[own] for each in self._of_values.values()))
        order, counts = np.argsort(site, kind="stable") + own.start, np.bincount(site)
        for count in np.unique(counts):
            yield order[(np.cumsum(counts) - counts)[counts == count, None] + np.arange(count)]

    def _at(self, prepared: Observations, sites: Observations, values: Floats) -> Floats:
        return self._filter._update_points(prepared, sites, values, available_threads())

    def at_places(self, values: Floats, S: Floats, D: Floats) -> Floats:
        """The analysis of values (row, N) at each of the `places`."""
        return self._at(self._prepared(S, D), self.places[0], values[None])

    @cached_property
    def places(self) -> tuple[Observations, Integers]:
        """The observations' distinct places, and which of them each has."""
        from scipy.spatial import KDTree

        local, table = self.method._localization, self.observations
        table = table.only(*local._separations)
        table = table.assign(
            **{key: _within(table[key], self._of_values[key]) for key in local._separations}
        )
        variable = table.variable * bool(local.influence)
        place = label(*table.points.T, variable, *(table[key] for key in local._separations))
        places = table.part(np.unique(place, return_index=True)[1])
        # A predicted quantity is no variable of the state, so nothing is barred from it.
        places = replace(
            places, names=tuple(name * (name in self.vector.names) for name in table.names)
        )
        if "radius" in self._of_values:
            known = np.flatnonzero(
                np.isfinite(self._of_values["radius"] + self.vector.points.sum(axis=1))
            )
            nearest = known[KDTree(self.vector.points[known]).query(places.points)[1]]
            places = places.assign(radius=self._of_values["radius"][nearest])
        return places, place

    @cached_property
    def shares(self) -> Floats:
        """How much of an independent analysis each place stands for: 1 / Σ taper."""
        local = self.method._localization
        places = local._placed(
            replace(self.places[0], names=self.observations.names)
        ).in_spatial_order()
        total = np.ones(len(places))
        for tiles, near, weights in local._at_observations(places, np.arange(len(places))):
            sums, is_place = np.add.reduceat(weights.shared, near.starts[:-1]), tiles >= 0
            total[places.row[tiles[is_place]]] = sums[is_place]
        return 1 / np.maximum(total, 1)
