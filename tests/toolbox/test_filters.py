import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

import xda
from tests import oracle, problems
from tests.toolbox.dense import Dense, centred, taper

SMALL = {"lat": np.linspace(40, 45, 5), "lon": np.linspace(0, 7, 6)}
FEW_AND_MANY_ROWS = pytest.mark.parametrize("levels", [{}, {"height": np.arange(14.0)}])


def dense(members=8, count=14, **levels):
    prior = problems.background(SMALL, members, **levels)
    return Dense(prior, problems.observations(prior, count))


def gains(case, radius, localization, members=slice(None)):
    weights = taper(case.distance, radius)
    if localization == "R":
        return np.array([case.gain(row, own, members) for row, own in enumerate(weights)])
    X, Y = centred(case.X[:, members]), centred(case.Y[:, members])
    among = taper(case.among, radius) * (Y @ Y.T) + (X.shape[1] - 1) * np.diag(case.error**2)
    return weights * (X @ Y.T) @ np.linalg.inv(among)


@FEW_AND_MANY_ROWS
@pytest.mark.parametrize(("radius", "localization"), [(None, "R"), (350, "R"), (350, "B")])
def test_denkf_gives_the_anomalies_half_the_gain(levels, radius, localization):
    case = dense(**levels)
    innovations = (case.y - case.Y.mean(axis=1))[:, None] - centred(case.Y) / 2
    expected = case.X + gains(case, radius, localization) @ innovations
    case.check(expected, method="denkf", radius=radius, localization=localization)


@FEW_AND_MANY_ROWS
@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize(("radius", "localization"), [(None, "R"), (350, "R"), (350, "B")])
def test_each_group_is_updated_with_the_others_covariance(levels, groups, radius, localization):
    case = dense(**levels)
    innovations = case.y[:, None] + oracle.perturbations(case.error, case.N, 4) - case.Y
    expected = case.X.copy()
    for own in np.array_split(np.arange(case.N), groups):
        others = np.setdiff1d(np.arange(case.N), own)
        expected[:, own] += gains(case, radius, localization, others) @ innovations[:, own]
    case.check(
        expected, method="enkf", groups=groups, radius=radius, localization=localization, seed=4
    )


def serial(case, onto_state, onto_observations):
    joint, weights = np.vstack([case.X, case.Y]), np.vstack([onto_state, onto_observations])
    for j, (value, error) in enumerate(zip(case.y, case.error, strict=True)):
        prior = joint[len(case.X) + j].copy()
        variance = prior.var(ddof=1)
        after = 1 / (1 / variance + 1 / error**2)
        mean = after * (prior.mean() / variance + value / error**2)
        change = mean + np.sqrt(after / variance) * centred(prior) - prior
        slope = centred(joint) @ centred(prior) / (case.N - 1) / variance
        joint += np.outer(weights[:, j] * slope, change)
    return joint[: len(case.X)]


@FEW_AND_MANY_ROWS
@pytest.mark.parametrize("radius", [None, 350])
def test_eakf_takes_the_observations_in_turn(levels, radius):
    case = dense(count=20, **levels)
    expected = serial(case, taper(case.distance, radius), taper(case.among, radius))
    case.check(expected, method="eakf", radius=radius)


def test_eakf_localizes_the_later_observations_in_the_vertical_too():
    case = dense(height=np.arange(4.0) * 100)
    heights = case.table["height"].to_numpy()
    state = taper(case.distance, 350) * taper(case.along("height")[:, None] - heights, 250)
    later = taper(case.among, 350) * taper(heights[:, None] - heights, 250)
    case.check(serial(case, state, later), method="eakf", radius=350, vertical_radius="250 m")


def test_unlocalized_eakf_has_the_mean_and_covariance_of_the_etkf():
    case = dense()
    ours = case.matrix(case.prior.xda.analyze(case.table, method="eakf", radius=None))
    theirs = case.matrix(oracle.analyze(case.prior, case.table, "etkf"))
    np.testing.assert_allclose(ours.mean(axis=1), theirs.mean(axis=1), atol=1e-10)
    np.testing.assert_allclose(np.cov(ours), np.cov(theirs), atol=1e-10)


def finite_size_inflation(case, weights):
    N, root = case.N, np.sqrt(weights) / case.error
    Y, d = centred(case.Y) * root[:, None], (case.y - case.Y.mean(axis=1)) * root
    ignorance = np.trace(np.linalg.inv(np.eye(N) + Y.T @ Y / (N - 1))) / N
    a, b = (N + 1) / N, N / (N - 1)
    a, b = a / (a / b) ** (ignorance / 2), b * (a / b) ** (ignorance / 2)

    def cost(logarithm):
        covariance = (N - 1) * np.eye(len(d)) + np.exp(logarithm) * Y @ Y.T
        return d @ np.linalg.solve(covariance, d) + a * np.exp(-logarithm) + b * logarithm

    return np.exp(minimize_scalar(cost, bracket=(-1, 1), tol=1e-12).x / 2)


@pytest.mark.parametrize("radius", [None, 350])
def test_enkf_n_is_the_etkf_with_the_inflation_that_minimizes_the_dual_cost(radius):
    case = dense()
    case.table["value"] += 1.5
    case.y = case.table["value"].to_numpy()
    expected, factors = np.empty_like(case.X), []
    X, Y = case.X, case.Y
    for row, weights in enumerate(taper(case.distance, radius)):
        case.X, case.Y = X, Y
        factors.append(finite_size_inflation(case, weights))
        case.X, case.Y = (each + (factors[-1] - 1) * centred(each) for each in (X[[row]], Y))
        expected[row] = case.letkf([weights])[0]
    assert max(factors) > 1.1
    case.check(expected, method="enkf_n", radius=radius)


@FEW_AND_MANY_ROWS
@pytest.mark.parametrize("radius", [None, 350])
def test_enoi_lends_a_static_covariance_to_one_background(levels, radius):
    case = dense(**levels)
    single = problems.background(SMALL, None, seed=9, **levels)
    innovation = case.y - oracle.observe(single, case.table)[:, 0]
    static = case.prior + 100
    case.X, case.Y = 0.7 * case.X, 0.7 * case.Y
    gain = gains(case, radius, "R")
    options = {"method": "enoi", "ensemble": static, "radius": radius, "inflation": 0.7}
    result = single.xda.assimilate(case.table, **options)
    increment = (result["analysis"]["temperature"] - single["temperature"]).values.ravel()
    np.testing.assert_allclose(increment, gain @ innovation, atol=1e-6)
    variance = (
        case.X.var(axis=1, ddof=1) - (gain * (centred(case.X) @ centred(case.Y).T)).sum(1) / 7
    )
    error = result["diagnostics"]["temperature_error"].values.ravel()
    np.testing.assert_allclose(error, np.sqrt(variance), atol=1e-6)
    xr.testing.assert_identical(
        single.xda.analyze(case.table, **options), result["analysis"].to_dataset()
    )
    options["ensemble"] = static.chunk(member=3)
    lazy = single.chunk(lat=2).xda.analyze(case.table, **options)
    xr.testing.assert_identical(lazy.compute(), result["analysis"].to_dataset())


def test_a_static_ensemble_serves_every_time():
    case = dense()
    single = problems.background(SMALL, None, seed=9)
    options = {"method": "enoi", "ensemble": case.prior, "radius": 350}
    both = single.expand_dims(time=[0.0, 1.0]).xda.analyze(case.table.assign(time=1.0), **options)
    xr.testing.assert_equal(both.isel(time=0, drop=True), single)
    xr.testing.assert_allclose(
        both.isel(time=1, drop=True), single.xda.analyze(case.table, **options)
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda static: static.isel(member=0), "two members"),
        (lambda static: static.isel(lat=slice(1, None)), "not on the background's grid"),
        (
            lambda static: static.assign_coords(lon=static["lon"] + 1),
            "not on the background's grid",
        ),
        (lambda static: static.rename(temperature="other"), "no members of 'temperature'"),
    ],
)
def test_a_static_ensemble_must_fit(change, words):
    case = dense()
    with pytest.raises(xda.XdaError, match=words):
        case.prior.mean("member").xda.analyze(case.table, "enoi", ensemble=change(case.prior))


def test_groups_must_leave_two_other_members():
    case = dense(members=3)
    with pytest.raises(xda.XdaError, match="fewer groups"):
        case.prior.xda.analyze(case.table, "enkf", groups=2, radius=300)


@pytest.mark.parametrize("factor", [1, 1.5])
def test_perturbations_have_the_stated_size(factor):
    """One observed value: the analysis is x + K (y + ε − x), which gives ε back."""
    x = np.random.default_rng(0).normal(size=4000)
    prior = xr.Dataset({"u": (("member", "x"), np.column_stack([x, x]))}, {"x": [0.0, 1]})
    table = xr.Dataset({"x": ("obs", [0.0]), "u": ("obs", [1.0]), "u_error": ("obs", [2.0])})
    found = prior.xda.analyze(table, "enkf", radius=None, perturbation=factor, seed=5)
    gain = x.var(ddof=1) / (x.var(ddof=1) + 4)
    noise = (found["u"].values[:, 0] - x) / gain - (1 - x)
    assert abs(noise.mean()) < 1e-9
    assert noise.std() == pytest.approx(2 * factor, rel=0.04)
