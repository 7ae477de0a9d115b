"""Calling a user's function on many states at once, and taking its derivative by differences.

A function that was written for one state may mix members without any error, as `np.roll` with no
axis does. So a few states are first tried both together and alone.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xda.arrays import Floats
from xda.errors import XdaError

type OnVectors = Callable[[Floats], Floats]  # (n,) to (m,); perhaps (member, n) too

# The cube root of the precision suits central differences.
_DOUBLE_STEP, _SINGLE_STEP = 6e-6, 5e-3

_APART = 1e-3  # of the trial states, as a share of the variables' sizes


class Behaviour(NamedTuple):
    takes_members: bool = False
    repeats: bool = True  # whether the same state gives the same answer
    step: float = _DOUBLE_STEP


@dataclass
class Caller:
    """Learns how one function behaves, when that first matters."""

    what: str
    knows_members: bool  # whether the user's own state has them
    sizes_of: Callable[[Floats], Floats]
    _behaviour: Behaviour | None = None

    def __call__(self, function: OnVectors, x: Floats) -> Floats:
        if x.ndim == 1 or self.knows_members or self._learn(function, x[0]).takes_members:
            return function(x)
        return np.stack([function(each) for each in x])

    def differences(self, function: OnVectors, x: Floats, dx: Floats) -> Floats:
        """The derivative at x along each dx (…, n)."""
        behaviour, directions = self._learn(function, x), np.atleast_2d(dx)
        if not behaviour.repeats:
            raise XdaError(
                f"{self.what} gives different answers for the same state, so differences cannot "
                "give its derivative. Take its noise out and state that as model_error or "
                "obs_error, or use an ensemble method."
            )
        length = np.abs(directions / self.sizes_of(x)).max(axis=1, keepdims=True)
        h = behaviour.step / np.where(length > 0, length, 1)
        ahead, behind = np.split(
            self(function, x + np.vstack([h * directions, -h * directions])), 2
        )
        slopes: Floats = (ahead - behind) / (2 * h)
        return slopes if dx.ndim == 2 else slopes[0]

    def _learn(self, function: OnVectors, x: Floats) -> Behaviour:
        if self._behaviour is None:
            trials = x + _APART * self.sizes_of(x) * np.random.default_rng(0).random((3, len(x)))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._behaviour = _behaviour(function, trials, self.knows_members)
        return self._behaviour


def _behaviour(function: OnVectors, trials: Floats, knows_members: bool) -> Behaviour:
    try:
        if knows_members:
            alone, again = function(trials), function(trials)[0]
        else:
            alone, again = np.stack([function(each) for each in trials]), function(trials[0])
    except XdaError:
        return Behaviour()  # the real call will tell what is wrong, if anything is
    varying = np.ptp(alone, axis=0) > 0
    single = (varying & (alone.astype(np.float32) == alone).all(axis=0)).any()
    behaviour = Behaviour(knows_members, _agree(again, alone[0], alone))
    try:
        together = knows_members or _agree(function(trials), alone, alone)
    except XdaError, ValueError, IndexError:
        together = False
    return behaviour._replace(takes_members=together, step=_SINGLE_STEP if single else _DOUBLE_STEP)


def _agree(first: Floats, second: Floats, answers: Floats) -> bool:
    """To rounding in float64, which is far less than what the trial states differ by."""
    slack = np.nan_to_num(1e-9 * np.ptp(answers, axis=0) + 1e-12 * np.abs(answers).max(axis=0))
    return (
        first.shape == second.shape
        and not ((np.abs(first - second) > slack) | (np.isnan(first) != np.isnan(second))).any()
    )
