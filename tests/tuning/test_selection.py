"""What an untuned analysis chooses, on simulated stations whose truth is known."""

import functools
import json
import shlex

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings, strategies

import xda
from benchmarks.skill.simulated import CASES, World
from xda.cli import main

EXTRAS = ("lapse_rate", "drift", "covariate_scale", "anisotropy", "long_scale", "transforms")
PLAIN = dict.fromkeys(EXTRAS)


def recorded(analysis):
    own = {key[4:]: value for key, value in analysis.attrs.items() if key.startswith("xda_")}
    return {key: json.loads(e) if str(e).startswith("{") else e for key, e in own.items()}


@functools.cache
def untuned(name, seed=0):
    case = CASES[name](World(seed))
    analysis = case.background.xda.analyze(case.stations)
    return case, analysis, recorded(analysis)


def error(case, analysis):
    field = analysis[case.name]
    field = field.mean("member") if "member" in field.dims else field
    return np.sqrt(np.mean((field.values - case.truth) ** 2))


def with_members(case, spread=0.3):
    world, field = World(99), case.background[case.name]
    noise = xr.DataArray([spread * world.field(15) for _ in range(8)], dims=("member", "y", "x"))
    members = (field + noise - noise.mean("member")).assign_attrs(field.attrs)
    return case.background.assign({case.name: members})


@pytest.mark.parametrize("name", ["mountains", "valleys", "coast", "showers", "bands"])
def test_the_gain_is_in_the_gridded_field_and_the_record_repeats_it(name):
    case, analysis, options = untuned(name)
    plain = case.background.xda.analyze(case.stations, **PLAIN)
    assert error(case, analysis) < 0.85 * error(case, plain)
    xr.testing.assert_equal(case.background.xda.analyze(case.stations, "oi", **options), analysis)


@pytest.mark.parametrize("name", ["plain", "steady_rain"])
@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_added_where_nothing_is_there(name, seed):
    assert not untuned(name, seed)[2].keys() & {*EXTRAS}


def test_what_is_fitted_is_what_was_simulated():
    mountains, bands = untuned("mountains")[2], untuned("bands")[2]
    assert mountains["lapse_rate"] == pytest.approx(4, abs=0.6)
    assert mountains["drift"]["orography"] == pytest.approx(4e-3, rel=0.2)
    assert list(untuned("valleys")[2]["covariate_scale"]) == ["orography"]
    assert list(untuned("coast")[2]["covariate_scale"]) == ["lsm"]
    assert bands["anisotropy"] == pytest.approx({"ratio": 4, "azimuth": 45}, rel=0.15)
    assert untuned("showers")[2]["transforms"] == {"rain": "sqrt"}


def test_the_background_that_drifts_is_the_grids_and_not_the_stations():
    world = World(1)
    weather = 280 + 4 * world.field(8)
    truth = 280 + 0.4 * (weather - 280) + 0.5 * world.field(30)
    reported = truth[world.where] - 5 * world.true_rise + world.noise(0.2)
    case = world.case("t2m", {"units": "K"}, weather, truth, reported)
    analysis = case.background.xda.analyze(case.stations)
    assert analysis.attrs["xda_lapse_rate"] == pytest.approx(5, abs=0.3)
    assert error(case, analysis) < 0.2


def test_a_long_and_a_short_scale():
    world = World(2, stations=1500)
    truth = 3 * world.field(100) + world.field(3)
    case = world.case("q", {}, 0 * truth, truth, truth[world.where] + world.noise(0.1))
    options = {"correlation": "gaussian", "drift": None}
    analysis = case.background.xda.analyze(case.stations, **options)
    assert analysis.attrs["xda_long_scale"] > 5 * analysis.attrs["xda_length_scale"]
    single = case.background.xda.analyze(case.stations, long_scale=None, **options)
    assert error(case, analysis) < 0.97 * error(case, single)


def test_cross_validation_is_h_of_the_analysis_without_the_fold():
    case = untuned("mountains")[0]
    withheld = np.arange(len(case.stations)) % 2 == 0
    result = case.background.xda.cross_validate(case.stations, folds=withheld)
    analysis = case.background.xda.analyze(case.stations[~withheld])
    np.testing.assert_allclose(
        result.analysis[withheld], analysis.xda.observe(case.stations[withheld])
    )


def test_a_lazy_background_gives_the_same():
    case, analysis, _ = untuned("mountains")
    xr.testing.assert_identical(case.background.chunk(x=30).xda.analyze(case.stations), analysis)


def test_a_hybrid_gains_as_much():
    case, analysis, _ = untuned("mountains")
    hybrid = with_members(case).xda.analyze(case.stations, "hybrid")
    assert error(case, hybrid) < 1.1 * error(case, analysis)


def test_an_ensemble_filter_estimates_missing_errors_with_its_inflation():
    case = CASES["plain"](World(0))
    ensemble = with_members(case, spread=0.3)
    analysis = ensemble.xda.analyze(case.stations)
    options = recorded(analysis)
    assert options["obs_error"] == pytest.approx(0.4, rel=0.3)
    assert options["inflation"] == pytest.approx(1 / 0.3, rel=0.35)
    xr.testing.assert_equal(ensemble.xda.analyze(case.stations, "letkf", **options), analysis)


def test_checks_keep_good_gauges_and_drop_a_wrong_one():
    case = untuned("showers")[0]
    table = case.stations.copy()
    table.loc[7, "rain"] = 999.0
    with pytest.warns(xda.XdaWarning):
        result = case.background.xda.assimilate(table, qc=True)
    assert np.flatnonzero(~result["observations"].used).tolist() == [7]
    assert result["analysis"].rain.min() == 0


def test_few_stations_get_the_usual_rate():
    case = untuned("mountains")[0]
    analysis = with_members(case, 3).xda.analyze(case.stations[:5], obs_error=0.4)
    assert analysis.attrs["xda_lapse_rate"] == 6.5


def test_heights_in_feet_that_pass_for_metres_are_not_used():
    case = untuned("mountains")[0]
    table = case.stations.assign(elevation=case.stations["elevation"] / 0.3048)
    with pytest.warns(xda.XdaWarning, match="does not go with the terrain"):
        assert "xda_lapse_rate" not in case.background.xda.analyze(table).attrs


def test_the_height_of_the_instruments_is_not_taken_for_the_stations():
    case = untuned("mountains")[0]
    table = case.stations.drop(columns="elevation").assign(height=2.0)
    assert "xda_lapse_rate" not in case.background.xda.analyze(table).attrs


def test_a_cycle_learns_the_lapse_rate():
    case = untuned("mountains")[0]
    initial, table = case.background.assign_coords(time=0.0), case.stations.assign(time=1.0)
    result = xda.cycle(lambda state, t0, t1: state, initial, table, "oi", progress=False)
    assert result.attrs["xda_lapse_rate"] == pytest.approx(4, abs=0.8)


@pytest.mark.parametrize("name", ["mountains", "bands"])
def test_the_flags_that_tune_prints_repeat_the_analysis(name, tmp_path):
    case, analysis, _ = untuned(name)
    case.background.to_netcdf(tmp_path / "in.nc")
    case.stations.to_csv(tmp_path / "obs.csv", index=False)
    inputs = [str(tmp_path / "in.nc"), "--obs", str(tmp_path / "obs.csv")]
    flags = shlex.split(CliRunner().invoke(main, ["tune", *inputs]).stdout.splitlines()[-1])
    run = CliRunner().invoke(main, ["analyze", *inputs, "-o", str(tmp_path / "out.nc"), *flags])
    assert run.exit_code == 0, run.output
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc")[case.name], analysis[case.name])


@pytest.mark.parametrize(("name", "most"), [("cascades", 1.70), ("radolan", 0.335)])
def test_withheld_stations_of_real_cases(real, name, most):
    background = xr.load_dataset(real / "cases" / name / "background.nc")
    background = background.mean("member", keep_attrs=True) if name == "cascades" else background
    table = xda.read_observations(real / "cases" / name / "stations.csv")
    result = background.xda.cross_validate(table, folds=np.arange(table.sizes["obs"]) % 5)
    assert np.sqrt(((result.value - result.analysis) ** 2).mean()) <= most


def test_single_levels_of_the_field_and_the_terrain_change_nothing():
    case, analysis, _ = untuned("mountains")
    height = xr.DataArray([2.0], dims="height", attrs={"units": "m", "positive": "up"})
    background = xr.Dataset(
        {
            "t2m": case.background.t2m.expand_dims(height=1).assign_coords(height=height),
            "orography": case.background.orography.expand_dims("surface"),
        }
    )
    table = case.stations.rename(columns={"elevation": "altitude"})
    np.testing.assert_allclose(background.xda.analyze(table).t2m[0], analysis.t2m)


@pytest.mark.parametrize("wet", [0, 2])
def test_a_dry_hour_is_analysed(wet):
    case = untuned("showers")[0]
    dry = case.background.assign(rain=xr.zeros_like(case.background.rain))
    table = case.stations.assign(rain=np.where(case.stations.index < wet, 2.0, 0))
    analysis = dry.xda.analyze(table)
    np.testing.assert_allclose(analysis.xda.observe(table), table["rain"], atol=0.6)
    assert analysis.rain.max() <= 2 * bool(wet)
    assert analysis.rain.min() == 0


@settings(max_examples=4, derandomize=True, deadline=None)
@given(strategies.integers(0, 1000))
def test_the_order_of_stations_and_the_units_do_not_change_what_is_chosen(seed):
    case = CASES["mountains"](World(seed, stations=100))
    analysis = case.background.xda.analyze(case.stations, max_obs=None)  # the nearest may tie
    celsius = (case.background.t2m - 273.15).assign_attrs(units="degC")
    kilometres = (case.background.orography / 1000).assign_attrs(units="km")
    table = case.stations.sample(frac=1, random_state=seed).eval("t2m = t2m - 273.15")
    other = case.background.assign(t2m=celsius, orography=kilometres).xda.analyze(
        table, max_obs=None
    )
    assert other.attrs.keys() == analysis.attrs.keys()
    np.testing.assert_allclose(other.t2m + 273.15, analysis.t2m, rtol=0, atol=1e-6)


def test_a_drift_that_a_long_scale_would_have_to_undo_is_not_kept():
    """The background's small features are too strong, and its large ones right."""
    world = World(3)
    large, small = 0.35 * np.arange(64), world.field(2)
    truth = large + 0.8 * small + 0.3 * world.field(4)
    case = world.case("q", {}, large + small, truth, truth[world.where] + world.noise(0.2))
    analysis = case.background.xda.analyze(case.stations.query("x < 200"))
    assert np.abs(analysis.q - case.background.q).sel(x=slice(225, None)).max() < 0.1
