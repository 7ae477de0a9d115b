"""Random perturbations: of an initial state, and of a model's every run."""

import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats
from xda.errors import XdaError, suggestion
from xda.labelled import Variable
from xda.models.conversion import aligned, check_dataset, floating, replaced, scalar_time
from xda.options import check_count, check_number
from xda.state.catalogue import Catalogue
from xda.state.space import Layout, recognise

type Model = Callable[[xr.Dataset, Any, Any], xr.Dataset]
type Spread = float | xr.DataArray | Mapping[str, float | xr.DataArray]
_WAVES = 1024  # the correlation is off by about 1 / √(2 K) = 0.02 at most distances
_POINTS_AT_ONCE = 2048


def stream(seed: int, *purpose: object) -> np.random.Generator:
    """Its own numbers for each purpose: one seed must not tie a truth to the members after it."""
    check_count(seed, "seed", least=0)
    return np.random.default_rng([seed, *(zlib.crc32(str(each).encode()) for each in purpose)])


def perturb(
    state: xr.Dataset,
    spread: Spread,
    *,
    members: int | None = None,
    length_scale: lengths.Length | None = None,
    level_correlation: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """The state plus Gaussian noise, on any grid that xda recognises.

    Parameters
    ----------
    state : xarray.Dataset
        The state to perturb.
    spread : float, xarray.DataArray or mapping
        The standard deviation, for all floating-point variables or by name for some.
    members : int, optional
        How many copies to perturb, along a new dimension `member`.
    length_scale : float or str, optional
        The length of the Gaussian correlation between points; None for white noise.
    level_correlation : float
        The correlation between neighbouring levels, from 0 to 1.
    seed : int
        The seed of the noise.

    Returns
    -------
    xarray.Dataset
        The perturbed state.

    Examples
    --------
    >>> import xarray as xr
    >>> from xda.models import perturb
    >>> ensemble = perturb(xr.Dataset({"u": ("x", [10.0, 20.0])}), 2, members=1000)
    >>> ensemble["u"].mean("member").values.round(), ensemble["u"].std("member").values.round()
    (array([10., 20.]), array([2., 2.]))
    """
    check_dataset(state)
    check_number(level_correlation, "level_correlation", most=1)
    spreads = _spreads(state, spread, "spread")
    if members is not None:
        state = _with_members(state, list(spreads), members)
    return _add_noise(state, spreads, length_scale, level_correlation, seed, "perturb")


@dataclass(frozen=True, eq=False)
class Stochastic:
    """A model with additive error: after each call, every member gets noise of its own.

    The noise depends only on the seed, the two times and the state's sizes, so a run that is
    resumed repeats it. `tangent`, `adjoint` and `initial` are those of the wrapped model.

    Parameters
    ----------
    model : callable
        `model(state, t0, t1)`, which returns the state at t1.
    model_error : float, xarray.DataArray or mapping
        The standard deviation of the noise of one call, as `spread` in `perturb`.
    length_scale : float or str, optional
        The length of the Gaussian correlation between points; None for white noise.
    level_correlation : float
        The correlation between neighbouring levels, from 0 to 1.
    seed : int
        The seed of the noise.

    Examples
    --------
    >>> from xda.models import Advection, Stochastic
    >>> model = Stochastic(Advection(size=1000), model_error=3)
    >>> round(float(model(model.initial(0), 0, 1)["u"].std()))
    3
    """

    model: Model
    model_error: Spread
    _: KW_ONLY
    length_scale: lengths.Length | None = None
    level_correlation: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise XdaError("model must be a function model(state, t0, t1) that returns a state.")
        check_number(self.level_correlation, "level_correlation", most=1)
        check_count(self.seed, "seed", least=0)

    def __call__(self, state: xr.Dataset, t0: Any, t1: Any) -> xr.Dataset:
        spreads = _spreads(state, self.model_error, "model_error")
        end, purpose = self.model(state, t0, t1), f"{_moment(t0)} to {_moment(t1)}"
        if scalar_time(t0) == scalar_time(t1):
            return end
        return _add_noise(
            end, spreads, self.length_scale, self.level_correlation, self.seed, purpose
        )

    def __getattr__(self, name: str) -> Any:
        """Additive noise changes no derivative."""
        if name in ("tangent", "adjoint", "initial"):
            return getattr(self.model, name)
        raise AttributeError(name)


def _moment(time: Any) -> object:
    """The same text for a time, whatever its type."""
    value = scalar_time(time)
    if isinstance(value, np.number):
        return float(value)
    return value if hasattr(value, "calendar") else np.datetime64(value, "us")


def _spreads(state: xr.Dataset, spread: Spread, option: str) -> dict[Hashable, Any]:
    if isinstance(spread, Mapping):
        spreads: dict[Hashable, Any] = dict(spread.items())
    else:
        fixed = (catalogue := Catalogue(state)).named("lat", "lon", "mask")
        spreads = {
            name: spread for name in floating(state) if name not in {*fixed, *catalogue.bounds}
        }
    if not spreads:
        raise XdaError(f"{option} applies to no variable. The state needs floating-point values.")
    for name, each in spreads.items():
        if name not in (known := floating(state)):
            raise XdaError(
                f"{option} names {name!r}, which is no floating-point variable of the state. "
                f"{suggestion(name, known)}"
            )
        if isinstance(each, xr.DataArray):
            _check_field(each, state[name], option)
        elif each != 0:
            check_number(each, option, "a standard deviation")
    return spreads


def _check_field(spread: xr.DataArray, field: xr.DataArray, option: str) -> None:
    fits = spread.sizes.items() <= field.sizes.items() and all(
        index.equals(field.indexes.get(dim, index)) for dim, index in spread.indexes.items()
    )
    if not fits or (spread < 0).any() or (~np.isfinite(spread) & field.notnull()).any():
        raise XdaError(
            f"{option} must lie on the grid of {field.name!r}, and be finite and not negative "
            "wherever that has a value."
        )


def _with_members(state: xr.Dataset, names: list[Hashable], members: int) -> xr.Dataset:
    check_count(members, "members")
    if Catalogue(state).member is not None:
        raise XdaError("The state has members already. Leave members out, or select one first.")
    state = state.drop_vars("member", errors="ignore")
    return state.assign({name: state[name].expand_dims(member=range(members)) for name in names})


def _add_noise(
    state: xr.Dataset,
    spreads: Mapping[Hashable, Any],
    length_scale: lengths.Length | None,
    level_correlation: float,
    seed: int,
    purpose: str,
) -> xr.Dataset:
    is_white = length_scale is None and not level_correlation
    layouts = {} if is_white else recognise(state).layouts
    values = {}
    for name, spread in spreads.items():
        variable = state.variables[name]
        random = stream(seed, purpose, name, variable.shape)
        if name in layouts:
            noise = _correlated(layouts[name], variable, length_scale, level_correlation, random)
        else:
            noise = random.standard_normal(variable.shape)
        if isinstance(spread, xr.DataArray):
            spread = aligned(xr.Dataset({"spread": spread.variable}), "spread", variable.dims)
        values[name] = variable.data + np.asarray(spread * noise, variable.dtype)
    return replaced(state, values)


def _correlated(
    layout: Layout,
    variable: Variable,
    length_scale: lengths.Length | None,
    level_correlation: float,
    random: np.random.Generator,
) -> Floats:
    shape, grid = layout.arranged(variable).shape, layout.grid
    if length_scale is None:
        noise = random.standard_normal(shape)
    else:
        length = lengths.horizontal(length_scale, "length_scale", grid.space.has_length_units)
        size = int(np.prod(shape[-len(grid.dims) :])) if grid.dims else 1
        points = np.nan_to_num(grid.points(np.arange(size)))
        noise = _smooth_fields(points, grid.space.wrap, length, variable.size // size, random)
        noise = noise.reshape(shape)
    for level in range(1, shape[2] if layout.rows else 0):  # the vertical is the first of the rows
        noise[:, :, level] *= np.sqrt(1 - level_correlation**2)
        noise[:, :, level] += level_correlation * noise[:, :, level - 1]
    return layout.labelled(noise, layout.dims, variable.dims).values


def _smooth_fields(
    points: Floats, period: Floats, length: float, count: int, random: np.random.Generator
) -> Floats:
    """(count, points), with the correlation exp(−d² / 2 length²), wrapped round periodic axes.

    They are sums of waves (Rahimi and Recht 2007). With wave vectors k drawn from the correlation's
    spectrum and a, b standard normal, Σ (a cos k·x + b sin k·x) / √K has unit variance and the
    correlation mean(cos k·d). The cost is linear in the points, and no grid is needed.
    """
    waves = np.stack([_wavenumbers(length, each, random) for each in period])
    cosine, sine = random.standard_normal((2, count, _WAVES)) / np.sqrt(_WAVES)
    fields = np.empty((count, len(points)))
    for first in range(0, len(points), _POINTS_AT_ONCE):
        part = slice(first, first + _POINTS_AT_ONCE)
        phase = (points[part] @ waves).T
        fields[:, part] = cosine @ np.cos(phase) + sine @ np.sin(phase)
    return fields


def _wavenumbers(length: float, period: float, random: np.random.Generator) -> Floats:
    """One from each equally likely slice of the spectrum along an axis, in random order."""
    from scipy.special import ndtri

    shares = (random.permutation(_WAVES) + random.uniform(1e-9, 1, _WAVES)) / _WAVES
    if period == np.inf:
        return ndtri(shares) / length
    spacing = 2 * np.pi / period
    if period > 1000 * length:  # so many waves fit the period that the nearest will do
        return np.round(ndtri(shares) / length / spacing) * spacing
    most = np.ceil(6 / length / spacing)
    fitting = np.arange(-most, most + 1) * spacing
    cumulative = np.cumsum(np.exp(-0.5 * (fitting * length) ** 2))
    return np.asarray(fitting[np.searchsorted(cumulative, shares * cumulative[-1])])
