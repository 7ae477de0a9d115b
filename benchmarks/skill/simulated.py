"""Simulated stations. Some cases call for terrain, a drift or a transform, and some for none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

_SIZE, _CELL = 64, 5.0  # points along each axis, and kilometres between them
TEMPERATURE = {"standard_name": "air_temperature", "units": "K"}
RAIN = {"standard_name": "lwe_thickness_of_precipitation_amount", "units": "mm"}
TERRAIN = {"standard_name": "surface_altitude", "units": "m"}


class Case(NamedTuple):
    background: xr.Dataset
    stations: pd.DataFrame
    name: str  # of the observed variable
    truth: np.ndarray | None = None  # on the grid


class World:
    """A square of land, with stations at some of its grid points."""

    def __init__(self, seed: int, stations: int = 300) -> None:
        self.random = np.random.default_rng(seed)
        self.where = np.divmod(self.random.choice(_SIZE**2, stations, replace=False), _SIZE)
        self.ground = 500 * np.exp(0.6 * self.field(25))
        self.rise = self.noise(0.15)  # km, of each station over the grid's ground

    def field(self, scale: float, stretch: float = 1.0) -> np.ndarray:
        """Of unit variance and SOAR correlation, `stretch` times longer to the northeast."""
        waves = 2 * np.pi * np.fft.fftfreq(4 * _SIZE, _CELL)
        along, across = (waves[:, None] + waves) / 2**0.5, (waves[:, None] - waves) / 2**0.5
        amplitude = (1 + scale**2 * ((stretch * along) ** 2 + across**2)) ** -1.25
        white = np.fft.fft2(self.random.standard_normal(amplitude.shape))
        return np.fft.ifft2(white * amplitude).real[:_SIZE, :_SIZE] / np.mean(amplitude**2) ** 0.5

    def noise(self, size: float) -> np.ndarray:
        return size * self.random.standard_normal(len(self.where[0]))

    def case(self, name, attrs, background, truth, reported, **fields) -> Case:
        axis, dims = _CELL * np.arange(_SIZE), ("y", "x")
        own = {name: (dims, background, attrs), "orography": (dims, self.ground, TERRAIN)}
        own |= {key: (dims, each) for key, each in fields.items()}
        dataset = xr.Dataset(own, {dim: (dim, axis, {"units": "km"}) for dim in dims})
        height = np.maximum(self.ground[self.where] + 1000 * self.rise, 0)
        y, x = (axis[each] for each in self.where)
        table = pd.DataFrame({"x": x, "y": y, "elevation": height, name: reported})
        return Case(dataset, table, name, truth)

    @property
    def true_rise(self) -> np.ndarray:
        return np.maximum(self.rise, -self.ground[self.where] / 1000)


def mountains(world: World) -> Case:
    """The air cools by 4 K/km, and the forecast has a bias and cools twice as fast."""
    weather = 285 + 2 * world.field(80)
    truth = weather - 4e-3 * world.ground + world.field(15)
    reported = truth[world.where] - 4 * world.true_rise + world.noise(0.4)
    return world.case("t2m", TEMPERATURE, weather + 3 - 8e-3 * world.ground, truth, reported)


def valleys(world: World) -> Case:
    """Errors in the valleys have little to do with those on the ridges."""
    weather, share = 280 - 6.5e-3 * world.ground, np.clip(world.ground / 800, 0, 2) * np.pi / 2
    truth = weather + 2 * (np.cos(share) * world.field(40) + np.sin(share) * world.field(40))
    world.rise *= 0.1
    reported = truth[world.where] - 6.5 * world.true_rise + world.noise(0.4)
    return world.case("t2m", TEMPERATURE, weather, truth, reported)


def plain(world: World) -> Case:
    """Terrain and heights are there, and nothing depends on them."""
    weather = 285 + 3 * world.field(30)
    truth = weather + world.field(15)
    return world.case("t2m", TEMPERATURE, weather, truth, truth[world.where] + world.noise(0.4))


def coast(world: World) -> Case:
    """Errors over the sea have nothing to do with those over land."""
    land, weather = world.field(12) > 0, 285 + world.field(60)
    truth = weather + 1.5 * np.where(land, world.field(35), world.field(35))
    reported = truth[world.where] + world.noise(0.3)
    return world.case("t2m", TEMPERATURE, weather, truth, reported, lsm=land.astype(float))


def showers(world: World) -> Case:
    """A radar that is wrong by a varying factor, and gauges of which most are dry."""
    cells = world.field(12) - 0.4
    truth = 4 * np.maximum(cells + 0.3 * world.field(20), 0) ** 2
    reported = np.round((np.sqrt(truth[world.where]) * (1 + world.noise(0.12))) ** 2, 1)
    return world.case("rain", RAIN, 6 * np.maximum(cells, 0) ** 2, truth, reported)


def steady_rain(world: World) -> Case:
    """Rain everywhere, with errors that do not grow with it."""
    weather = 6 + 6 * np.exp(0.8 * world.field(10))
    truth = weather + 1.5 * world.field(25)
    return world.case("rain", RAIN, weather, truth, truth[world.where] + world.noise(0.3))


def bands(world: World) -> Case:
    """Rain in long bands, and no background."""
    truth = np.maximum(4 + 1.2 * world.field(10, stretch=4), 0) ** 2
    reported = np.maximum(truth[world.where] + world.noise(0.5), 0)
    return world.case("rain", RAIN, np.zeros_like(truth), truth, reported)


CASES: dict[str, Callable[[World], Case]] = {
    each.__name__: each for each in (mountains, valleys, coast, plain, showers, steady_rain, bands)
}
