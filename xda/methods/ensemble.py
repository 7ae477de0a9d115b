"""What ensemble methods share, in the symbols of `xda.kernels.ensemble`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xda.arrays import Floats, Integers
from xda.covariance.inflation import relax, rotation
from xda.covariance.observation_errors import (
    ObsCorrelation,
    ObservationErrors,
    checked_correlation,
    correlation_columns,
    observation_errors,
)
from xda.grids.space import Space
from xda.kernels.dense import exact_transform
from xda.kernels.lanes import lane_count
from xda.kernels.products import apply_shared
from xda.kernels.sweep import sweep
from xda.kernels.tiles import grid_tiles
from xda.methods.base import Method
from xda.methods.block import Block, Evidence, Layer
from xda.observations.innovations import Innovations
from xda.options import FieldOption, check_choice, check_field, check_number, is_adaptive

# From anomalies (tile, row, member, lane) to their increments.
Increments: TypeAlias = Callable[[Floats], Floats]

# A ready transform is applied to a few rows of many columns at a time: memory is much faster to
# read in long runs, and these rows are still in the cache when their increments are added.
ROWS_AT_ONCE = 24


@dataclass(frozen=True, kw_only=True)
class EnsembleMethod(Method):
    """Without localization, one transform serves every column.

    inflation: multiplies the background's anomalies: a number, a field, or "adaptive" to estimate
        it from the innovations.
    additive: adds centred perturbations to the background: white noise of this standard deviation,
        or members drawn from this pool. It may go by variable.
    rtpp: how far, from 0 to 1, the analysis anomalies are relaxed to the background's.
    rtps: how far, from 0 to 1, the analysis spread is relaxed to the background's.
    rotate: mix the analysis members by a random rotation that keeps mean and covariance.
    obs_correlation: of the observations' errors: a matrix over the table's rows, or a model with
        the keys length_scale, correlation, smoothness, by and share.
    """

    _ensemble: ClassVar[bool] = True

    inflation: FieldOption = 1.0
    additive: FieldOption | xr.Dataset | None = None
    rtpp: float = 0.0
    rtps: float = 0.0
    rotate: bool = False
    obs_correlation: ObsCorrelation = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self.inflation, "inflation", "the factor on anomalies")
        if self.additive is not None:
            check_field(self.additive, "additive", "a standard deviation")
        check_number(self.rtpp, "rtpp", most=1)
        check_number(self.rtps, "rtps", most=1)
        check_choice(self.rotate, "rotate", (False, True))
        checked_correlation(self.obs_correlation)

    def _columns(self) -> Sequence[str]:
        return correlation_columns(self.obs_correlation)

    def _named_variables(self) -> Mapping[str, Iterable[str]]:
        options = {"inflation": self.inflation, "additive": self.additive}
        named = {
            key: list(map(str, each)) for key, each in options.items() if isinstance(each, Mapping)
        }
        return {**super()._named_variables(), **named}

    def _fields(self) -> Mapping[str, FieldOption]:
        return {"inflation": self.inflation} if self._inflation_varies else {}

    @cached_property
    def _inflation_varies(self) -> bool:
        if isinstance(self.inflation, str):
            return not is_adaptive(self.inflation)  # then it names a variable
        return isinstance(self.inflation, xr.DataArray | Mapping)

    def _member_innovations(self, found: Innovations, errors: ObservationErrors) -> Floats | None:
        """What the gain multiplies, for each member. None asks for the square-root transform."""
        return None

    def _scaled(self, found: Innovations, errors: ObservationErrors) -> tuple[Floats, Floats]:
        """S, and d or one such column for each member, as if the errors were independent."""
        scale = 1 / (found.error * np.sqrt(found.ensemble.shape[1] - 1))
        # Differences from one member make equal members' anomalies exactly zero.
        S = found.ensemble - found.ensemble[:, :1]
        S -= S.mean(axis=1, keepdims=True)
        S *= scale[:, None]
        D = self._member_innovations(found, errors)
        return S, found.departure * scale if D is None else D * scale[:, None]

    def _transform(self, S: Floats, D: Floats, rank: Integers) -> tuple[Floats, float]:
        """G such that x G is the increment, and the degrees of freedom for signal."""
        return exact_transform(S, D)

    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        errors = observation_errors(self.obs_correlation, found, space)
        S, D = self._scaled(found, errors)
        if errors.groups:
            correlation = replace(errors, error=np.ones(len(found)))
            S, D = correlation.whiten(S), correlation.whiten(D)
        transform, freedom = self._transform(S, D, found.row)
        shared = {"transform": transform, "figures": np.array([len(found), freedom])}
        return replace(evidence.take(np.arange(0)), shared=shared)

    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        return evidence

    def _update(self, block: Block, evidence: Evidence) -> None:
        (layer,) = block.layers()
        self._update_alike(block, layer, evidence.shared)

    def _update_alike(self, block: Block, layer: Layer, shared: Mapping[str, Any]) -> None:
        """With one transform for all columns, or with none."""
        transform = shared.get("transform")
        increments = np.zeros_like if transform is None else partial(apply_shared, transform)

        def work(tiles: Integers) -> None:
            self._apply(parts, tiles, np.float64, increments)
            if layer.diagnosed and transform is not None:
                layer.record(tiles, *shared["figures"])

        if transform is not None or self._changes_unobserved():
            parts = list(layer.split(ROWS_AT_ONCE))
            tiles = grid_tiles(block.points, block.shape, lane_count(np.float64))
            sweep(tiles, parts[0].rows * block.members, block.threads, work)

    def _changes_unobserved(self) -> bool:
        return bool(self._inflation_varies or self.inflation != 1 or self.rotate)

    def _apply(
        self, parts: Sequence[Layer], tiles: Integers, dtype: DTypeLike, increments: Increments
    ) -> None:
        """Increments are linear in the anomalies, so those can be inflated afterwards."""
        for part in parts:
            anomalies = part.anomalies(tiles, dtype)
            change, factor = increments(anomalies), self._factor(part, tiles, dtype)
            if self.rtpp or self.rtps:
                relax(anomalies, change, self.rtpp, self.rtps)
            if self.rotate:
                change += apply_shared(self._turn(change.shape[2]), anomalies + change)
            if factor is not None:
                change *= factor
            self._add(part, tiles, change, None if factor is None else anomalies * (factor - 1))

    def _add(self, part: Layer, tiles: Integers, change: Floats, widening: Floats | None) -> None:
        if widening is not None:
            change += widening
        part.add(tiles, change)

    def _factor(self, part: Layer, tiles: Integers, dtype: DTypeLike) -> Floats | None:
        if not self._inflation_varies:
            return None if self.inflation == 1 else np.asarray(self.inflation, dtype)
        if "inflation" not in part.parts[0][0].extras:  # a parameter
            return None
        return np.nan_to_num(part.extra("inflation", tiles), nan=1.0).astype(dtype)

    def _turn(self, members: int) -> Floats:
        return rotation(members, self.seed) - np.eye(members)
