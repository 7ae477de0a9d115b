"""B from members: ρ ∘ their sample covariance. A matrix acts through members that have it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Entries, Floats, Integers
from xda.covariance.base import BackgroundCovariance
from xda.covariance.localization import NO_LOCALIZATION, Localization
from xda.covariance.roots import Root, check_size
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.dense import one_blas_thread
from xda.kernels.distance import distances
from xda.kernels.members import centred, moments_in_turn
from xda.kernels.products import project
from xda.kernels.sweep import sweep
from xda.kernels.tiles import grid_tiles
from xda.observations.table import Observations
from xda.state.block import Block, Field, Layer
from xda.state.fields import Needs, aligned_field
from xda.state.space import StateSpace, recognise
from xda.state.vector import StateVector


@dataclass(frozen=True)
class EnsembleCovariance(BackgroundCovariance):
    members: xr.Dataset | xr.DataArray | None = None  # None stands for the background's own
    localization: Localization = NO_LOCALIZATION

    def _root(self, vector: StateVector, option: str) -> Root:
        X = self._vectors(vector, option)
        L = (X - X.mean(axis=0)).T / np.sqrt(len(X) - 1)
        if not self.localization._is_local:
            return Root.of_factor(L)
        check_size(vector.size, vector.size, f"The localized {option}")
        return Root.of_matrix(
            self.localization._on_vector(vector) * (L @ L.T), f"The localized {option}", 1e-3
        )

    def _vectors(self, vector: StateVector, option: str) -> Floats:
        given, names = self.members, vector.names
        given = given.to_dataset(name=names[0]) if isinstance(given, xr.DataArray) else given
        assert given is not None
        member = (
            vector.member if vector.member in given.dims else recognise(given, strict=False).member
        )
        if given.sizes.get(member, 0) < 2 or any(
            name not in given or member not in given[name].dims for name in names
        ):
            raise XdaError(
                f"{option} as a Dataset is an ensemble: it needs every variable of the state, "
                f"with two members or more along {vector.member!r}. For snapshots, "
                f"rename(time={vector.member!r})."
            )
        fields = {
            name: aligned_field(option, given[name], vector.background, name, member).variable
            for name in names
        }
        X = vector.vectors(
            xr.Dataset(fields).rename_dims(
                {} if member == vector.member else {member: vector.member}
            )
        )
        if not np.isfinite(X).all():
            raise XdaError(f"{option} has missing values where the state has none. Fill them.")
        return X

    @property
    def _needs(self) -> Needs:
        return self.localization._needs

    @property
    def _ensemble_share(self) -> float | None:
        return 1.0

    def _static(self, background: StateSpace) -> xr.Dataset | xr.DataArray | None:
        return self.members

    def _check(self, space: Space) -> None:
        self.localization._reach(space)

    def _variance(self, observations: Observations) -> Floats:
        return observations.ensemble.var(axis=1, ddof=1)

    def _prepare(self, observations: Observations) -> Observations:
        placed = self.localization._placed(observations, on_covariance=True)
        return placed.assign(anomalies=centred(observations.ensemble))

    def _entries(self, observations: Observations) -> Entries:
        Y, among = observations["anomalies"], partial(self.localization._among, observations)
        return lambda i, j: among(i, j) * (Y[i] @ Y[j].T) / (Y.shape[1] - 1)

    def _reach(self, space: Space, negligible: float) -> float:
        return self.localization._reach(space)

    def _field_variance(self, field: Field) -> Floats:
        return moments_in_turn(field.ensemble.values)[1] ** 2

    def _add(self, block: Block, observations: Observations, weight: float = 1.0) -> None:
        tiles, members = grid_tiles(block.points, block.shape, 8), block.ensemble.members
        observations = observations.assign(
            anomalies=observations["anomalies"] * (weight / (members - 1))
        )
        for layer, near in self.localization._layers(block, observations):
            work = partial(self._add_to, layer, block.points, near)
            sweep(tiles, layer.rows * members, block.threads, work)

    def _add_to(
        self, layer: Layer, points: Floats, observations: Observations, batch: Integers
    ) -> None:
        for tiles, near, taper in self.localization._near(observations, points, layer, batch):
            anomalies = layer.ensemble.anomalies(tiles, np.float64)
            layer.add(
                tiles,
                project(taper, observations["weights"], observations["anomalies"], anomalies),
            )
            if layer.diagnosed:
                layer.record(tiles, near.counts(), observations.shared.get("dfs", np.nan))

    def _places(self, space: Space) -> list[str]:
        return [*self.localization._separations, "radius"]

    def _with_values(
        self, layer: Layer, points: Floats, columns: Integers, observations: Observations
    ) -> Floats:
        ((field, rows),), Y, space = layer.parts, observations["anomalies"], observations.space
        x = centred(np.nan_to_num(field.at(rows, columns).values.transpose(1, 2, 0).astype(float)))
        length = np.linalg.norm(x, axis=2, keepdims=True) * np.sqrt(Y.shape[1] - 1)
        site = {key: each[columns % len(each)] for key, each in layer.place.items()}
        if (own := observations.shared.get("own_reach", {}).get(layer.name)) is not None:
            site["own_reach"] = np.array([own])
        source = self.localization._sources(observations, (slice(None), None))
        apart = distances(observations.points, points[columns], space.wrap)
        taper = self.localization._weights(apart, source, site, space)
        with one_blas_thread():
            return np.tensordot(Y, x / np.where(length > 0, length, 1), (1, 2)) * taper[:, None]


@dataclass(frozen=True)
class MatrixCovariance(EnsembleCovariance):
    """B over the whole state vector: given as such, or formed from any other covariance."""

    matrix: Any = None

    def _root(self, vector: StateVector, option: str) -> Root:
        if isinstance(self.matrix, BackgroundCovariance):
            return self.matrix._root(vector, option)
        check_size(vector.size, vector.size, option)
        B = np.asarray(self.matrix, dtype=np.float64)
        if B.shape != (vector.size, vector.size):
            raise XdaError(
                f"{option} as an array is a covariance matrix, of {vector.size} × {vector.size} "
                f"for this state; got the shape {B.shape}. Give standard deviations as a "
                "DataArray."
            )
        return Root.of_matrix(B, option)

    def _static(self, background: StateSpace) -> xr.Dataset:
        """Members whose sample covariance is B."""
        from scipy.linalg import helmert

        single = background.dataset.isel({background.member: 0}, drop=True, missing_dims="ignore")
        space = replace(recognise(single), transforms=background.transforms)
        vector = StateVector(
            space, [name for name in space.estimable if name in background.layouts]
        )
        L = self._root(vector, "background_error").factor
        L = L if L.size else np.zeros((vector.size, 1))
        return vector.dataset(np.sqrt(L.shape[1]) * helmert(L.shape[1] + 1).T @ L.T)
