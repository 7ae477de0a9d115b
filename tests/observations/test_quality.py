import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from tests.problems import statuses


@pytest.fixture
def prior():
    ensemble = problems.background(members=20) + 270
    ensemble["temperature"].attrs = {"units": "K", "standard_name": "air_temperature"}
    return ensemble


@pytest.fixture
def table(prior):
    """Simulated from one more member."""
    table = problems.observations(prior, 150)
    truth = oracle.observe(problems.background(members=None, seed=7) + 270, table)[:, 0]
    return table.assign(value=truth + table["error"] * np.random.default_rng(3).normal(size=150))


def flagged(result):
    return {row: status for row, status in enumerate(statuses(result)) if status != "used"}


def test_each_check_has_its_status_and_the_rest_is_analysed(prior, table):
    table.loc[1, "value"], table.loc[2, "value"] = 999.0, table["value"][2] + 15
    table.loc[5] = table.loc[4]
    with pytest.warns(xda.XdaWarning, match="holds 999"):
        assert flagged(prior.xda.assimilate(table, radius=300)) == {}
    with (
        pytest.warns(xda.XdaWarning, match="holds 999"),
        pytest.warns(xda.XdaWarning, match="Dropped 3 of 150"),
    ):
        result = prior.xda.assimilate(table, radius=300, qc=True)
    assert flagged(result) == {1: "out_of_range", 2: "background_check", 5: "duplicate"}
    expected = oracle.analyze(prior, table.drop([1, 2, 5]), "letkf", radius=300)
    problems.assert_close(result["analysis"], expected, prior)


def test_the_background_check_uses_the_combined_error(prior, table):
    Y = oracle.observe(prior, table)
    size = np.abs(table["value"] - Y.mean(axis=1)) / np.sqrt(
        table["error"] ** 2 + Y.var(axis=1, ddof=1)
    )
    with pytest.warns(xda.XdaWarning, match="background check"):
        result = prior.xda.assimilate(table, radius=300, qc={"background": 1.5})
    assert 0 < (size > 1.5).sum() < 40
    np.testing.assert_array_equal(result["observations"]["used"], size <= 1.5)


def test_buddies_expose_a_lone_outlier_but_vouch_for_a_shared_one(prior, table):
    table["value"] += 12
    table.loc[9, "value"] -= 12
    with (
        pytest.warns(xda.XdaWarning, match="spread is too small"),
        pytest.warns(xda.XdaWarning, match="1 buddy check"),
    ):
        assert flagged(prior.xda.assimilate(table, radius=300, qc=["buddy"])) == {9: "buddy_check"}


def test_softening_raises_an_outliers_error_until_it_fits(prior, table):
    table.loc[3, "value"] += 20
    result = prior.xda.assimilate(table, radius=300, qc={"soften": 4})
    Y = oracle.observe(prior, table)[3]
    table.loc[3, "error"] = np.sqrt(((table["value"][3] - Y.mean()) / 4) ** 2 - Y.var(ddof=1))
    assert flagged(result) == {3: "softened"}
    assert result["observations"]["used"].all()
    np.testing.assert_allclose(result["observations"]["error"], table["error"])
    problems.assert_close(
        result["analysis"], oracle.analyze(prior, table, "letkf", radius=300), prior
    )


@pytest.mark.parametrize("size", [True, 1.0])
def test_thinning_and_superobservations(size):
    prior = problems.background(problems.PLANE)
    columns = {
        "x": [2.1, 2.4, 2.3, 7.2],
        "y": 3.2,
        "value": [10.0, 11, 12, 9],
        "error": [1, 0.5, 1, 1],
    }
    table = pd.DataFrame(columns).assign(variable="temperature")
    with pytest.warns(xda.XdaWarning, match="2 thinned"):
        thinned = prior.xda.assimilate(table, radius=5, qc={"thin": size})
    assert flagged(thinned) == {0: "thinned", 2: "thinned"}
    problems.assert_close(
        thinned["analysis"], oracle.analyze(prior, table.loc[[1, 3]], "letkf", radius=5), prior
    )
    with pytest.warns(xda.XdaWarning, match="2 superobbed"):
        merged = prior.xda.assimilate(table, radius=5, qc={"superob": size})
    assert flagged(merged) == {1: "superobbed", 2: "superobbed"}
    # Within one cell and at one y, H is linear in x: the mean of H is H at the mean position.
    table.loc[0, ["x", "value", "error"]] = (2.1 + 4 * 2.4 + 2.3) / 6, 11.0, 6**-0.5
    problems.assert_close(
        merged["analysis"], oracle.analyze(prior, table.loc[[0, 3]], "letkf", radius=5), prior
    )


@pytest.mark.filterwarnings("ignore:Dropped 27 of 150")  # given when dask computes
def test_a_range_may_be_given_and_checks_hold_through_passes_and_on_dask(prior, table):
    options = {"method": "cressman", "radius": [300, 150]}
    kept = table[table["value"] <= 280.5]
    result = prior.chunk(lon=6).xda.analyze(
        table, qc={"range": {"temperature": (None, 280.5)}}, **options
    )
    assert 0 < len(kept) < len(table)
    problems.assert_close(result, oracle.analyze(prior, kept, **options), prior)


def test_stated_units_are_converted_and_an_error_as_a_difference(prior, table):
    fahrenheit = table.assign(
        value=table["value"] * 1.8 - 459.67, error=table["error"] * 1.8, units="degF"
    )
    result = prior.xda.assimilate(fahrenheit, radius=300)
    np.testing.assert_allclose(result["observations"]["error"], table["error"])
    problems.assert_close(
        result["analysis"], oracle.analyze(prior, table, "letkf", radius=300), prior
    )
    with pytest.raises(xda.XdaError, match="cannot be converted"):
        prior.xda.analyze(table.assign(units="hPa"), radius=300)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: table.assign(value=table["value"] - 273.15), "°C against K"),
        (lambda table: table.assign(value=table["value"] / 100), "factor of 100,"),
        (lambda table: table.assign(lat=table["lon"], lon=table["lat"]), "swapped"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped 150 of 150")  # swapped positions are off the grid
def test_usual_mix_ups_are_warned_of(prior, table, change, words):
    with pytest.warns(xda.XdaWarning, match=words):
        prior.xda.analyze(change(table), radius=300)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        xr.testing.assert_equal(prior.xda.analyze(table, radius=300)["lat"], prior["lat"])
