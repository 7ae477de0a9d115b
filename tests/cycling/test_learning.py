"""What a run estimates as it goes. Tuned errors are DAPPER's for Lorenz-96 (Sakov and Oke 2008)."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import problems

MODEL = xda.models.Lorenz96()
START = MODEL(MODEL.initial(), 0, 15).assign_coords(time=0.0)
# Short runs give these alarms by chance, and the errors are what is tested.
pytestmark = pytest.mark.filterwarnings("ignore:The innovations are not white:xda.XdaWarning")


@cache
def twin(cycles, error=1.0):
    return xda.models.Twin(MODEL, START, 0.05 * np.arange(1, cycles + 1), obs_error=error, seed=5)


def initial(members):
    return xda.models.perturb(START, 0.5, members=members, seed=2)


def error(result, cycles):
    return float(
        twin(cycles).scores(result, burn_in=cycles // 3)["rmse"].sel(stage="analysis").mean()
    )


@pytest.mark.parametrize(
    ("members", "options", "tuned"),
    [
        (8, {"method": "letkf"}, {"radius": 14.56, "inflation": 1.04}),
        (24, {"method": "etkf"}, {"inflation": 1.02, "rotate": True}),
        (None, {"method": "ekf", "background_error": 0.5}, {"inflation": 1.06}),
        (None, {"method": "3dvar"}, {"background_error": 0.5, "length_scale": 0.3}),
    ],
    ids=["letkf", "etkf", "ekf", "3dvar"],
)
def test_no_options_come_near_a_tuned_run(members, options, tuned):
    runs = (
        xda.cycle(MODEL, initial(members), twin(240).observations, **options, **own)
        for own in ({}, tuned)
    )
    untuned, best = (error(each, 240) for each in runs)
    assert untuned < 1.15 * best


def test_unstated_errors_are_learned():
    table = twin(120, 0.6).observations.drop_vars(["error", "truth"])
    for members, options in ((10, {}), (None, {"method": "ekf", "background_error": 0.5})):
        result = xda.cycle(MODEL, initial(members), table, **options)
        assert json.loads(result.attrs["xda_obs_error"])["u"] == pytest.approx(0.6, rel=0.08)


def test_a_small_state_learns_its_whole_covariance():
    """For a random walk with steps of variance Q = R, the steady forecast has (1 + √5) / 2."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "time": np.arange(1.0, 501),
            "a": random.normal(size=500).cumsum() + random.normal(size=500),
        }
    )
    result = xda.cycle(
        lambda state, *_: state, xr.Dataset({"a": 0.0}, {"time": 0.0}), table, "oi", obs_error=1.0
    )
    assert float(result["diagnostics"]["a_background_error"][-1]) ** 2 == pytest.approx(
        1.618, rel=0.25
    )


@pytest.mark.parametrize(
    ("members", "options"),
    [
        (8, {}),
        (24, {"method": "etkf"}),
        (8, {"method": "hybrid"}),
        (None, {"method": "oi"}),
        (None, {"method": "ekf", "background_error": 0.5}),
    ],
    ids=["letkf", "etkf", "hybrid", "oi", "ekf"],
)
@pytest.mark.parametrize("stated", [True, False])
def test_a_resumed_run_ends_with_the_same_numbers(tmp_path, members, options, stated):
    table = twin(14).observations.drop_vars(["truth", *["error"] * (not stated)])
    whole = xda.cycle(MODEL, initial(members), table, **options)
    xda.cycle(MODEL, initial(members), table.isel(obs=slice(7 * 40)), store=tmp_path, **options)
    resumed = xda.cycle(MODEL, initial(members), table, store=tmp_path, **options)
    xr.testing.assert_equal(resumed.compute(), whole)
    assert resumed.attrs == whole.attrs


def test_estimates_do_not_depend_on_chunks():
    table = twin(4).observations
    lazy = xda.cycle(MODEL, initial(8).chunk(x=13), table)
    xr.testing.assert_equal(lazy.compute(), xda.cycle(MODEL, initial(8), table))


def test_a_store_of_format_one_keeps_its_first_estimate_and_does_not_inflate(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"xda_store_version": 1, "steps": 0}))
    table = twin(6).observations
    xda.cycle(MODEL, initial(8), table.isel(obs=slice(120)), store=tmp_path)
    result = xda.cycle(MODEL, initial(8), table, store=tmp_path)
    plain = xda.cycle(MODEL, initial(8), table, radius=result.attrs["xda_radius"])
    xr.testing.assert_equal(result["analysis"].compute(), plain["analysis"])
    assert json.loads((tmp_path / "run.json").read_text())["xda_store_version"] == 1


@pytest.mark.parametrize(
    "options", [{"radius": 10}, {"inflation": 1.0}, {"rtps": 0.3}, {"radius": None}]
)
def test_a_call_that_speaks_of_radius_or_spread_is_not_inflated_unasked(options):
    result = xda.cycle(MODEL, initial(30), twin(12).observations, **options)
    assert not {"inflation", "rtps"} & set(result["diagnostics"].data_vars)


@pytest.mark.parametrize("method", ["etkf", "ekf"])
def test_a_linear_model_keeps_the_kalman_answer(method):
    """After n observations of a constant, the variance is 1 / (1 + n)."""
    members = xr.Dataset({"a": ("member", [-1.0, 0, 1])}, {"time": 0.0})
    start, options = (
        (members, {}) if method == "etkf" else (members.mean(), {"background_error": 1.0})
    )
    table = pd.DataFrame(
        {"time": np.arange(1.0, 31), "a": np.random.default_rng(0).normal(size=30), "a_error": 1.0}
    )
    result = xda.cycle(
        lambda state, *_: state, start.assign_coords(time=0.0), table, method, **options
    )
    assert_allclose(result["observations"]["analysis_spread"] ** 2, 1 / np.arange(2, 32))


@pytest.mark.filterwarnings("ignore:The filter has diverged:xda.XdaWarning")
def test_auto_is_bounded_where_nothing_is_observed_and_adaptive_says_that_it_is_not():
    """The truth jumps about, so the innovations keep asking for more spread."""
    prior = problems.background(problems.LINE).assign_coords(time=0.0)
    tables = [
        problems.observations(prior, 20, error=0.2, seed=time, x=(0, 22)).assign(time=time)
        for time in range(1, 17)
    ]

    def run(inflation):
        return xda.cycle(
            lambda state, *_: state, prior, pd.concat(tables), radius=4, inflation=inflation
        )

    xr.testing.assert_equal(
        run("auto")["analysis"]["temperature"][-1, :, 28:].drop_vars("time"),
        prior["temperature"][:, 28:].drop_vars("time"),
    )
    with pytest.warns(xda.XdaWarning, match="running away where 'temperature' is not observed"):
        run("adaptive")


def test_cycled_oi_says_that_it_collapses_an_ensemble():
    with pytest.warns(xda.XdaWarning, match="draws every member to the same observations"):
        xda.cycle(
            MODEL, initial(8), twin(20).observations, "oi", length_scale=0.5, background_error=0.7
        )
