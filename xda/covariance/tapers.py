"""Localization weights: one at no distance, and zero from the radius on."""

import math
from typing import TypeAlias

import numpy as np

from xda.arrays import Floats
from xda.covariance.correlations import Curve, call_curve, gaspari_cohn
from xda.errors import XdaError, suggestion

Taper: TypeAlias = str | Curve
TAPERS = ("gaspari_cohn", "gaussian", "boxcar")

# The Gaussian with this radius-to-sigma ratio has the curvature of Gaspari-Cohn at zero.
SIGMAS_IN_RADIUS = 2 * math.sqrt(10 / 3)


def check_taper(taper: Taper) -> None:
    if callable(taper):
        taper_weights(taper, np.linspace(0, 1, 32), 1.0)
    elif taper not in TAPERS:
        raise XdaError(f"There is no taper {taper!r}. {suggestion(taper, TAPERS)}")


def taper_weights(taper: Taper, distance: Floats, radius: float) -> Floats:
    """A callable taper gets distance / radius, for the distances within the radius."""
    if taper == "gaspari_cohn":
        return gaspari_cohn(distance, radius / 2)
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


def separation_weights(taper: Taper, first: Floats, second: Floats) -> Floats:
    """Along the vertical or time, in units of that radius. NaN, for no such place, is no limit."""
    apart = np.abs(first - second)
    return np.where(np.isnan(apart), 1.0, taper_weights(taper, np.fmin(apart, 1), 1))
