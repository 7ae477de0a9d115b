"""Kalman algebra on roots L of covariances P = L Lᵀ, which keeps P symmetric and positive."""

import numpy as np

from xda.arrays import Floats
from xda.kernels.dense import exact_transform


def compressed(L: Floats) -> Floats:
    """A root of the same covariance with no more columns than rows."""
    return L if L.shape[1] <= len(L) else np.transpose(np.linalg.qr(L.T, mode="r"))


def weights_and_transform(Y: Floats, departure: Floats, error: Floats) -> tuple[Floats, Floats]:
    """w and T, such that the analysis is x + L w with the root L T. Y is H L.

    With S = R^(−1/2) Y they are (I + SᵀS)⁻¹ Sᵀ R^(−1/2) d and (I + SᵀS)^(−1/2): the information
    form, in coordinates in which the forecast's covariance is I.
    """
    identity = np.eye(Y.shape[1])
    if not Y.size:
        return np.zeros(Y.shape[1]), identity
    S = Y / error[:, None]
    w = exact_transform(S, (departure / error)[:, None])[0][:, 0]
    return w, identity + exact_transform(S, np.zeros(len(S)))[0]
