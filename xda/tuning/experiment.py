"""Trying a localization out on the ensemble itself.

Members take turns as the truth, and are observed where the real observations are, with their
errors. The others are the background. The observed values play no part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xda.arrays import Floats
from xda.covariance.correlations import gaspari_cohn
from xda.covariance.localization import SEPARATIONS
from xda.kernels.distance import distances
from xda.kernels.members import centred
from xda.kernels.tiles import scattered_tiles
from xda.methods.families import AnalysisMethod
from xda.observations.table import Observations
from xda.tuning.correlations import SITES

_MOST_NEAR = 250  # observations that count for a value; more are thinned, and the rest made sharper


class _Turn(NamedTuple):
    simulated: Observations
    sites: Observations  # with the other members as "predicted"
    truth: Floats


@dataclass(frozen=True)
class Experiment:
    turns: Sequence[_Turn]
    is_thinned: bool

    @classmethod
    def of(
        cls, found: Observations, sites: Observations, radius: float, depth: float, seed: int
    ) -> Self:
        """For radii up to about this. `depth` is the share that the vertical taper leaves."""
        random, count = np.random.default_rng([seed, 3]), len(found)
        found, members = (
            _thinned(found, sites.points, radius, depth, random),
            sites.predicted.shape[1],
        )
        # Many observations span many independent areas, and so need fewer truths.
        wanted = 24_000 // len(found)
        truths = random.permutation(members)[: np.clip(wanted, 2, 20)]
        # Few observations leave a large mark of their noise, which its mirror image cancels.
        signs = (1, -1) if wanted > 4 * len(truths) else (1,)
        tiles, turns = scattered_tiles(sites.points, np.arange(len(sites)), 8), []
        for number, truth in enumerate(truths[: len(tiles)]):
            rows = tiles[number :: len(truths)].ravel()
            own, others = sites.take(rows[rows >= 0]), np.arange(members) != truth
            simulated = found.only("error", *SEPARATIONS).assign(
                predicted=found.ensemble[:, others]
            )
            background, noise = (
                own.assign(predicted=own.predicted[:, others]),
                found.error * random.standard_normal(len(found)),
            )
            for sign in signs:
                drawn = simulated.assign(value=found.ensemble[:, truth] + sign * noise)
                turns.append(_Turn(drawn.in_spatial_order(), background, own.predicted[:, truth]))
        return cls(turns, len(found) < count)

    def errors(
        self, method: AnalysisMethod | None, placed: Callable[[Observations, bool], Observations]
    ) -> Floats:
        """The squared error of each variable's sites; with no method, that of the background.

        `placed` brings a table's coordinates into the method's units. It is told if they are sites.
        """
        total = np.zeros(len(self.turns[0].sites.names))
        for simulated, sites, truth in self.turns:
            members = sites.predicted
            if method is not None:
                prepared = method._prepare(placed(simulated, False))
                members = method._update_points(prepared, placed(sites, True), members[:, None])[
                    :, 0
                ]
            total += np.bincount(sites.variable, (members.mean(axis=1) - truth) ** 2, len(total))
        return total


def pooled_sites(tables: Sequence[Observations]) -> Observations:
    """One table, of anomalies with a mean square of one for each variable."""
    parts = []
    for number, each in enumerate(tables):
        anomalies = centred(each.predicted)
        usable = np.flatnonzero(np.abs(anomalies).sum(axis=1) > 0)
        usable = usable[:: 1 + (len(usable) - 1) * len(tables) // SITES or 1]
        scale = np.sqrt(np.mean(anomalies[usable] ** 2)) if len(usable) else 1
        coordinates = {
            key: each.columns.get(key, np.full(len(each), np.nan)) for key in SEPARATIONS
        }
        parts.append(
            each.assign(
                predicted=anomalies / scale, variable=each.variable + number, **coordinates
            ).take(usable)
        )
    columns = {key: np.concatenate([each[key] for each in parts]) for key in parts[0].columns}
    return Observations(columns, tuple(each.names[0] for each in tables), tables[0].space)


def in_reach(found: Observations, points: Floats, radius: float) -> float:
    """How many observations lie within the radius, at those of these points that have most."""
    some = found.points[:: 1 + len(found) // 20_000]
    near = (distances(points[:: 1 + len(points) // 50], some, found.space.wrap) < radius).sum(
        axis=1
    )
    return float(np.sum(near**2.0) / max(near.sum(), 1) * len(found) / max(len(some), 1))


def observed_share(found: Observations, sites: Observations, radius: float) -> float:
    """Of the sites' variance, as each counts by the taper to its nearest observation."""
    places, variance = np.unique(found.points, axis=0), np.mean(sites.predicted**2, axis=1)
    if not (len(places) and variance.any()):
        return 1.0
    places = places[:: 1 + len(places) // 5000]
    nearest = distances(sites.points, places, found.space.wrap).min(axis=1)
    return float(np.average(gaspari_cohn(nearest, radius / 2), weights=variance))


def _thinned(
    found: Observations, points: Floats, radius: float, depth: float, random: np.random.Generator
) -> Observations:
    """Every so many observations, with errors that keep their combined weight."""
    crowd = depth * in_reach(found, points, radius)
    if crowd <= _MOST_NEAR:
        return found
    kept = found.where(random.random(len(found)) * crowd < _MOST_NEAR)
    return kept.assign(error=kept.error * np.sqrt(len(kept) / len(found)))
