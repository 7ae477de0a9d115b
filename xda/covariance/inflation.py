"""Widening an ensemble that is too sure of itself."""

from functools import lru_cache

import numpy as np

from xda.arrays import Array, Floats

_MOST = 10.0  # of an estimated factor; beyond it something else is wrong


def variance_factor(departure: Floats, error: Floats, spread: Floats) -> float:
    """The λ² for which E d² = error² + λ² spread² (Wang and Bishop 2003); it may be below one.

    Each term is weighted by its expected size, and limited so that gross errors do not decide.
    """
    expected = error**2 + spread**2
    squares = departure**2 / expected
    squares = np.minimum(squares, 35 * max(float(np.median(squares)), 0.455)) * expected  # 4 σ
    signal = np.sum(spread**2 / expected)
    return float(np.sum((squares - error**2) / expected) / signal) if signal > 0 else 1.0


def adaptive_inflation(factor: float, memory: tuple[float, float] | None = None) -> float:
    """λ from this λ², and from `memory`: an earlier λ and its weight."""
    earlier, weight = memory or (1.0, 0.0)
    return float(np.sqrt(np.clip(weight * earlier**2 + (1 - weight) * factor, 1, _MOST**2)))


def relax(anomalies: Floats, change: Floats, rtpp: float, rtps: float) -> None:
    """Pull the analysis anomalies back, by altering `change`. Members run along axis 2.

    To the background's perturbations (Zhang et al. 2004), or to its spread (Whitaker and
    Hamill 2012). Where `change` is zero it stays so.
    """
    own = change - change.mean(axis=2, keepdims=True)
    if rtpp:
        change -= rtpp * own
        own *= 1 - rtpp
    if rtps:
        analysis = anomalies + own
        before, after = (_length(each) for each in (anomalies, analysis))
        change += analysis * (rtps * (before - after) / np.where(after > 0, after, 1)).astype(
            own.dtype
        )


def _length(anomalies: Floats) -> Floats:
    return np.sqrt(np.square(anomalies, dtype=np.float64).sum(axis=2, keepdims=True))  # type: ignore[no-any-return]


@lru_cache(maxsize=4)
def rotation(members: int, seed: int) -> Floats:
    """A random orthogonal matrix that keeps the mean: it maps the vector of ones to itself."""
    basis = _centred_basis(members)
    random = np.random.default_rng([seed, 1]).standard_normal((members - 1, members - 1))
    Q, R = np.linalg.qr(random)
    return basis @ (Q * np.sign(np.diag(R))) @ basis.T + 1 / members  # type: ignore[no-any-return]


@lru_cache(maxsize=4)
def _centred_basis(members: int) -> Floats:
    return np.linalg.qr(np.column_stack([np.ones(members), np.eye(members)[:, 1:]]))[0][:, 1:]


def white_noise(index: Array, key: int) -> Floats:
    """A standard normal number for each index, whatever other indices are asked for with it."""
    from scipy.special import ndtri

    # SplitMix64 (Steele et al. 2014) needs no state: NumPy's generators only run in sequence.
    z = np.atleast_1d(index).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ndtri((((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52)  # type: ignore[no-any-return]
