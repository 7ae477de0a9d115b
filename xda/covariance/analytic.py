"""B = D^½ C D^½, stated by its standard deviation and a correlation that falls with distance.

G   (observation, variable) ∂H/∂variable times its error, so that H B Hᵀ = C ∘ G Gᵀ
α   (observation, variable, member) the control: an increment is the error times Σ correlation × α
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda import lengths
from xda.arrays import Booleans, Entries, Floats, Integers
from xda.covariance.axes import ACROSS, Anisotropy, Covariate, CovariateScale, covariates
from xda.covariance.base import BackgroundCovariance
from xda.covariance.correlations import Correlation, Curve
from xda.covariance.ensemble import EnsembleCovariance, MatrixCovariance
from xda.covariance.localization import NO_LOCALIZATION, Localization
from xda.covariance.roots import Root, check_size, eigenvectors
from xda.covariance.spreading import spread_control
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.decaying import DecayingMatrix
from xda.kernels.distance import distances
from xda.kernels.search import LEAF
from xda.kernels.tiles import spatial_order
from xda.observations.linearization import check_derivative
from xda.observations.table import Observations
from xda.options import FieldOption, check_number, is_auto
from xda.state.block import Block, Field, Layer
from xda.state.fields import Needs, resolve_field
from xda.state.vector import StateVector

_SCALES = ("vertical_length_scale", "time_scale")
_TRIED = np.geomspace(1e-2, 1e3, 20_000)  # values of r


@dataclass(frozen=True)
class Covariance(BackgroundCovariance):
    """The covariance of a state's errors, for `background_error` and `model_error`.

    The constructor gives B = D^½ C D^½ within each variable, and zero between variables. C is a
    function of r, where r² adds up the squares of each separation over its scale. `from_ensemble`
    and `from_matrix` give the other kinds. All of them can be multiplied by a number and added.

    Parameters
    ----------
    deviation : float, xarray.DataArray or mapping
        The standard deviation D^½: a number or a field, or one for each variable.
    length_scale : float or str
        The horizontal scale, such as "100 km".
    correlation : str or callable
        "gaussian", "exponential", "soar", "toar", "matern", "gaspari_cohn", or a function of r.
    smoothness : float
        ν of the "matern" correlation.
    vertical_length_scale : float or str, optional
        In height or depth, such as "500 m", or a number in log pressure.
    time_scale : float or str, optional
        In time, such as "6 h".
    covariate : str or xarray.DataArray, optional
        A variable or a field, such as elevation, whose differences decorrelate too. Observations
        take the table's column of its name, or else the field at their place.
    covariate_scale : float or mapping, optional
        The difference in the covariate, in its units, that counts as one length scale. A mapping
        from variables to such differences gives several covariates, in place of `covariate`.
    anisotropy : mapping, optional
        The length_scale holds along "azimuth", in degrees from north, and is "ratio" times shorter
        across it. On Earth, "lat" and "lon" say where that direction is meant.
    long_scale : float or str, optional
        A second, longer scale, of the same shape and with all other scales longer in proportion.
    long_share : float
        The share of the variance that has the long_scale.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": ("x", [0.0, 0.0])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> B = xda.Covariance(1.0, length_scale=1, correlation="exponential")
    >>> ds.xda.analyze(obs, "oi", background_error=B).t.values.round(3)
    array([1.   , 0.368])
    >>> mixed = 0.5 * B + 0.5 * xda.Covariance.from_matrix([[1, 1], [1, 1]])
    >>> ds.xda.analyze(obs, "oi", background_error=mixed).t.values.round(3)
    array([1.   , 0.684])
    """

    deviation: FieldOption
    _: KW_ONLY
    length_scale: lengths.Length
    correlation: str | Curve = "gaussian"
    smoothness: float = 1.5
    vertical_length_scale: lengths.Length | None = None
    time_scale: lengths.Duration | None = None
    covariate: str | xr.DataArray | None = None
    covariate_scale: CovariateScale = None
    anisotropy: Mapping[str, float] | None = None
    long_scale: lengths.Length | None = None
    long_share: float = 0.5

    def __post_init__(self) -> None:
        lengths.horizontal(self.length_scale, "length_scale")
        check_number(self.smoothness, "smoothness")
        Correlation(self.correlation, self.smoothness)
        for option, value in self._scales.items():
            lengths.split(value, option, '"500 m" or "6 h"')
        self._covariates, self._anisotropy  # noqa: B018  (building them checks them)
        check_number(self.long_share, "long_share", most=1)
        if self.long_scale is not None:
            lengths.horizontal(self.long_scale, "long_scale")

    def __repr__(self) -> str:
        shown = (each.name for each in fields(self) if each.name != "long_share" or self.long_scale)
        own = ((name, getattr(self, name)) for name in shown)
        given = (f"{name}={value!r}" for name, value in own if value is not None)
        return f"Covariance({', '.join(given)})"

    @staticmethod
    def from_ensemble(
        members: xr.Dataset | xr.DataArray, localization: Localization | None = None
    ) -> BackgroundCovariance:
        """Give the sample covariance of an ensemble, times a taper.

        Parameters
        ----------
        members : xarray.Dataset or xarray.DataArray
            An ensemble on the state's grid. Its mean does not matter.
        localization : Localization, optional
            The taper, with its radius given. By default there is none.

        Returns
        -------
        Covariance

        Examples
        --------
        >>> import pandas as pd, xarray as xr, xda
        >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
        >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
        >>> B = xda.Covariance.from_ensemble(ds, xda.Localization(radius=2))
        >>> ds.mean("member").xda.analyze(obs, "3dvar", background_error=B).t.values.round(3)
        array([1.   , 0.208])
        """
        if not isinstance(members, xr.Dataset | xr.DataArray) or not isinstance(
            localization, Localization | None
        ):
            raise XdaError(
                "from_ensemble takes a Dataset of members, and then an xda.Localization."
            )
        if localization is not None and is_auto(localization.radius):
            raise XdaError(
                'A Covariance cannot estimate its radius. Give one, or use method="hybrid".'
            )
        (localization := localization or NO_LOCALIZATION)._check_on_covariance()
        return EnsembleCovariance(members, localization)

    @staticmethod
    def from_matrix(matrix: ArrayLike) -> BackgroundCovariance:
        """Give a covariance by its matrix.

        Parameters
        ----------
        matrix : array_like
            Over the variables in the Dataset's order, each flattened, less what is missing.

        Returns
        -------
        Covariance

        Examples
        --------
        >>> import pandas as pd, xarray as xr, xda
        >>> ds = xr.Dataset({"t": ("x", [0.0, 0.0])}, {"x": [0, 1]})
        >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
        >>> B = xda.Covariance.from_matrix([[1, -0.5], [-0.5, 1]])
        >>> ds.xda.analyze(obs, "oi", background_error=B).t.values.round(3)
        array([ 1. , -0.5])
        """
        try:
            return MatrixCovariance(matrix=np.asarray(matrix, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise XdaError(f"A covariance matrix is a square array of numbers: {error}") from error

    @property
    def _scales(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SCALES if getattr(self, name) is not None}

    @cached_property
    def _covariates(self) -> list[Covariate]:
        return covariates(self.covariate, self.covariate_scale)

    @cached_property
    def _anisotropy(self) -> Anisotropy | None:
        return None if self.anisotropy is None else Anisotropy.of(self.anisotropy)

    @property
    def _needs(self) -> Needs:
        fields = {"background_error": self.deviation}
        fields |= {each.key: each.field for each in self._covariates}
        names = [each.name for each in self._covariates if each.name is not None]
        return Needs(fields, list(fields), self._scales, names)

    def _length(self, space: Space) -> float:
        return lengths.horizontal(self.length_scale, "length_scale", space.has_length_units)

    def _correlate(self, distance: Floats, space: Space) -> Floats:
        curve = Correlation(self.correlation, self.smoothness)
        near = curve(distance, self._length(space))
        if self.long_scale is None:
            return near
        return near + self.long_share * (curve(distance, self._long(space)) - near)

    def _decay(self, space: Space) -> Floats | None:
        """How the kernels know the correlation, if they do."""
        curve = Correlation(self.correlation, self.smoothness)
        return curve.decay(self._length(space)) if self.long_scale is None else None

    def _long(self, space: Space) -> float:
        own = self.length_scale if self.long_scale is None else self.long_scale
        return lengths.horizontal(own, "long_scale", space.has_length_units)

    def _axes(self, space: Space) -> dict[str, float]:
        """Further separations are further axes of the points, stretched by these factors."""
        axes = dict.fromkeys(self._scales, self._length(space))
        axes |= {each.key: self._length(space) / each.scale for each in self._covariates}
        return axes | ({} if self._anisotropy is None else {ACROSS: 1.0})

    def _across(self, points: Floats, space: Space) -> dict[str, Floats]:
        """The axis that anisotropy adds, if there is one."""
        return {} if self._anisotropy is None else {ACROSS: self._anisotropy.across(points, space)}

    # On a vector

    def _root(self, vector: StateVector, option: str) -> Root:
        parts, points = [], self._vector_points(vector)
        for part in Root.of_deviations(self.deviation, option, vector).parts:
            own = points[part.rows]
            has_neighbours = part.scale.any() and not np.isnan(own).any()
            parts.append(
                part._replace(basis=self._basis(own, vector.placed.space, option))
                if has_neighbours
                else part
            )
        return Root(vector.size, parts)

    def _vector_points(self, vector: StateVector) -> Floats:
        further = {option: vector.scaled(option, value) for option, value in self._scales.items()}
        further |= self._across(vector.points, vector.placed.space)
        for key, field, _ in self._covariates:
            names = (name for name in vector.names if name in vector.background.layouts)
            own = {name: resolve_field(key, field, vector.background, name) for name in names}
            further[key] = vector.spread(own)
        axes = self._axes(vector.placed.space).items()
        return np.column_stack(
            [vector.points, *(np.nan_to_num(further[key]) * factor for key, factor in axes)]
        )

    def _basis(self, points: Floats, space: Space, option: str) -> Floats:
        places, index = np.unique(points, axis=0, return_inverse=True)
        check_size(len(points), len(places), f"The correlation of {option}")
        basis = eigenvectors(
            self._correlate(distances(places, places, _period(space, places)), space), 1e-3
        )
        if basis is None:
            raise XdaError(
                f"The correlation of {option} is not positive definite on this grid. Use a named "
                "one, with a length_scale well below the period of a periodic grid."
            )
        return basis[index.ravel()]

    # On blocks

    def _check(self, space: Space) -> None:
        self._length(space), self._long(space), self._across(np.empty((0, 3)), space)

    def _variance(self, observations: Observations) -> Floats:
        return observations["background_error"] ** 2

    def _heights(self, observations: Observations) -> Floats:
        """(observation, further axis), NaN where an observation has no such coordinate."""
        columns = {**observations.columns, **self._across(observations.points, observations.space)}
        columns |= {each.key: each.at(observations) for each in self._covariates}
        heights = [columns[key] * factor for key, factor in self._axes(observations.space).items()]
        return np.reshape(heights, (len(heights), len(observations))).T

    def _prepare(self, observations: Observations) -> Observations:
        table = observations.assign(heights=self._heights(observations))
        if table["heights"].size:  # an order that suits a search along all axes
            table = table.take(spatial_order(self._points(table)[0], LEAF))
        if (local := table.shared.get("local_operator")) is not None:
            local = local.take(table.row)
            names, reads, G = (
                local.variables,
                local.reads,
                check_derivative(local.about(None).sensitivities()),
            )
        else:
            codes = np.unique(table.variable)
            names, reads = [table.names[code] for code in codes], table.variable[:, None] == codes
            G = reads * table["background_error"][:, None]
        axes = self._axes_in_use(table, reads)
        return table.assign(G=G, reads=reads).sharing(
            variables=names, axes=axes, local_operator=local
        )

    def _axes_in_use(self, observations: Observations, reads: Booleans) -> Booleans:
        """(variable, further axis): along which each variable's observations have a position."""
        known = np.isfinite(observations["heights"])
        having, lacking = reads.T @ known, reads.T @ ~known
        for key, mixed in zip(self._axes(observations.space), (having & lacking).T, strict=True):
            if mixed.any():
                raise XdaError(
                    f"{key} needs all observations of a variable to have a {key.split('_')[0]} "
                    "position of the same kind, and only some do. Fill it in, or drop those rows."
                )
        return having

    def _points(self, observations: Observations) -> tuple[Floats, Floats]:
        points, heights = observations.points, observations["heights"]
        points = np.hstack([points, np.nan_to_num(heights)]) if heights.size else points
        return points, _period(observations.space, points)

    def _correlations(self, observations: Observations) -> Entries:
        (points, period), space = self._points(observations), observations.space
        return lambda i, j: self._correlate(distances(points[i], points[j], period), space)

    def _entries(self, observations: Observations) -> Entries:
        G, correlations = observations["G"], self._correlations(observations)
        if (shape := self._decay(observations.space)) is None or G.shape[1] != 1:
            return lambda i, j: correlations(i, j) * (G[i] @ G[j].T)
        return DecayingMatrix(*self._points(observations), shape, G[:, 0].astype(np.float64))

    def _reach(self, space: Space, negligible: float) -> float:
        counting = np.flatnonzero(
            np.abs(Correlation(self.correlation, self.smoothness)(_TRIED)) > negligible
        )
        longest = max(self._length(space), self._long(space))
        return float(np.append(_TRIED, np.inf)[counting.max(initial=0) + 1] * longest)

    def _field_variance(self, field: Field) -> Floats:
        return field.extras["background_error"] ** 2

    def _add(self, block: Block, observations: Observations, weight: float = 1.0) -> None:
        if "control" not in observations:
            control = (weight * observations["G"])[:, :, None] * observations["weights"][:, None]
            observations = observations.assign(control=control)
        reach = self._reach(block.space, observations.shared["negligible"])
        spread_control(self, block, observations, reach)

    def _places(self, space: Space) -> list[str]:
        return list(self._axes(space))

    def _sites(self, layer: Layer, points: Floats, observations: Observations) -> Floats:
        space, names = observations.space, observations.shared["variables"]
        axes, place = self._axes(space), {**layer.place, **self._across(points, space)}
        for number, (key, factor) in enumerate(axes.items()):
            used = (
                layer.name in names and observations.shared["axes"][names.index(layer.name), number]
            )
            height = place.get(key, np.nan) * factor if used else 0.0
            points = np.column_stack([points, np.broadcast_to(height, len(points))])
        return points

    def _with_values(
        self, layer: Layer, points: Floats, columns: Integers, observations: Observations
    ) -> Floats:
        if layer.name not in (names := observations.shared["variables"]):
            return np.zeros((len(observations), 1, len(columns)))
        place = {key: each[columns % len(each)] for key, each in layer.place.items()}
        sites = self._sites(replace(layer, place=place), points[columns], observations)
        own, period = self._points(observations)
        C = self._correlate(
            np.nan_to_num(distances(own, sites, period), nan=np.inf, posinf=np.inf),
            observations.space,
        )
        return (C * observations["G"][:, names.index(layer.name), None])[:, None]


def _period(space: Space, points: Floats) -> Floats:
    return np.append(space.wrap, np.full(points.shape[1] - 3, np.inf))
