"""The experiments of Sakov et al. (2012) and Sakov and Oke (2008), as DAPPER sets them up."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr

import xda
from xda import models


@dataclass(frozen=True)
class Setup:
    """Everything is observed, and the model is perfect."""

    model: Any
    interval: float  # between observations
    obs_variance: float
    start_variance: float
    burn_in: float  # in model time


LORENZ63 = Setup(models.Lorenz63(), 0.25, 2.0, 2.0, 16.0)
LORENZ96 = Setup(models.Lorenz96(), 0.05, 1.0, 0.001, 20.0)


class Experiment(models.Twin):
    """A truth drawn from the set-up's start, with simulated observations."""

    def __init__(self, setup: Setup, seed: int, cycles: int) -> None:
        self.setup, self.seed = setup, seed
        start = setup.model.initial(spread=setup.start_variance**0.5, seed=2 * seed)
        times = setup.interval * np.arange(1, cycles + 1)
        super().__init__(setup.model, start, times, obs_error=setup.obs_variance**0.5, seed=seed)

    def initial(self, members: int | None) -> xr.Dataset:
        model, spread = self.setup.model, self.setup.start_variance**0.5
        if members is None:
            return model.initial()
        return model.initial(members=members, spread=spread, seed=2 * self.seed + 1)

    @cached_property
    def climate_mean(self) -> np.ndarray:
        return self.truth["u"].values.mean(axis=0)

    @cached_property
    def climate_covariance(self) -> np.ndarray:
        return np.cov(self.truth["u"].values.T)


@dataclass(frozen=True)
class Row:
    """`options` may hold a "model" to forecast with in place of the set-up's."""

    name: str
    setup: Setup
    published: float
    options: Mapping[str, Any] | Callable[[Experiment], Mapping[str, Any]]
    members: int | None = None
    door: str = "cycle"


experiment = lru_cache(maxsize=6)(Experiment)


def score(row: Row, seed: int, cycles: int) -> float:
    """The time mean, after the burn-in, of the RMS error of the analysis mean."""
    twin = experiment(row.setup, seed, cycles)
    options = dict(row.options(twin) if callable(row.options) else row.options)
    model, door = options.pop("model", row.setup.model), getattr(xda, row.door)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xda.XdaWarning)  # the score says it all
        inputs = model, twin.initial(row.members), twin.observations
        result = door(*inputs, seed=seed, progress=False, **options)
    error = twin.scores(result)["rmse"].sel(stage="analysis", variable="u")
    burn_in = min(row.setup.burn_in, row.setup.interval * cycles / 2)
    return float(error.where(error["time"] > burn_in).mean())
