"""Seeded problems to time: smoothed noise as background and truth, and simulated observations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

Array = NDArray[Any]

EARTH_RADIUS = 6371.0
OBSERVED = "temperature"
ERROR = 0.5
RADIUS = 150.0
OPTIONS: dict[str, dict[str, Any]] = {
    "letkf": {"radius": RADIUS},
    "oi": {"correlation": "gaussian", "length_scale": 40, "background_error": 1, "max_obs": 50},
    "cressman": {"radius": 100},
}
ATTRIBUTES = {
    "member": {"standard_name": "realization"},
    "height": {"standard_name": "height", "units": "m", "positive": "up"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


@dataclass(frozen=True)
class Workload:
    """A recipe, small enough to send to the process that builds and times it.

    `layout` is "uniform", "clustered", "polar", "unstructured" or "unreached".
    """

    method: str = "letkf"
    shape: tuple[int, int] = (200, 200)
    members: int = 40
    levels: int = 1
    variables: tuple[str, ...] = (OBSERVED,)
    observations: int = 5000
    dtype: str = "float64"
    layout: str = "uniform"
    vertical_radius: float | None = None  # m; with it the levels are correlated too

    @property
    def columns(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def options(self) -> dict[str, Any]:
        vertical = {"vertical_radius": self.vertical_radius} if self.vertical_radius else {}
        return {"method": self.method} | OPTIONS[self.method] | vertical

    @cached_property
    def axes(self) -> dict[str, Array]:
        """The coordinates of one member."""
        rows, columns = map(np.arange, self.shape)
        heights = {"height": np.arange(self.levels) * 300.0} if self.levels > 1 else {}
        if self.layout == "polar":
            return heights | {"lat": 90 - rows[::-1] / 10, "lon": columns * 360 / len(columns)}
        return heights | {"lat": 40 + rows / 10, "lon": columns / 10}

    def sample(self, count: int = 200) -> Array:
        """The columns at which answers are compared."""
        return np.random.default_rng(2).choice(self.columns, min(count, self.columns), False)

    def build(self) -> tuple[xr.Dataset, pd.DataFrame]:
        background = ensemble(self)
        return (scattered(background) if self.layout == "unstructured" else background), table(self)


SURFACE = Workload()
VOLUME = Workload(levels=50, variables=(OBSERVED, "humidity"))
PROFILES = replace(VOLUME, shape=(60, 60), observations=4500, vertical_radius=2000.0)
MEMBERS = replace(VOLUME, shape=(60, 60), observations=450, members=128)
OI = Workload(method="oi", members=1)
CRESSMAN = Workload(method="cressman", members=1)


def cartesian(lat: Any, lon: Any) -> Array:
    """Positions in kilometres, between which distances are chords."""
    lat, lon = np.radians(lat), np.radians(lon)
    parts = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS * np.stack(parts, axis=-1)


def column_positions(background: xr.Dataset) -> tuple[Array, Array]:
    lat, lon = xr.broadcast(background["lat"], background["lon"])
    return lat.to_numpy().ravel(), lon.to_numpy().ravel()


def smooth_noise(generator: np.random.Generator, shape: tuple[int, ...], dtype: str) -> Array:
    """Fields of unit spread on the last two axes, made one by one to keep peak memory honest."""
    fields = np.empty(shape, dtype)
    for index in np.ndindex(shape[:-2]):
        field = ndimage.gaussian_filter(generator.standard_normal(shape[-2:]), 4, mode="wrap")
        fields[index] = field / field.std()
    return fields


def draws(generator: np.random.Generator, shape: tuple[int, ...], workload: Workload) -> Array:
    fields = smooth_noise(generator, shape, workload.dtype)
    if workload.vertical_radius is None:
        return fields
    fields = ndimage.gaussian_filter1d(fields, 3, axis=-3, mode="wrap")
    return fields / fields.std()


def coordinates(axes: dict[str, Array]) -> dict[str, Any]:
    return {name: (name, nodes, ATTRIBUTES[name]) for name, nodes in axes.items()}


def ensemble(workload: Workload) -> xr.Dataset:
    axes = ({"member": np.arange(workload.members)} if workload.members > 1 else {}) | workload.axes
    generator, shape = np.random.default_rng(0), tuple(map(len, axes.values()))
    fields = {name: (tuple(axes), draws(generator, shape, workload)) for name in workload.variables}
    return xr.Dataset(fields, coordinates(axes))


def scattered(background: xr.Dataset) -> xr.Dataset:
    """The same columns as an unstructured grid in random order."""
    cells = background.stack(cell=("lat", "lon"), create_index=False)
    shuffled = cells.isel(cell=np.random.default_rng(3).permutation(cells.sizes["cell"]))
    return shuffled.map(lambda field: field.copy(data=np.ascontiguousarray(field)), keep_attrs=True)


def sites(workload: Workload, generator: np.random.Generator) -> dict[str, Array]:
    count, axes = workload.observations, workload.axes
    shares = {name: generator.uniform(size=count) for name in axes}
    if workload.layout == "clustered":  # nine in ten lie around seven centres
        for name in ("lat", "lon"):
            centres = np.resize(generator.uniform(0.15, 0.85, 7), count)
            cluster = generator.normal(centres, 0.02)
            shares[name] = np.where(np.arange(count) % 10, cluster, shares[name])
    if workload.layout == "polar":  # uniform by area
        shares["lat"] = 1 - np.sqrt(shares["lat"])
    if workload.layout == "unreached":  # all in one corner, so the pipeline still runs in full
        shares = {name: share / 1000 for name, share in shares.items()}
    if workload.layout == "unstructured":  # at nodes, where every interpolation agrees
        return {name: generator.choice(nodes, count) for name, nodes in axes.items()}
    return {name: nodes[0] + shares[name] * np.ptp(nodes) for name, nodes in axes.items()}


def table(workload: Workload) -> pd.DataFrame:
    generator = np.random.default_rng(1)
    positions = sites(workload, generator)
    shape = tuple(map(len, workload.axes.values()))
    truth = draws(generator, shape, replace(workload, dtype="float64"))
    exact = RegularGridInterpolator(tuple(workload.axes.values()), truth)(tuple(positions.values()))
    values = generator.normal(exact, ERROR)
    return pd.DataFrame(positions | {"variable": OBSERVED, "value": values, "error": ERROR})


def with_reach(workload: Workload, in_reach: int) -> Workload:
    """The workload with enough observations for a column to have `in_reach` on average."""
    generator = np.random.default_rng(4)
    draws = (sites(replace(workload, observations=2000), generator) for _ in range(2))
    first, second = (KDTree(cartesian(draw["lat"], draw["lon"])) for draw in draws)
    share = first.count_neighbors(second, RADIUS) / 2000**2
    return replace(workload, observations=round(in_reach / share))


def answer(analysis: xr.Dataset, columns: Array) -> Array:
    """Some columns of every variable, as (columns, members, rows)."""
    horizontal = ("cell",) if "cell" in analysis.dims else ("lat", "lon")
    shape = [analysis.sizes[name] for name in horizontal]
    indices = np.unravel_index(columns, shape)
    picks = {name: ("pick", index) for name, index in zip(horizontal, indices, strict=True)}
    picked = analysis.isel(xr.Dataset(picks).data_vars).transpose("pick", ...)
    leading = (len(columns), analysis.sizes.get("member", 1), -1)
    return np.concatenate([field.to_numpy().reshape(leading) for field in picked.values()], axis=-1)
