"""The iterative ensemble Kalman smoother."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.accuracy import iterative, particles, setups
from tests import oracle, problems
from tests.methods.linear_system import TABLE, TIMES, exact, initial, model, moments
from xda import XdaError, XdaWarning, cycle


@pytest.mark.parametrize("options", [{"lag": 1}, {"lag": 3, "rotate": True}, {"lag": 9}])
def test_a_linear_model_gives_the_kalman_filter_at_any_lag(options):
    result = cycle(model, initial(5), TABLE, "ienks", at=TIMES, **options)
    for found, expected in zip(moments(result["analysis"]), exact(), strict=False):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    assert result["diagnostics"]["gradient_norm"][0, 1] < 1e-10


def test_a_still_model_gives_the_letkf():
    prior = problems.background(problems.PLANE)
    table = problems.observations(prior).round({"x": 0, "y": 0})
    arguments = lambda state, *_: state, prior.assign_coords(time=0.0), table.assign(time=1.0)
    found = cycle(*arguments, "ienks", radius=5, inflation=1.2)["analysis"]["temperature"][0]
    expected = oracle.analyze(prior, table, "letkf", radius=5, inflation=1.2)["temperature"]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_run_resumes_inside_its_window(tmp_path):
    options = {"method": "ienks", "lag": 3, "rotate": True, "inflation": 1.1}
    whole = cycle(model, initial(5), TABLE, **options)["analysis"].to_dataset()
    cycle(model, initial(5), TABLE[:4], store=tmp_path, **options)
    resumed = cycle(model, initial(5), TABLE, store=tmp_path, **options)["analysis"]
    xr.testing.assert_equal(resumed.to_dataset().compute(), whole)


def test_stopping_early_is_reported():
    with pytest.warns(XdaWarning, match="ienks has not converged at time 1"):
        cycle(model, initial(5), TABLE, "ienks", step=0.5, max_iterations=1)


@pytest.mark.parametrize("options", [{"lag": 0}, {"model_error": 1.0}, {"radius": "auto"}])
def test_mistakes_are_named(options):
    with pytest.raises(XdaError, match=next(iter(options))):
        cycle(pytest.fail, initial(5), TABLE, "ienks", **options)


@pytest.mark.parametrize("row", [iterative.ROWS[0], particles.ROWS[1]], ids=lambda row: row.name)
def test_lorenz63_is_tracked_better_than_a_kalman_update_can(row):
    assert setups.score(row, seed=0, cycles=60) < 0.5  # the best EnKF's figure is 0.54
