"""A small linear Gaussian system, and its textbook filter."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from tests.cycling.inverse_problems import kalman, standard

M = np.array([[0.9, 0.3], [-0.2, 0.95]])
START, ERROR = np.array([1.0, -0.5]), 0.7
TABLE = pd.DataFrame(
    {"time": [1.0, 2, 2, 3, 5], "x": [0.0, 0, 1, 1, 0], "u": [1.2, 0.1, -1, -0.3, 0.4]}
).assign(u_error=ERROR)
TIMES = [1.0, 2.0, 3.0, 4.0, 5.0]


def model(state, t0, t1):
    return state.assign(u=state["u"].copy(data=state["u"].values @ M.T))


def initial(members):
    values = START + standard(2, members)
    return xr.Dataset({"u": (("member", "x"), values)}, {"x": [0.0, 1.0], "time": 0.0})


def exact(model_error=0.0):
    """Means (time, 2), covariances (time, 2, 2) and the log evidence of all observations."""
    mean, P, means, covariances, evidence = START, np.eye(2), [], [], 0.0
    for time in TIMES:
        mean, P = M @ mean, M @ P @ M.T + model_error**2 * np.eye(2)
        if len(rows := TABLE[TABLE["time"] == time]):
            H, value, error = (
                np.eye(2)[rows["x"].astype(int)],
                rows["u"].values,
                rows["u_error"].values,
            )
            evidence += stats.multivariate_normal.logpdf(
                value, H @ mean, H @ P @ H.T + np.diag(error**2)
            )
            mean, P = kalman(mean, P, H, value, error)
        means.append(mean)
        covariances.append(P)
    return np.array(means), np.array(covariances), evidence


def moments(analysis):
    values = analysis["u"].values
    weights = (
        analysis["weight"].values if "weight" in analysis.coords else np.ones(values.shape[:2])
    )
    pairs = list(zip(values, weights, strict=True))
    means = [np.average(x, axis=0, weights=w) for x, w in pairs]
    return np.array(means), np.array([np.cov(x.T, aweights=w) for x, w in pairs])
