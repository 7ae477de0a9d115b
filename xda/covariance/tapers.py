"""Weights that fall with distance, and reach zero at a radius."""

import math
from functools import lru_cache

import numpy as np

from xda.arrays import Floats
from xda.covariance.correlations import Curve, call_curve, gaspari_cohn
from xda.errors import XdaError
from xda.kernels import curves

type Taper = str | Curve
TAPERS = ("gaspari_cohn", "gaussian", "boxcar", "cressman")
# The Gaussian with this radius-to-sigma ratio has the curvature of Gaspari-Cohn at zero.
SIGMAS_IN_RADIUS = 2 * math.sqrt(10 / 3)


def taper_weights(taper: Taper, distance: Floats, radius: float) -> Floats:
    """A callable taper gets distance / radius, for the distances within the radius."""
    if taper == "gaspari_cohn":
        return gaspari_cohn(distance, radius / 2)
    if taper == "cressman":
        out = np.empty(distance.shape)
        curves.cressman(distance.ravel(), radius, out.reshape(-1))
        return out
    weights, inside = np.zeros(distance.shape), distance < radius
    if callable(taper):
        weights[inside] = call_curve(taper, distance[inside] / radius, "taper")
        if weights.min(initial=0) < -1e-12:
            raise XdaError("The taper function gave a negative weight. Clip it at zero.")
        return np.maximum(weights, 0)
    if taper == "boxcar":
        return inside.astype(np.float64)
    weights[inside] = np.exp(-0.5 * (distance[inside] * (SIGMAS_IN_RADIUS / radius)) ** 2)
    return weights


@lru_cache(maxsize=64)
def cross_taper(first: float, second: float) -> tuple[Floats, Floats]:
    """Distances and weights between two variables that have these Gaspari-Cohn radii.

    That taper is the convolution of a cone with itself, in three dimensions. Convolving the two
    variables' cones keeps their joint covariance positive definite (Stanley et al. 2021).
    """
    a, b = sorted((first / 2, second / 2))
    distance, s = np.linspace(0, a + b, 2049)[:, None], a * (np.arange(400) + 0.5) / 400
    distance[0] = 1e-6 * a

    def moment(u: Floats) -> Floats:  # ∫ t (1 − t / b) dt, over the wider cone
        return np.minimum(u, b) ** 2 * (1 / 2 - np.minimum(u, b) / (3 * b))  # type: ignore[no-any-return]

    shells = s * (1 - s / a) * (moment(s + distance) - moment(np.abs(s - distance)))
    return distance[:, 0], 15 * a * shells.mean(axis=1) / distance[:, 0] / (a * b) ** 1.5
