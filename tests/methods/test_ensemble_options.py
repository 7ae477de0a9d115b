"""Every option of the ETKF, LETKF and EnKF against the oracle."""

import numpy as np
import pytest

import xda
from tests import problems
from tests.problems import ENSEMBLE_METHODS

every_method = pytest.mark.parametrize("options", ENSEMBLE_METHODS.values(), ids=ENSEMBLE_METHODS)


@pytest.fixture
def prior():
    return problems.background()


@pytest.fixture
def table(prior):
    return problems.observations(prior)


def spherical(share):
    return 1 - 1.5 * share + 0.5 * share**3


@pytest.mark.parametrize("taper", ["gaspari_cohn", "gaussian", "boxcar", spherical])
@pytest.mark.parametrize("name", ["letkf", "enkf-R"])
def test_tapers_of_r(prior, table, name, taper):
    problems.check(prior, table, taper=taper, **ENSEMBLE_METHODS[name])


@pytest.mark.parametrize("taper", ["gaussian", spherical])
def test_tapers_of_b(prior, table, taper):
    problems.check(prior, table, taper=taper, **ENSEMBLE_METHODS["enkf-B"])


@pytest.mark.parametrize("radius", [40, 700, 30_000, None])
def test_radii(prior, table, radius):
    problems.check(prior, table, "letkf", radius=radius)


def test_an_observation_at_exactly_the_radius_is_out_of_reach():
    prior = problems.background(problems.LINE)
    table = problems.observations(prior, 1).assign(x=10.0)
    analysis = problems.check(prior, table, "letkf", radius=3, taper="boxcar")
    changed = (analysis.temperature != prior.temperature).any("member")
    assert np.flatnonzero(changed).tolist() == [8, 9, 10, 11, 12]


@pytest.mark.parametrize("max_obs", [1, 6, 25, 1000])
@pytest.mark.parametrize("name", ["letkf", "enkf-R"])
def test_max_obs_keeps_the_nearest(prior, name, max_obs):
    table = problems.observations(prior, 120)
    problems.check(prior, table, max_obs=max_obs, **ENSEMBLE_METHODS[name])


@every_method
@pytest.mark.parametrize("inflation", [1.02, 1.5])
def test_inflation_applies_in_and_out_of_reach(prior, options, inflation):
    problems.check(prior, problems.observations(prior, lon=(0, 3)), inflation=inflation, **options)


@every_method
@pytest.mark.parametrize("inflation", [1, 1.2])
def test_a_value_missing_from_one_member_stays_as_it_is(prior, options, inflation):
    prior.temperature[3, 4, 6] = np.nan
    table = problems.observations(prior, lat=(43, 45), lon=(5, 7))
    analysis = problems.check(prior, table, inflation=inflation, **options)
    np.testing.assert_array_equal(analysis.temperature[:, 4, 6], prior.temperature[:, 4, 6])


@every_method
def test_an_ensemble_with_no_spread_is_not_moved(prior, table, options):
    prior.temperature[:] = prior.temperature[0].to_numpy()
    with pytest.warns(xda.XdaWarning, match="members do not differ"):
        analysis = prior.xda.analyze(table, **options)
    np.testing.assert_allclose(analysis.temperature, prior.temperature, rtol=1e-13)


@pytest.mark.parametrize("name", ["enkf-global", "enkf-R", "enkf-B"])
def test_perturbations_follow_the_seed_and_count_dropped_rows(prior, table, name):
    table.loc[2, "value"] = np.nan
    table.loc[5, "lat"] = -30.0
    with pytest.warns(xda.XdaWarning, match="1 missing value, 1 outside grid"):
        problems.check(prior, table, **ENSEMBLE_METHODS[name] | {"seed": 77})


def test_a_method_shows_only_its_chosen_options_and_a_global_one_takes_no_radius():
    assert repr(xda.LETKF(radius="300 km", inflation=1.0)) == "LETKF(radius='300 km')"
    prior = problems.background()
    table = problems.observations(prior)
    assert prior.xda.analyze(table, "etkf", radius=None).identical(prior.xda.analyze(table, "etkf"))
