"""Several variables, their levels and their types, against the oracle."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests import problems
from tests.problems import COLLAPSING, ENSEMBLE_METHODS, FIELD_METHODS, METHODS

every_method = pytest.mark.parametrize("options", METHODS.values(), ids=METHODS)
ensemble_methods = pytest.mark.parametrize(
    "options", ENSEMBLE_METHODS.values(), ids=ENSEMBLE_METHODS
)
field_methods = pytest.mark.parametrize("options", FIELD_METHODS.values(), ids=FIELD_METHODS)

LEVELS = {
    "height": [10.0, 200.0, 1500.0, 9000.0],
    "depth": [900.0, 100.0, 20.0, 1.0],
    "pressure": [1000.0, 850.0, 300.0, 50.0],
}


@pytest.fixture
def prior():
    return problems.background(members=6, variables=("temperature", "humidity", "wind"))


@pytest.fixture
def table(prior):
    """Temperature and humidity, interleaved; wind is not observed."""
    return problems.observations(prior, 40).assign(variable=["temperature", "humidity"] * 20)


@ensemble_methods
def test_an_ensemble_updates_unobserved_variables(prior, table, options):
    analysis = problems.check(prior, table, **options)
    assert np.abs(analysis.wind - prior.wind).max() > 0.1


@field_methods
def test_field_methods_update_each_observed_variable_and_member_alone(prior, table, options):
    analysis = problems.check(prior, table, **options)
    xr.testing.assert_identical(analysis.wind, prior.wind)


@every_method
@pytest.mark.filterwarnings("ignore:Dropped 20 of 40 observations. 20 variable not updated")
def test_only_the_chosen_variables_are_updated(prior, table, options):
    analysis = problems.check(prior, table, variables=["humidity"], **options)
    xr.testing.assert_identical(analysis.temperature, prior.temperature)


@pytest.mark.parametrize("obs_error", [0.2, {"temperature": 0.2, "humidity": 2.0}], ids=str)
@pytest.mark.parametrize("name", ["oi", "letkf", "enkf-R"])
@COLLAPSING
def test_obs_error_overrides_the_table(prior, table, name, obs_error):
    problems.check(prior, table, obs_error=obs_error, **METHODS[name])


@every_method
@pytest.mark.parametrize("single", [["temperature"], ["temperature", "humidity", "wind"]], ids=str)
def test_each_variable_keeps_its_precision(prior, table, options, single):
    prior = prior.assign({name: prior[name].astype(np.float32) for name in single})
    problems.check(prior, table, **options)


def test_variables_of_very_different_size_are_equally_precise(prior, table):
    prior["wind"] = prior.wind * 1e-9
    prior["pressure_anomaly"] = prior.humidity**2 * 1e6
    problems.check(prior, table, "letkf", radius=300)


def test_integers_and_fields_without_members_are_not_updated(prior, table):
    prior["count"] = prior.wind.astype(np.int32)
    prior["orography"] = prior.wind.mean("member")
    with pytest.warns(xda.XdaWarning, match="'count' holds integers"):
        analysis = problems.check(prior, table, "letkf", radius=300, inflation=1.1)
    xr.testing.assert_equal(analysis[["count", "orography"]], prior[["count", "orography"]])


@pytest.mark.parametrize("vertical", LEVELS)
@pytest.mark.parametrize("name", ["etkf", "letkf", "enkf-R", "enkf-B"])
def test_levels_beside_a_surface_field(name, vertical):
    prior = problems.background(**{vertical: LEVELS[vertical]})
    prior["skin"] = problems.background(seed=3).temperature
    surface = problems.observations(prior, 15, "skin", seed=4)
    problems.check(prior, problems.joined(problems.observations(prior), surface), **METHODS[name])


@pytest.mark.parametrize("vertical", LEVELS)
def test_h_is_linear_in_height_depth_and_log_pressure(vertical):
    straight = np.log if vertical == "pressure" else np.positive
    prior = problems.background(members=None, **{vertical: LEVELS[vertical]})
    prior.temperature[:] = straight(LEVELS[vertical])[:, None, None]
    table = problems.observations(prior)
    np.testing.assert_allclose(prior.xda.observe(table), straight(table[vertical]), rtol=1e-10)
