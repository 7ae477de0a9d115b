"""A bounded rank histogram, and the update that conserves quantiles in it (Anderson 2022, 2023).

N knots part the line into N + 1 intervals of equal probability, which is uniform between knots.
Equal members are a point mass. A value's score is z = Φ⁻¹(F(x)).

Anderson's knots are the members, and his tails normal. For a skewed quantity and tens of members
the gaps between the largest are then mostly noise, and a report beyond them gets a wild score. So
the gaps are smoothed here, and the tails are exponential, cut off at the bounds.
"""

import numpy as np

from xda.arrays import Floats
from xda.kernels.dense import MANY_MEMBERS, check_members
from xda.kernels.members import moments_in_turn

_SMOOTHING = 0.7  # of the gaps, as a width in scores
_TAIL = 2.0  # its decay length, in spreads
_SEARCH, _ZOOMS, _FINE = 48, 3, 256  # nodes and steps of the quadrature
_NEGLIGIBLE = 12.0  # in the logarithm of a density
_ROWS_AT_ONCE = 2048


class RankHistogram:
    """One for each point of members (member, ...)."""

    def __init__(self, members: Floats, low: float, high: float) -> None:
        check_members(len(members), "The transform 'quantile'", MANY_MEMBERS)
        self.members = np.sort(np.array(members, np.float64), axis=0)
        self.mean, self.spread = moments_in_turn(self.members)
        self.low, self.high = low, high
        self._knots = _smoothed(self.members.reshape(len(self.members), -1))  # (knot, point)
        self._point = np.arange(self.mean.size).reshape(self.mean.shape)

    def scores(self, x: Floats) -> Floats:
        """Of values within the members' range. A point mass has its middle rank."""
        from scipy.special import ndtri

        count, knots = len(self._knots), self._knots.reshape(self.members.shape)
        under, upto = np.zeros((2, *x.shape), np.int32)
        for knot in knots:
            under += knot < x
            upto += knot <= x
        below = np.clip(under - 1, 0, count - 2)
        left, right = self._knots[below, self._point], self._knots[below + 1, self._point]
        rank = np.where(upto > under, (under + upto + 1) / 2, under + (x - left) / (right - left))
        return np.where(np.isfinite(self.mean), ndtri(rank / (count + 1)), np.nan)

    def values(self, z: Floats) -> Floats:
        from scipy.special import ndtr

        count, knots = len(self._knots), self._knots
        point = np.broadcast_to(self._point, z.shape)
        rank = ndtr(z) * (count + 1) - 1
        below = np.clip(np.nan_to_num(rank), 0, count - 2).astype(np.int64)
        x: Floats = knots[below, point]
        x += (rank - below) * (knots[below + 1, point] - x)
        for sign, tail, end in ((1, rank < 0, 0), (-1, rank > count - 1, -1)):
            last, spread = knots[end, point[tail]], self.spread.ravel()[point[tail]]
            room = np.maximum(last - self.low if sign > 0 else self.high - last, 0)
            x[tail] = last - sign * _into_tail(sign * z[tail], count, spread, room)
        return x

    def equivalent_observations(self, value: Floats, error: Floats) -> tuple[Floats, Floats]:
        """For members (member, row): a Gaussian observation of each row's score, and its error.

        A Kalman update with it gives the scores the mean and variance that they have when each
        member keeps its quantile from the prior to the posterior.
        """
        before = self.scores(self.members)
        after = np.empty(before.shape)
        for start in range(0, len(value), _ROWS_AT_ONCE):
            own = slice(start, start + _ROWS_AT_ONCE)
            part = RankHistogram(self.members[:, own], self.low, self.high)
            after[:, own] = part.posterior_scores(value[own], error[own])
        (centre, wide), (end, narrow) = moments_in_turn(before), moments_in_turn(after)
        misfit = (value - self.mean) / np.hypot(error, self.spread)
        # A posterior may be wider than its prior, which no Gaussian observation can bring about.
        # The mean is then moved by one that is not much more surprising than the real one.
        least = ((end - centre) / wide) ** 2 / (4 + misfit**2)
        gain = np.clip(np.maximum(1 - (narrow / wide) ** 2, least), 1e-9, 1 - 1e-9)
        is_flat = wide == 0
        return (
            np.where(is_flat, misfit, centre + (end - centre) / gain),
            np.where(is_flat, 1.0, wide * np.sqrt(1 / gain - 1)),
        )

    def posterior_scores(self, value: Floats, error: Floats) -> Floats:
        """(member, row): where the members' quantiles lie once the likelihood is multiplied in."""
        from scipy.special import ndtr

        def log_density(z: Floats) -> Floats:
            own = -(z**2 + ((self.values(z) - value) / error) ** 2) / 2
            return own - own.max(axis=0)

        rows = np.arange(len(value))
        last = 8 + np.abs(value - self.mean) / np.where(self.spread > 0, self.spread, np.inf)
        first = -last
        for _ in range(_ZOOMS):
            z = np.linspace(first, last, _SEARCH)
            counts = log_density(z) > -_NEGLIGIBLE
            first = z[np.maximum(counts.argmax(axis=0) - 1, 0), rows]
            last = z[np.minimum(_SEARCH - counts[::-1].argmax(axis=0), _SEARCH - 1), rows]
        step = (last - first) / _FINE
        mass = np.exp(log_density(first + step * (np.arange(_FINE)[:, None] + 0.5)))
        total = mass.cumsum(axis=0)
        wanted = ndtr(self.scores(self.members)) * total[-1]
        cell = np.array([(total < each).sum(axis=0) for each in wanted])
        return first + step * (cell + 1 - (total[cell, rows] - wanted) / mass[cell, rows])  # type: ignore[no-any-return]


def _smoothed(members: Floats) -> Floats:
    """Knots for sorted members (member, point), with the same ends and the same point masses."""
    from scipy.sparse import csr_array
    from scipy.special import ndtri

    z = ndtri(np.linspace(0, 1, len(members) + 2)[1:-1])
    middle, gaps = (z[1:] + z[:-1]) / 2, np.diff(members, axis=0)
    # Unlike BLAS, a sparse product gives a point the same bits in a block of any shape.
    near = csr_array(np.exp(-(((middle[:, None] - middle) / _SMOOTHING) ** 2) / 2))
    steps = np.diff(z)[:, None] * (gaps > 0)
    ends = np.nan_to_num(steps * (near @ gaps) / (near @ steps)).cumsum(axis=0)
    share = np.vstack([np.zeros(members.shape[1]), np.nan_to_num(ends / ends[-1])])
    return np.where(share == 1, members[-1], members[0] + share * (members[-1] - members[0]))  # type: ignore[no-any-return]


def _into_tail(z: Floats, members: int, spread: Floats, room: Floats) -> Floats:
    """How far below the lowest member these scores lie, with so much room to the bound."""
    from scipy.special import log_ndtr

    length, share = _TAIL * spread, log_ndtr(z) + np.log(members + 1)
    with np.errstate(all="ignore"):  # there may be no room, or no spread
        depth = -length * np.logaddexp(-room / length, np.log(-np.expm1(-room / length)) + share)
    return np.clip(np.nan_to_num(depth), 0, room)  # type: ignore[no-any-return]
