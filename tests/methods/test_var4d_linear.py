"""Linear Gaussian problems, against the joint Gaussian of all times conditioned at once."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from xda import cycle, models, smooth


class Case:
    """Three variables. Two of them are observed at each of the times 0 to 4 but 2."""

    def __init__(self, seed=0, error=0.5):
        random = np.random.default_rng(seed)
        self.M, L, K = random.normal(0, 0.6, (3, 3, 3))
        self.B, self.Q, self.start = L @ L.T + 0.1 * np.eye(3), K @ K.T / 4, random.normal(size=3)
        self.model = models.Linear(self.M)
        self.initial = self.model.initial(self.start)
        rows = [(t, x) for t in (0, 1, 3, 4) for x in random.choice(3, 2, replace=False)]
        self.obs = pd.DataFrame(rows, columns=["time", "x"])
        self.obs = self.obs.assign(u=random.normal(size=8), u_error=error * random.uniform(1, 2, 8))

    def posterior(self, weak, start=None, first=0, last=4, observed=None):
        """Mean (time, x) and covariance, from `first` to `last`."""
        count = last - first + 1
        powers = [np.linalg.matrix_power(self.M, k) for k in range(count)]
        T = np.block([[powers[i - j] * (i >= j) for j in range(count)] for i in range(count)])
        P = T @ scipy.linalg.block_diag(self.B, *[self.Q * weak] * (count - 1)) @ T.T
        mean = T[:, :3] @ (self.start if start is None else start)
        obs = self.obs[self.obs.time.isin(range(5) if observed is None else observed)]
        H = np.eye(3 * count)[3 * (obs.time - first) + obs.x]
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(obs.u_error**2))
        return (mean + gain @ (obs.u.values - H @ mean)).reshape(-1, 3), P - gain @ H @ P

    def run(self, method, weak, door=smooth, **options):
        errors = {"background_error": self.B, "model_error": self.Q if weak else None}
        inputs = self.model, options.pop("initial", self.initial), self.obs
        return door(*inputs, method=method, at=np.arange(5), **errors, **options)


FAMILY = [("4dvar", False), ("weak_4dvar", True), ("representer", True), ("representer", False)]


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize(("method", "weak"), FAMILY)
def test_equal_to_least_squares_and_to_rts(method, weak):
    case = Case()
    found = case.run(method, weak)["analysis"].u
    np.testing.assert_allclose(found, case.posterior(weak)[0], rtol=0, atol=1e-8)
    np.testing.assert_allclose(found, case.run("rts", weak)["analysis"].u, rtol=0, atol=1e-8)


@settings(derandomize=True, deadline=None, max_examples=6)
@given(st.integers(0, 999), st.sampled_from([1e-4, 1.0, 1e3]), st.sampled_from(FAMILY[1:3]))
def test_exact_for_any_accuracy_of_observations(seed, error, method):
    case = Case(seed, error)
    np.testing.assert_allclose(case.run(*method)["analysis"].u, case.posterior(True)[0], atol=1e-6)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize(
    ("method", "model_error", "slope", "intercept"),
    [
        ("4dvar", None, 1, 1 / 2),
        ("weak_4dvar", 0.5, 4 / 3, 1 / 3),
        ("representer", 0.5, 4 / 3, 1 / 3),
    ],
)
def test_the_textbook_line(method, model_error, slope, intercept):
    """dx/dt = 1 + q, x(0) = 0 + a, x(1) = 2 + b. Four calls with variance 1/4 add up to one."""
    model, t = models.Linear(1, offset=0.25, step=0.25), np.linspace(0, 1, 5)
    obs = pd.DataFrame({"time": [1.0], "x": 0, "u": 2.0, "u_error": 1.0})
    errors = {"background_error": 1.0, "model_error": model_error}
    result = smooth(model, model.initial(), obs, method=method, at=t, **errors)
    np.testing.assert_allclose(result["analysis"].u[:, 0], slope * t + intercept, atol=1e-10)
    np.testing.assert_allclose(result["forecast"].u[:, 0], t, atol=1e-12)
    history = result["diagnostics"].isel(time=-1)
    np.testing.assert_allclose(history.cost, [1 / 2, 1 / 6 if model_error else 1 / 4])
    np.testing.assert_allclose(history.gradient_norm, [2**0.5 if model_error else 1, 0], atol=1e-9)


@pytest.mark.parametrize(("method", "weak"), FAMILY[:2])
def test_windows_in_a_row_use_each_observation_once(method, weak):
    case = Case()
    first, _ = case.posterior(weak, last=2, observed=[0, 1])
    second, _ = case.posterior(weak, first[-1], first=2, observed=[3, 4])
    found = case.run(method, weak, cycle, window=2)["analysis"].u
    np.testing.assert_allclose(found, [*first, *second[1:]], atol=1e-9)


def test_a_sliding_window_takes_only_the_newest_observations():
    case, expected = Case(), []
    start = case.start
    for time in range(5):
        states, _ = case.posterior(False, start, max(time - 2, 0), time, observed=[time])
        start = states[1 if time >= 2 else 0]
        expected.append(states[-1])
    np.testing.assert_allclose(
        case.run("4dvar", False, cycle, lag=2)["analysis"].u, expected, atol=1e-9
    )


@pytest.mark.parametrize("weak", [False, True])
def test_en4dvar_samples_the_posterior(weak, monkeypatch):
    monkeypatch.setattr("xda.methods.var4d_cost.MOST_DIRECTIONS", 0)
    case = Case()
    mean, covariance = case.posterior(weak)
    members = case.run("en4dvar", weak, members=4000)["analysis"].u.transpose("member", ...).values
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(members.mean(axis=0), mean, atol=1e-7)
    assert np.abs((np.cov(members.reshape(4000, -1).T) - covariance) / scale).max() < 4 / 2000**0.5


@pytest.mark.usefixtures("solver")
def test_en4dvar_takes_given_members_and_repeats_with_its_seed():
    case = Case()
    initial = models.perturb(case.initial, 1.0, members=3)
    first, again, other = (
        case.run("en4dvar", True, initial=initial, seed=seed)["analysis"].u for seed in (1, 1, 2)
    )
    mean, _ = case.posterior(True, initial.u.mean("member").values)
    np.testing.assert_allclose(first.mean("member"), mean, atol=1e-7)
    assert first.equals(again) and not np.allclose(first, other)


def test_the_checks_know_that_the_error_grows():
    model = models.Linear(10)
    obs = pd.DataFrame({"time": 1, "x": 0, "u": [15.0, 500.0], "u_error": 0.1})
    options = {"method": "4dvar", "background_error": 1, "qc": ["background"]}
    with pytest.warns(UserWarning, match="1 of 2"):
        result = smooth(model, model.initial(), obs, **options)
    assert result["observations"].used.values.tolist() == [True, False]
