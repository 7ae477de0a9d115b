"""What the methods with an analytic covariance share: OI, 3D-Var and the hybrid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Booleans, Floats
from xda.covariance.analytic import AnalyticCovariance
from xda.covariance.correlations import Correlation, Curve
from xda.covariance.observation_errors import (
    ObsCorrelation,
    checked_correlation,
    correlation_columns,
)
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.search import LEAF
from xda.kernels.tiles import spatial_order
from xda.methods.base import Method
from xda.methods.block import Block, Evidence, Layer
from xda.observations.innovations import Innovations
from xda.options import AUTO, FieldOption, check_field, check_number, is_auto

_SCALES = ("vertical_length_scale", "time_scale")


@dataclass(frozen=True, kw_only=True)
class AnalyticMethod(Method):
    """B = D^½ C D^½, where r² adds up the squares of each separation over its scale.

    length_scale, correlation: C is this function of r = distance / length_scale. With a
        length_scale given, the correlation is "gaussian" unless named.
    smoothness: ν of the "matern" correlation.
    background_error: the standard deviation D^½; a number or a field, or one for each variable.
    vertical_length_scale: in height or depth, such as "500 m", or a number in log pressure.
    time_scale: in time, such as "6 h".
    covariate: a variable or a field, such as elevation, whose differences decorrelate too.
        Observations take the table's column of its name, or else the field at their place.
    covariate_scale: the difference in the covariate, in its units, that counts as one length scale.
    obs_correlation: of the observations' errors: a matrix over the table's rows, or a model with
        the keys length_scale, correlation, smoothness, by and share.
    """

    length_scale: lengths.Length = AUTO
    background_error: FieldOption = AUTO
    correlation: str | Curve = AUTO
    smoothness: float = 1.5
    vertical_length_scale: lengths.Length | None = None
    time_scale: lengths.Duration | None = None
    covariate: str | xr.DataArray | None = None
    covariate_scale: float | None = None
    obs_correlation: ObsCorrelation = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_auto(self.length_scale):
            lengths.horizontal(self.length_scale, "length_scale")
            if is_auto(self.correlation):
                object.__setattr__(self, "correlation", "gaussian")
        if not is_auto(self.correlation):
            Correlation(self.correlation)
        check_field(self.background_error, "background_error", "a standard deviation")
        check_number(self.smoothness, "smoothness")
        for option in self._scales():
            lengths.split(getattr(self, option), option, '"500 m" or "6 h"')
        if self.covariate is not None or self.covariate_scale is not None:
            if not isinstance(self.covariate, str | xr.DataArray):
                raise XdaError("covariate must be a variable's name, or a DataArray on the grid.")
            check_number(self.covariate_scale, "covariate_scale", "in the covariate's units")
        checked_correlation(self.obs_correlation)

    def _fields(self) -> Mapping[str, FieldOption]:
        own = {} if self.covariate is None else {"covariate": self.covariate}
        return {"background_error": self.background_error, **own}

    def _fields_at_observations(self) -> Sequence[str]:
        return list(self._fields())

    def _scales(self) -> Sequence[str]:
        return [option for option in _SCALES if getattr(self, option) is not None]

    def _columns(self) -> Sequence[str]:
        return [*self._covariate_columns(), *correlation_columns(self.obs_correlation)]

    def _covariate_columns(self) -> list[str]:
        name = self.covariate.name if isinstance(self.covariate, xr.DataArray) else self.covariate
        return [] if name is None else [str(name)]

    def _check(self, count: int, space: Space) -> None:
        self._correlate(np.zeros(1), space)

    def _length(self, space: Space) -> float:
        return lengths.horizontal(self.length_scale, "length_scale", space.has_length_units)

    def _correlate(self, distance: Floats, space: Space) -> Floats:
        return Correlation(self.correlation, self.smoothness)(distance / self._length(space))

    # Further separations are further axes of the points, stretched to the horizontal scale.

    def _axes(self, space: Space) -> dict[str, float]:
        """By extra, the factor that makes it an axis."""
        axes = {option: self._length(space) for option in self._scales() if option in _SCALES}
        if self.covariate_scale is not None:
            axes["covariate"] = self._length(space) / self.covariate_scale
        return axes

    def _heights(self, found: Innovations, space: Space) -> Floats:
        """(observation, further axis), NaN where an observation has no such coordinate."""
        extras = dict(found.extras)
        for name in self._covariate_columns():
            stated = extras.get(f"column:{name}", extras["covariate"])
            extras["covariate"] = np.where(np.isfinite(stated), stated, extras["covariate"])
        columns = [extras[key] * factor for key, factor in self._axes(space).items()]
        return np.reshape(columns, (len(columns), len(found))).T

    def _placed(
        self, found: Innovations, evidence: Evidence, space: Space
    ) -> tuple[Innovations, Evidence]:
        """Both in an order that suits a search along all axes, the evidence with its "heights"."""
        heights = self._heights(found, space)
        evidence = replace(evidence, each={"heights": heights})
        if not heights.size:
            return found, evidence
        order = spatial_order(with_all_axes(evidence).points, LEAF)
        return found.take(order), evidence.take(order)

    def _axes_in_use(self, evidence: Evidence, seen: Booleans, space: Space) -> Booleans:
        """(variable, further axis), from `seen` (observation, variable): which concern which."""
        known = np.isfinite(evidence.each["heights"])
        having, lacking = seen.T @ known, seen.T @ ~known
        for key, mixed in zip(self._axes(space), (having & lacking).T, strict=True):
            if mixed.any():
                raise XdaError(
                    f"{key} needs all observations of a variable to have a {key.split('_')[0]} "
                    "position of the same kind, and only some do. Fill it in, or drop those rows."
                )
        return having

    def _covariance(self, evidence: Evidence, space: Space) -> AnalyticCovariance:
        whole, curve = with_all_axes(evidence), Correlation(self.correlation, self.smoothness)
        return AnalyticCovariance(curve, self._length(space), whole.points, whole.period)

    def _layers(self, block: Block, evidence: Evidence) -> Iterator[tuple[int, Layer, Floats]]:
        """Each with the number of its variable in the evidence, and its points along all axes."""
        axes, names = self._axes(block.space), list(evidence.shared["variables"])
        for layer in block.layers(list(axes), apart=True):
            if layer.name not in names:
                continue
            number, points = names.index(layer.name), block.points
            for (key, factor), used in zip(
                axes.items(), evidence.shared["axes"][number], strict=True
            ):
                height = layer.place.get(key, np.nan) * factor if used else 0.0
                points = np.column_stack([points, np.broadcast_to(height, len(points))])
            yield number, layer, points


def with_all_axes(evidence: Evidence) -> Evidence:
    heights = evidence.each["heights"]
    if not heights.size:
        return evidence
    points = np.hstack([evidence.points, np.nan_to_num(heights)])
    period = np.append(evidence.period, np.full(heights.shape[1], np.inf))
    return replace(evidence, points=points, period=period)
