"""Smooth functions on a cloud of particles Z (rank, N): the affine ones, and Gaussian bumps."""

from dataclasses import dataclass

import numpy as np

from xda.arrays import Floats, Integers
from xda.cycling.inversion.problem import centred
from xda.kernels.distance import distances

_MEMBERS_FOR_A_BUMP = 8
_OVERLAP = 2  # a bump's width reaches so many times its share of the particles


def bump_count(rank: int, members: int) -> int:
    """As many as the members can support, beyond those that the affine functions take up."""
    count = min(24 * rank, 96, (members - rank - 1) // _MEMBERS_FOR_A_BUMP)
    return count if count > rank + 1 else 0


def whitening(Z: Floats) -> tuple[Floats, Floats]:
    """The symmetric W that gives the anomalies unit covariance, and W times them."""
    U, s, Vt = np.linalg.svd(centred(Z) / np.sqrt(Z.shape[1] - 1), full_matrices=False)
    kept = s > 1e-12 * s[0]
    U, s, Vt = U[:, kept], s[kept], Vt[kept]
    return (U / s) @ U.T, np.sqrt(Z.shape[1] - 1) * U @ Vt


def choose_centres(Z: Floats) -> Integers:
    """One from each of equally full boxes, so that bumps are narrow where the particles crowd."""
    count, V = bump_count(*Z.shape), whitening(Z)[1]
    boxes = [np.arange(Z.shape[1])] if count else []
    while len(boxes) < count:
        box = boxes.pop(0)
        along = V[V[:, box].var(axis=1).argmax(), box]
        boxes += np.array_split(box[np.argsort(along, kind="stable")], 2)
    return np.array([box[np.sum(centred(V[:, box]) ** 2, axis=0).argmin()] for box in boxes], int)


@dataclass(frozen=True)
class Features:
    values: Floats  # (feature, N)
    gradients: Floats  # (feature, rank, N); without bumps, one column serves all particles

    @classmethod
    def at(cls, Z: Floats, centres: Integers) -> "Features":
        (W, V), (rank, N) = whitening(Z), Z.shape
        values = np.vstack([np.ones(N), V])
        gradients = np.vstack([np.zeros(rank), W])[:, :, None]
        if not len(centres):
            return cls(values, gradients)
        apart = distances(V[:, centres].T, V.T, np.full(rank, np.inf))
        reach = min(_OVERLAP * N // len(centres), N - 1)
        width = np.maximum(np.partition(apart, reach, axis=1)[:, reach, None], 1e-9)
        bumps = np.exp(-0.5 * (apart / width) ** 2)
        towards = (W @ V)[:, centres].T[:, :, None] - W @ V
        slopes = [np.repeat(gradients, N, axis=2), towards * (bumps / width**2)[:, None]]
        return cls(np.vstack([values, bumps]), np.concatenate(slopes))
