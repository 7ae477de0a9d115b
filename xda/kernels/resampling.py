"""Importance weights, kept as logarithms, and drawing members by them (Douc et al. 2005)."""

from collections.abc import Callable

import numpy as np

from xda.arrays import Floats, Integers


def normalized(log_weights: Floats) -> tuple[Floats, float]:
    """Logarithms of weights that sum to one, and the logarithm of what they summed to."""
    shifted = log_weights - (largest := log_weights.max())
    total = np.log(np.exp(shifted).sum())
    return shifted - total, float(largest + total)


def effective_size(weights: Floats) -> float:
    return float(1 / np.sum(weights**2))


def _at(weights: Floats, quantiles: Floats) -> Integers:
    """A member with no weight is never drawn, whatever the rounding."""
    running = np.cumsum(weights)
    found = np.searchsorted(running, quantiles * running[-1], side="right")
    return np.minimum(found, np.flatnonzero(weights)[-1])  # type: ignore[no-any-return]


def multinomial(weights: Floats, random: np.random.Generator) -> Integers:
    return _at(weights, np.sort(random.random(len(weights))))


def stratified(weights: Floats, random: np.random.Generator) -> Integers:
    return _at(weights, (np.arange(len(weights)) + random.random(len(weights))) / len(weights))


def systematic(weights: Floats, random: np.random.Generator) -> Integers:
    return _at(weights, (np.arange(len(weights)) + random.random()) / len(weights))


def residual(weights: Floats, random: np.random.Generator) -> Integers:
    rest, copies = np.modf(weights * len(weights))
    sure = np.repeat(np.arange(len(weights)), copies.astype(np.int64))
    if len(sure) == len(weights):
        return sure
    return np.sort(np.append(sure, _at(rest, random.random(len(weights) - len(sure)))))


# Each gives the members that go on, with copies side by side.
RESAMPLING: dict[str, Callable[[Floats, np.random.Generator], Integers]] = {
    each.__name__: each for each in (systematic, stratified, residual, multinomial)
}
