import numpy as np
import pytest
import xarray as xr

import xda
from tests import oracle, problems


@pytest.fixture
def prior():
    return problems.background(members=8)


@pytest.fixture
def table(prior):
    return problems.observations(prior, 12, lon=(0, 4))


def anomalies(dataset):
    return dataset - dataset.mean("member")


@pytest.mark.parametrize("options", [{"method": "letkf", "radius": 300}, {"method": "etkf"}])
def test_relaxation(prior, table, options):
    plain = oracle.analyze(prior, table, inflation=1.1, **options)
    before, after = 1.1 * anomalies(prior), anomalies(plain)
    actual = prior.xda.analyze(table, inflation=1.1, rtpp=0.3, **options)
    problems.assert_close(actual, plain + 0.3 * (before - after), prior)
    actual = prior.xda.analyze(table, inflation=1.1, rtps=0.8, **options)
    problems.assert_close(
        actual, plain + after * 0.8 * (before.std("member") / after.std("member") - 1), prior
    )


def test_relaxation_leaves_unreached_points_alone(prior, table):
    actual = prior.xda.analyze(table, radius=200, rtps=0.9, rtpp=0.5)
    xr.testing.assert_equal(actual.sel(lon=slice(9, None)), prior.sel(lon=slice(9, None)))


def test_rotation_changes_members_but_not_mean_or_covariance(prior, table):
    plain = oracle.analyze(prior, table, "letkf", radius=300)["temperature"].values.reshape(8, -1)
    turned = prior.xda.analyze(table, radius=300, rotate=True)["temperature"].values.reshape(8, -1)
    np.testing.assert_allclose(turned.mean(axis=0), plain.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(np.cov(turned.T), np.cov(plain.T), atol=1e-6)
    assert np.abs(turned - plain).mean() > 0.3


def test_a_field_of_inflation(prior, table):
    field = 1 + prior["lon"] / 20
    expected = oracle.analyze(prior + anomalies(prior) * (field - 1), table, "letkf", radius=300)
    for state in (prior, prior.chunk(member=3, lon=4)):
        problems.assert_close(
            state.xda.analyze(table, radius=300, inflation=field), expected, prior
        )


def test_additive_noise_is_centred_white_and_of_the_given_size():
    prior = problems.background(problems.GLOBE, members=50)
    nothing = problems.observations(prior, 0)
    with pytest.warns(xda.XdaWarning, match="no observations"):
        noisy = prior.xda.analyze(nothing, radius=300, additive=0.3, seed=2)
    noise = (noisy - prior)["temperature"]
    np.testing.assert_allclose(noise.mean("member"), 0, atol=1e-12)
    assert float(noise.var("member", ddof=1).mean()) == pytest.approx(0.09, rel=0.04)
    assert abs(float(xr.corr(noise, noise.roll(lon=1)))) < 0.03
    with pytest.warns(xda.XdaWarning, match="no observations"):
        lazy = prior.chunk(member=7, lat=5).xda.analyze(nothing, radius=300, additive=0.3, seed=2)
    xr.testing.assert_identical(lazy.compute(), noisy)


def test_additive_perturbations_come_from_a_pool_before_the_analysis(prior, table):
    pool = problems.background(members=8, seed=5)
    with pytest.warns(xda.XdaWarning, match="no observations"):
        widened = prior.xda.analyze(table[:0], radius=300, additive=pool)
    added, offered = (widened - prior)["temperature"], anomalies(pool)["temperature"]
    np.testing.assert_allclose(np.sort(added, axis=0), np.sort(offered, axis=0), atol=1e-12)
    expected = oracle.analyze(widened, table, "letkf", radius=300)
    problems.assert_close(prior.xda.analyze(table, radius=300, additive=pool), expected, prior)


def test_adaptive_inflation_finds_how_much_the_spread_falls_short():
    random = np.random.default_rng(0)
    prior = xr.Dataset({"t": (("member", "x"), random.normal(size=(60, 3000)))})
    truth = prior["t"].mean("member").values + 1.8 * random.normal(size=3000)
    table = xr.Dataset(
        {"t": ("x", truth + 0.5 * random.normal(size=3000))}, {"x": np.arange(3000.0)}
    )
    table = table.to_dataframe().reset_index()
    result = prior.xda.analyze(table, radius=2, obs_error=0.5, inflation="adaptive")
    assert result.attrs["xda_inflation"] == pytest.approx(1.8, rel=0.05)
    again = prior.xda.analyze(
        table, radius=2, obs_error=0.5, inflation=result.attrs["xda_inflation"]
    )
    xr.testing.assert_equal(again, result)


def test_too_small_a_spread_is_warned_of(prior):
    table = problems.observations(prior, 60, error=0.1)
    with pytest.warns(xda.XdaWarning, match="spread is too small.*Raise inflation"):
        (prior - 0.9 * anomalies(prior)).xda.analyze(table, radius=300)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_bounds_hold_for_every_member_and_are_counted(table, dtype):
    prior = problems.background(members=8, dtype=dtype)
    free = oracle.analyze(prior, table, "letkf", radius=300)
    result = prior.xda.assimilate(table, radius=300, bounds={"temperature": (9.2, 10.6)})
    values = result["analysis"]["temperature"].values.astype(float)
    assert values.min() >= 9.2
    assert values.max() <= 10.6
    problems.assert_close(result["analysis"], free.clip(9.2, 10.6), prior)
    outside = ((free < 9.2) | (free > 10.6))["temperature"].sum("member")
    np.testing.assert_array_equal(result["diagnostics"]["temperature_bounded"], outside)


@pytest.mark.parametrize("inflation", [1.0, 1.2])
@pytest.mark.parametrize(
    ("name", "backward", "slope"),
    [
        ("log", np.exp, np.exp),
        ("logit", lambda z: 1 / (1 + np.exp(-z)), lambda z: 0.25 / np.cosh(z / 2) ** 2),
    ],
)
def test_transformed_variables_are_analysed_on_their_scale(
    prior, table, name, backward, slope, inflation
):
    prior, table = prior - 10, table.round({"lat": 0, "lon": 0}).assign(value=table["value"] - 10)
    expected = backward(oracle.analyze(prior, table, "letkf", radius=200, inflation=inflation))
    skewed = table.assign(
        value=backward(table["value"]), error=table["error"] * slope(table["value"])
    )
    options = {"radius": 200, "inflation": inflation, "transforms": {"temperature": name}}
    actual = backward(prior).xda.analyze(skewed, **options)
    xr.testing.assert_allclose(actual, expected, rtol=1e-5)
    assert inflation != 1 or actual.isel(lon=-1).equals(backward(prior).isel(lon=-1))


def test_what_a_transform_cannot_take_is_left_out(prior, table):
    prior["temperature"][2, 0, 0], table.loc[3, "value"] = -5.0, -9.0
    with pytest.warns(xda.XdaWarning, match="1 out of range"):
        actual = prior.xda.analyze(table, radius=900, transforms={"temperature": "log"})
    xr.testing.assert_equal(actual.isel(lat=0, lon=0), prior.isel(lat=0, lon=0))
    assert np.isfinite(actual["temperature"]).all()


def test_a_parameter_is_updated_only_when_asked_and_like_a_field(prior, table):
    prior["rate"] = prior["temperature"].isel(lat=4, lon=2, drop=True)
    assert prior.xda.analyze(table, "etkf")["rate"].equals(prior["rate"])
    expected = oracle.analyze(prior[["temperature"]], table, "etkf")["temperature"][:, 4, 2]
    for state in (prior, prior.chunk(member=3)):
        actual = state.xda.analyze(table, "etkf", variables=["temperature", "rate"])
        np.testing.assert_allclose(actual["rate"], expected, atol=1e-9)


def test_under_localization_a_parameter_gets_the_mean_of_its_local_updates(prior, table):
    table = table.round({"lat": 0, "lon": 0})
    prior["rate"] = prior["temperature"].isel(lat=4, lon=2, drop=True)
    spread_out = prior.assign(rate=prior["rate"].broadcast_like(prior["temperature"]))
    local = oracle.analyze(spread_out, table, "letkf", radius=300)["rate"]
    expected = local.sel(lat=xr.DataArray(table["lat"]), lon=xr.DataArray(table["lon"])).mean(
        "dim_0"
    )
    actual = prior.xda.analyze(table, radius=300, variables=["temperature", "rate"])
    np.testing.assert_allclose(actual["rate"], expected, atol=1e-6)
