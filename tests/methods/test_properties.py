"""What holds for every method, whatever the numbers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from tests.problems import METHODS

CLASSES = {
    "cressman": xda.Cressman,
    "barnes": xda.Barnes,
    "oi": xda.OI,
    "etkf": xda.ETKF,
    "letkf": xda.LETKF,
    "enkf": xda.EnKF,
}

every_method = pytest.mark.parametrize("options", METHODS.values(), ids=METHODS)


@pytest.fixture
def prior():
    return problems.background(members=6)


@pytest.fixture
def table(prior):
    return problems.observations(prior)


@every_method
def test_a_method_object_is_the_same_as_a_name_with_options(prior, table, options):
    rest = {name: value for name, value in options.items() if name != "method"}
    analysis = prior.xda.analyze(table, method=CLASSES[options["method"]](**rest))
    xr.testing.assert_equal(analysis, prior.xda.analyze(table, **options))


@every_method
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unit_of_the_variable_does_not_matter(prior, table, options, scale):
    expected = prior.xda.analyze(table, **options)
    if "background_error" in options:
        options = options | {"background_error": options["background_error"] * scale}
    table[["value", "error"]] *= scale
    problems.assert_close((prior * scale).xda.analyze(table, **options) / scale, expected, prior)


@pytest.mark.parametrize("name", [name for name in METHODS if "enkf" not in name])
def test_the_order_of_observations_does_not_matter(prior, table, name):
    shuffled = prior.xda.analyze(table.sample(frac=1, random_state=0), **METHODS[name])
    problems.assert_close(shuffled, prior.xda.analyze(table, **METHODS[name]), prior)


@every_method
def test_inputs_are_unchanged(prior, table, options):
    prior_before, table_before = prior.copy(deep=True), table.copy()
    prior.xda.assimilate(table, **options)
    xr.testing.assert_identical(prior, prior_before)
    pd.testing.assert_frame_equal(table, table_before)


@pytest.mark.parametrize("name", ["cressman", "barnes", "letkf", "enkf-R", "enkf-B"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unreached_points_keep_their_bits(name, dtype):
    prior = np.sin(problems.background(dtype=dtype))  # mean + anomaly would round differently
    table = problems.observations(prior, 5, lon=(0, 4))
    grid = oracle.Grid(prior)
    far = grid.distance(grid.columns, grid.sites(table)).min(-1) >= 300
    before = prior.temperature.to_numpy().reshape(10, -1)
    after = prior.xda.analyze(table, **METHODS[name]).temperature.to_numpy().reshape(10, -1)
    assert far.any()
    assert after[:, far].tobytes() == before[:, far].tobytes()
    assert (after[:, ~far] != before[:, ~far]).any()


@every_method
def test_duplicated_observations_both_count(prior, table, options):
    problems.check(prior, problems.joined(table, table), **options)


@every_method
def test_a_single_observation(prior, table, options):
    problems.check(prior, table[:1], **options)
