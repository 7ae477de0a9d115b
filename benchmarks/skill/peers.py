"""gridpp and PyKrige as an expert would use them, each tuned on the stations that it is given."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple
from unittest import mock

import numpy as np

_FOLDS = 5


class Sites(NamedTuple):
    """Stations or grid points."""

    x: np.ndarray  # km, on a plane
    y: np.ndarray
    height: np.ndarray  # m
    rise: np.ndarray  # m, over the grid's ground
    background: np.ndarray
    value: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Sites:
        return Sites(*(each[rows] for each in self))


Predictor = Callable[..., np.ndarray]  # of the stations, the targets, and a setting


def tuned(predict: Predictor, settings: Sequence[tuple], stations: Sites, targets: Sites):
    """With the setting that best predicts withheld stations."""
    folds = np.arange(len(stations.x)) % _FOLDS

    def error(setting: tuple) -> float:
        parts = ((stations.take(folds != k), stations.take(folds == k)) for k in range(_FOLDS))
        return sum(np.sum((predict(*each, *setting) - each[1].value) ** 2) for each in parts)

    return predict(stations, targets, *min(settings, key=error))


def _roots(is_rain: bool) -> tuple[float, ...]:
    return (1.0, 0.5) if is_rain else (1.0,)


def _back(values: np.ndarray, power: float, is_rain: bool) -> np.ndarray:
    return np.maximum(values, 0) ** (1 / power) if is_rain else values


def with_gridpp(stations: Sites, targets: Sites, is_rain: bool) -> np.ndarray:
    """Optimal interpolation, with a lapse rate and a vertical scale where there is terrain."""
    import gridpp

    gridpp.set_omp_threads(1)
    lapse = 0.0 if is_rain else 6.5e-3

    def points(sites: Sites):
        return gridpp.Points(1e3 * sites.y, 1e3 * sites.x, sites.height, [], gridpp.Cartesian)

    def predict(known, wanted, scale, depth, ratio, power):
        first, there = (each.background**power - lapse * each.rise for each in (known, wanted))
        ratios, structure = np.full(len(first), ratio), gridpp.BarnesStructure(1e3 * scale, depth)
        observed = points(known), known.value**power, ratios, first
        result = gridpp.optimal_interpolation(points(wanted), there, *observed, structure, 50)
        return _back(np.asarray(result), power, is_rain)

    spacing = np.sqrt(np.ptp(stations.x) * np.ptp(stations.y) / len(stations.x))
    depths = (0, 300, 1000) if stations.height.any() else (0,)
    scales = spacing * np.array([0.7, 1.4, 2.8, 5.6])
    settings = itertools.product(scales, depths, (0.1, 0.3, 1.0), _roots(is_rain))
    return tuned(predict, list(settings), stations, targets)


def with_pykrige(stations: Sites, targets: Sites, is_rain: bool) -> np.ndarray:
    """Regression on the background and the heights, and kriging of what is left."""
    from pykrige import OrdinaryKriging3D

    def predict(known, wanted, shape, stretch, power):
        F, there = (
            np.column_stack([each.x * 0 + 1, each.background**power, each.height, each.rise])
            for each in (known, wanted)
        )
        beta = np.linalg.lstsq(F, known.value**power)[0]
        left = known.value**power - F @ beta
        places, options = (known.x, known.y, known.height * stretch), {"nlags": 30, "weight": True}
        # Its statistics of the fit are not needed here, and would take most of its time.
        with mock.patch("pykrige.ok3d._find_statistics", return_value=np.ones((3, 3))):
            kriging = OrdinaryKriging3D(*places, left, shape, exact_values=False, **options)
        parts = (wanted.take(slice(at, at + 20_000)) for at in range(0, len(there), 20_000))
        local = [kriging.execute("points", e.x, e.y, e.height * stretch)[0] for e in parts]
        return _back(there @ beta + np.concatenate(local), power, is_rain)

    stretches = (1e-6, 0.03, 0.1, 0.3) if stations.height.any() else (1e-6,)  # km for each metre
    settings = itertools.product(("exponential", "spherical"), stretches, _roots(is_rain))
    return tuned(predict, list(settings), stations, targets)


PEERS = {"gridpp": with_gridpp, "PyKrige": with_pykrige}
