"""Ensemble methods that apply the Kalman gain to an innovation for each member."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda.arrays import Array, Booleans, Floats, Integers
from xda.covariance.observation_errors import ObservationErrors, observation_errors
from xda.covariance.solver import PRECISION, solve_innovations
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.dense import exact_transform
from xda.kernels.distance import distances
from xda.kernels.ensemble import LocalProblem
from xda.kernels.products import project
from xda.kernels.search import Neighbours
from xda.methods.block import Evidence
from xda.methods.localized import LocalizedMethod, local_problem, solver_tables
from xda.observations.innovations import Innovations
from xda.options import check_choice


@dataclass(frozen=True, kw_only=True)
class GainMethod(LocalizedMethod):
    """The two ways to localize a gain.

    localization: "R" tapers 1 / error² for each column. "B" tapers P Hᵀ and H P Hᵀ, and solves
        for all observations at once.
    """

    localization: str = "R"

    def __post_init__(self) -> None:
        check_choice(self.localization, "localization", ("R", "B"))
        super().__post_init__()
        uneven = isinstance(self.radius, Mapping | xr.DataArray) or self.influence
        if self.localization == "B" and (self.max_obs or uneven):
            raise XdaError(
                "With max_obs, influence or several radii, a tapered covariance would no longer be "
                'one. Leave them out, or use localization="R".'
            )

    @property
    def _tapers_covariance(self) -> bool:
        return self.localization == "B" and self._is_local

    @property
    def _groups(self) -> int:
        """Into how many the members are split, each updated with the others' covariance."""
        return 1

    @property
    def _allows_float32(self) -> bool:
        return not self._tapers_covariance and self._groups == 1

    def _splits(self, members: int) -> list[tuple[Integers, Integers]]:
        """The members to update, with those whose covariance does it."""
        everyone = np.arange(members)
        if self._groups == 1:
            return [(everyone, everyone)]
        return [
            (own, np.setdiff1d(everyone, own)) for own in np.array_split(everyone, self._groups)
        ]

    def _by_group(self, S: Floats, D: Floats) -> Iterator[tuple[Floats, Floats]]:
        for own, others in self._splits(S.shape[1]):
            scale = np.sqrt((S.shape[1] - 1) / (len(others) - 1))
            part = S.take(others, axis=1)
            yield (part - part.mean(axis=1, keepdims=True)) * scale, D.take(own, axis=1) * scale

    def _transform(self, S: Floats, D: Floats, rank: Integers) -> tuple[Floats, float]:
        G, freedom = exact_transform(S, D)
        if self._groups > 1:
            G[:] = 0
            for (own, others), group in zip(
                self._splits(len(G)), self._by_group(S, D), strict=True
            ):
                G[np.ix_(others, own)] = exact_transform(*group)[0]
        return G, freedom

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        if self._allows_float32 or not self._is_local:
            return super()._prepare(found, evidence, space)
        errors = observation_errors(self.obs_correlation, found, space)
        whole = self._scaled(found, errors)
        each = solver_tables(*whole) | self._places(found, space)
        for number, (S, D) in enumerate(self._by_group(*whole)):
            D = self._solve_tapered(S, D, found, errors, space) if self._tapers_covariance else D
            each |= {f"{number} {key}": table for key, table in solver_tables(S, D).items()}
        return replace(evidence, each=each)

    def _solve_tapered(
        self, S: Floats, D: Floats, found: Innovations, errors: ObservationErrors, space: Space
    ) -> Floats:
        """(taper ∘ S Sᵀ + the errors' correlation)⁻¹ D."""
        places, points = self._places(found, space), found.points

        def entries(i: Integers, j: Integers) -> Floats:
            source = {key: place[j] for key, place in places.items()}
            site = {key: place[i, None] for key, place in places.items()}
            apart = distances(points[i], points[j], space.wrap)
            return self._weights(apart, source, site, space) * (S[i] @ S[j].T)

        # D is in units of the errors times √(N − 1), and the tolerance must be too.
        tolerance = PRECISION / 2 / np.sqrt(S.shape[1] - 1)
        problem = entries, replace(errors, error=np.ones(len(S))), D, points, space.wrap
        return solve_innovations(*problem, self._reach(space), tolerance=tolerance).weights

    def _problem(self, near: Neighbours, weights: Floats, evidence: Evidence) -> LocalProblem:
        whole = local_problem(near, weights, evidence.each)
        if self._allows_float32:
            return whole
        parts = [
            local_problem(near, weights, _tables(evidence.each, n)) for n in range(self._groups)
        ]
        splits = self._splits(whole.anomalies.shape[1])
        return _GroupedProblem(
            **whole.inputs(), splits=splits, parts=parts, solved=self._tapers_covariance
        )


def _tables(each: Mapping[str, Array], group: int) -> dict[str, Array]:
    return {key.split()[1]: table for key, table in each.items() if key.startswith(f"{group} ")}


@dataclass(frozen=True)
class _GroupedProblem(LocalProblem):
    splits: Sequence[tuple[Integers, Integers]]
    parts: Sequence[LocalProblem]
    solved: bool  # whether the targets already hold the solve among the observations

    def increments(self, rows: Floats, wanted: Booleans, load: int) -> Floats:
        out = self.copy_of(rows)
        whole = out.copy()
        for (own, others), part in zip(self.splits, self.parts, strict=True):
            x = whole.take(others, axis=2)
            if self.solved:
                assert part.targets is not None
                out[:, :, own] = project(self.near, self.weights, part.targets, part.anomalies, x)
            else:
                out[:, :, own] = part.increments(x - x.mean(axis=2, keepdims=True), wanted, load)
        return out
