"""How probable the innovations are, under the errors that were assumed."""

import numpy as np

from xda.arrays import Floats


def log_evidence(departure: Floats, error: Floats, Y: Floats) -> float:
    """log N(departure; 0, Y Yᵀ + R), through the SVD of R^(−1/2) Y, where Y is (m, k)."""
    d = departure / error
    U, s, _ = np.linalg.svd(Y / error[:, None], full_matrices=False)
    within = U.T @ d
    misfit = np.sum((d - U @ within) ** 2) + np.sum(within**2 / (1 + s * s))
    volume = np.log1p(s * s).sum() + np.log(2 * np.pi * error**2).sum()
    return float(-0.5 * (misfit + volume))


def ensemble_evidence(value: Floats, error: Floats, members: Floats) -> float:
    """Of the Gaussian with the mean and covariance of H(x) (m, member)."""
    mean = members.mean(axis=1)
    return log_evidence(
        value - mean, error, (members - mean[:, None]) / np.sqrt(members.shape[1] - 1)
    )
