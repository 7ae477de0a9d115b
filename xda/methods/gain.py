"""What the EnKF and the DEnKF share: the Kalman gain, applied to an innovation for each member."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xda.arrays import Booleans, Floats, Integers
from xda.covariance.localization import Localization
from xda.covariance.observation_errors import ObservationErrors
from xda.kernels.dense import MANY_MEMBERS, check_members, kalman_gain
from xda.kernels.ensemble import CompiledProblem, LocalProblem
from xda.kernels.products import project
from xda.kernels.weights import Weights
from xda.methods.ensemble import TABLES, EnsembleFilter, solver_tables
from xda.observations.table import Observations
from xda.solvers.linear import PRECISION, solve_innovations


@dataclass(frozen=True, kw_only=True)
class GainFilter(EnsembleFilter):
    """The two ways to localize a gain.

    Parameters
    ----------
    localization : str or Localization
        "R" tapers 1 / error² for each column. "B" tapers P Hᵀ and H P Hᵀ, and solves for all
        observations at once. A `Localization` gives its options, with "R".
    """

    _kinds: ClassVar[tuple[str, ...]] = ("R", "B")

    localization: Localization | str | None = "R"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.localization == "B":
            self._localization._check_on_covariance()

    @property
    def _solves_at_once(self) -> bool:
        return self.localization == "B" and self._is_local

    @property
    def _groups(self) -> int:
        """Into how many the members are split, each updated with the others' covariance."""
        return 1

    @property
    def _is_compiled(self) -> bool:
        return self._keeps(GainFilter) and not self._solves_at_once and self._groups == 1

    def transform(self, S: Floats, d: Floats) -> Floats:
        T = np.eye(S.shape[1])
        for (own, others), group in zip(self._splits(len(T)), self._by_group(S, d), strict=True):
            T[np.ix_(others, own)] += kalman_gain(*group)
        return T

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

    @property
    def _is_grouped(self) -> bool:
        """Whether the kernels work on each group's own tables."""
        return self._solves_at_once or (self._groups > 1 and self._keeps(GainFilter))

    def _for_columns(self, observations: Observations, S: Floats, d: Floats) -> Observations:
        if self._groups > 1:
            check_members(S.shape[1], "Splitting the members into groups", MANY_MEMBERS)
        table = super()._for_columns(observations, S, d)
        for number, (part, D) in enumerate(self._by_group(S, d) if self._is_grouped else ()):
            if self._solves_at_once:
                D = self._solve_tapered(
                    table, part, D, ObservationErrors.of(self.obs_correlation, observations)
                )
            table = table.assign(
                **{f"{key} {number}": each for key, each in solver_tables(part, D).items()}
            )
        return table

    def _solve_tapered(
        self, table: Observations, S: Floats, D: Floats, R: ObservationErrors
    ) -> Floats:
        """(taper ∘ S Sᵀ + the errors' correlation)⁻¹ D."""

        def entries(i: Integers, j: Integers) -> Floats:
            return self._localization._among(table, i, j) * (S[i] @ S[j].T)

        # D is in units of the errors times √(N − 1), and the tolerance must be too.
        tolerance, reach = (
            PRECISION / 2 / np.sqrt(S.shape[1] - 1),
            self._localization._reach(table.space),
        )
        return solve_innovations(
            entries, R.unit, D, table.points, table.space.wrap, reach, tolerance=tolerance
        ).weights

    def _problem(self, weights: Weights, observations: Observations) -> LocalProblem:
        if not self._is_grouped:
            return self._posed(
                CompiledProblem if self._is_compiled else LocalProblem, weights, observations
            )
        parts = []
        for number in range(self._groups):
            own = {key: observations[f"{key} {number}"] for key in TABLES}
            whole = self._posed(CompiledProblem, weights, observations.assign(**own))
            parts.append(replace(whole, change=kalman_gain))
        splits = self._splits(observations["anomalies"].shape[1])
        return self._posed(
            _GroupedProblem, weights, observations, splits, parts, self._solves_at_once
        )


@dataclass(frozen=True)
class _GroupedProblem(CompiledProblem):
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
                out[:, :, own] = project(self.weights, part.targets, part.anomalies, x)
            else:
                out[:, :, own] = part.increments(x - x.mean(axis=2, keepdims=True), wanted, load)
        return out
