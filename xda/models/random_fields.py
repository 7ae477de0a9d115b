"""Gaussian random fields at any points, as sums of waves (Rahimi and Recht 2007).

With wave vectors k drawn from the correlation's spectrum and a, b standard normal,
Σ (a cos k·x + b sin k·x) / √K has unit variance and the correlation mean(cos k·d). The cost is
linear in the points, and no grid is needed.
"""

import numpy as np

from xda.arrays import Floats

_WAVES = 1024  # the correlation is off by about 1 / √(2 K) = 0.02 at most distances
_POINTS_AT_ONCE = 2048


def smooth_fields(
    points: Floats, period: Floats, length: float, count: int, random: np.random.Generator
) -> Floats:
    """(count, points), with the correlation exp(−d² / 2 length²), wrapped round periodic axes."""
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
