"""Scores of an ensemble at the observations. Arrays are (observation, member)."""

import numpy as np

from xda.arrays import Floats, Integers


def crps(members: Floats, value: Floats) -> Floats:
    """mean |xᵢ − y| − ½ mean |xᵢ − xⱼ|, the second sum by sorting."""
    count = members.shape[1]
    ordered = np.sort(members - value[:, None], axis=1)
    weights = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(ordered).mean(axis=1) - ordered @ weights  # type: ignore[no-any-return]


def ranks(members: Floats, value: Floats, error: Floats, seed: int) -> Integers:
    """How many members lie below each observation, once they have its noise too.

    Without the noise, a perfect ensemble would look too narrow. Ties are broken at random.
    """
    generator = np.random.default_rng(seed)
    noisy = members + np.nan_to_num(error)[:, None] * generator.standard_normal(members.shape)
    below, tied = (noisy < value[:, None]).sum(axis=1), (noisy == value[:, None]).sum(axis=1)
    return below + generator.integers(0, tied + 1)  # type: ignore[no-any-return]


def log_density(departure: Floats, deviation: Floats) -> Floats:
    """log N(d; 0, σ²) of each observation."""
    return -0.5 * (departure / deviation) ** 2 - np.log(np.sqrt(2 * np.pi) * deviation)  # type: ignore[no-any-return]
