"""The loop: times, networks, tiny states, parameters and warnings."""

import warnings

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.accuracy import filters
from benchmarks.accuracy.setups import score
from tests import oracle, problems
from tests.cycling.linear import Linear
from xda import XdaError, XdaWarning, cycle, models, smooth

KF = {"method": "kf", "background_error": 1.0, "obs_error": 1.0}


def persistence(state, t0, t1):
    return state


def drift(state, t0, t1):
    return state.map(lambda field: 0.9 * field + 1.0)


def scalar(time=0.0):
    return xr.Dataset({"a": 0.0}, {"time": time})


def three_times(ensemble):
    """The first two share their network."""
    first, last = (
        problems.observations(ensemble, count=12),
        problems.observations(ensemble, count=7),
    )
    return [
        first.assign(time=1.0),
        first.assign(time=2.0, value=first["value"] + 0.5),
        last.assign(time=3.0),
    ]


@pytest.mark.parametrize("name", ["cressman", "barnes", "oi", "etkf", "letkf"])
@problems.COLLAPSING
def test_cycling_equals_the_oracle_in_a_plain_loop(name):
    options = problems.METHODS[name]
    state = problems.background(members=6).assign_coords(time=0.0)
    tables, before = three_times(state), state.copy(deep=True)
    result = cycle(drift, state, pd.concat(tables), **options)
    xr.testing.assert_identical(state, before)
    assert result["analysis"]["temperature"].attrs == state["temperature"].attrs
    for index, table in enumerate(tables):
        state = oracle.analyze(
            drift(state, 0, 0).drop_vars("time", errors="ignore"), table, **options
        )
        assert_allclose(result["analysis"]["temperature"][index], state["temperature"], atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "3dvar", "length_scale": 120, "background_error": 1.0},
        {
            "method": "hybrid",
            "length_scale": 120,
            "background_error": 1.0,
            "radius": 300,
            "ensemble_weight": 0.5,
        },
        {"method": "eakf", "radius": 300, "rtps": 0.5},
        {"method": "enoi", "radius": 300, "ensemble": problems.background(members=6, seed=3)},
    ],
    ids=lambda options: options["method"],
)
def test_one_cycle_is_one_analysis(options):
    state = problems.background(members=6).assign_coords(time=0.0)
    table = three_times(state)[0]
    state = state.isel(member=0, drop=True) if options["method"] in ("3dvar", "enoi") else state
    result, expected = (
        cycle(persistence, state, table, **options),
        state.xda.analyze(table, **options),
    )
    assert_array_equal(result["analysis"]["temperature"][0], expected["temperature"])
    assert ("cost" in result["diagnostics"]) == (options["method"] in ("3dvar", "hybrid"))


def test_dask_states_give_the_same_numbers_with_a_flat_graph():
    state = problems.background(members=5).assign_coords(time=0.0)
    obs, sizes = pd.concat(three_times(state)), []

    def model(state, t0, t1):
        sizes.append(len(state.__dask_graph__()))
        return drift(state, t0, t1)

    options = {"radius": 300, "model_error": 0.1}
    lazy = cycle(model, state.chunk(lon=7), obs, **options)
    assert lazy["analysis"]["temperature"].chunks is not None
    assert len(set(sizes)) == 1
    xr.testing.assert_equal(lazy.compute(), cycle(drift, state, obs, **options))


def test_a_moving_grid_is_followed():
    def move(state, t0, t1):
        state["x"].values += 1
        return state

    initial = xr.Dataset({"u": ("cell", np.zeros(4))}, {"x": ("cell", np.arange(4.0)), "time": 0.0})
    obs = pd.DataFrame({"time": [1.0, 2], "x": 3.0, "u": [1.0, 2]})
    result = cycle(move, initial, obs, "cressman", radius=0.5)["analysis"]
    assert_allclose(result["u"][-1], [0, 2, 1, 0])
    assert_array_equal(result["x"][:, 0], [1, 2])
    assert initial["x"][0] == 0
    with pytest.raises(XdaError, match="changes 'x'"):
        cycle(move, initial, obs, **KF)


@pytest.mark.parametrize(
    "options", [{"method": "letkf"}, {"method": "ekf", "background_error": 1.0}]
)
def test_tiny_states_need_no_position(options):
    """Three uncorrelated values with unit variance, of which the second is observed."""
    values = np.sqrt(0.75) * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    labelled = xr.Dataset({"u": (("member", "part"), values)}, {"part": list("xyz"), "time": 0.0})
    labelled = labelled.mean("member") if options["method"] == "ekf" else labelled
    named = labelled["u"].to_dataset("part")
    total = {"operators": {"sum": lambda ds: ds["u"].sum("part")}}
    for initial, columns, more, expected in [
        (labelled, {"part": "y", "u": 2.0}, {}, [0, 1, 0]),
        (labelled.drop_vars("part"), {"part": 1, "u": 2.0}, {}, [0, 1, 0]),
        (labelled, {"sum": 4.0}, total, [1, 1, 1]),
        (named, {"y": 2.0}, {}, [0, 1, 0]),
    ]:
        obs = pd.DataFrame({"time": [1.0], **columns})
        found = cycle(persistence, initial, obs, obs_error=1.0, **options, **more)[
            "analysis"
        ].to_dataset()
        assert set(found.variables) == set(initial.variables)
        found = found.mean("member") if "member" in found.dims else found
        assert_allclose(found.to_dataarray().values.ravel(), expected, atol=1e-8)


def test_an_operator_that_gives_h_itself_follows_the_state():
    problem = Linear(noisy=False)
    obs = pd.DataFrame({"time": [1.0, 2, 3], "x": 1.0, "value": [1.0, 0, 2], "error": 1.0})
    operators = {"h": lambda ds: ds["u"].isel(x=xr.DataArray([1], dims="obs"))}
    for initial, options in [(problem.initial(6), {"method": "etkf"}), (problem.initial(), KF)]:
        plain = cycle(problem.model, initial, obs.assign(variable="u"), **options)
        given = cycle(
            problem.model, initial, obs.assign(variable="h"), operators=operators, **options
        )
        assert_allclose(given["analysis"]["u"], plain["analysis"]["u"], atol=1e-8)
        assert_allclose(
            given["observations"]["analysis"], plain["observations"]["analysis"], atol=1e-8
        )


def test_a_parameter_is_found_under_localization():
    model = models.Lorenz96()
    start = model(model.initial(), 0, 5).assign_coords(time=0.0)
    twin = models.Twin(model, start, 0.05 * np.arange(1, 81))
    initial = models.perturb(start.assign(forcing=6.0), 1.0, members=15)
    result = cycle(model, initial, twin.observations, radius=12, inflation=1.05)
    assert abs(result["analysis"]["forcing"][-1].mean() - 8) < 0.4


def test_a_bias_is_estimated_through_an_operator():
    initial = xr.Dataset({"u": ("x", [0.0, 0]), "bias": 0.0}, {"time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "x": 0, "reading": 6.0})
    options = KF | {"background_error": {"u": 1.0, "bias": 2.0}}
    result = cycle(
        persistence, initial, obs, operators={"reading": lambda ds: ds.u + ds.bias}, **options
    )
    assert_allclose(result["analysis"]["bias"], [4])
    assert_allclose(result["analysis"]["u"], [[1, 0]], atol=1e-9)


@pytest.mark.parametrize(
    "start", [np.datetime64("2020-02-28", "ns"), cftime.Datetime360Day(2020, 2, 29)], ids=str
)
def test_dates_reach_the_model_and_the_result(start):
    day, spans = pd.Timedelta(days=1), []
    day = day.to_timedelta64() if isinstance(start, np.datetime64) else day.to_pytimedelta()

    def model(state, t0, t1):
        spans.append((t0, t1))
        return state

    obs = xr.Dataset({"a": ("obs", [1.0, 2]), "time": ("obs", [start + 2 * day, start + day])})
    result = smooth(
        model, scalar(start), obs, "rts", background_error=1.0, obs_error=1.0, until=start + 4 * day
    )
    assert list(result["analysis"]["time"].values) == [start + n * day for n in range(5)]
    assert spans[0] == (start, start + day)
    assert_allclose(result["analysis"]["a"], 1.0)
    assert_array_equal(result["observations"]["cycle"], [2, 1])


def test_observations_outside_the_run_are_flagged_and_reported_once():
    obs = pd.DataFrame({"time": [-1, 0, 0.1 + 0.2, 0.3, 0.6, 0.9], "a": [1, 1, 1, 1, np.nan, 1]})
    with pytest.warns(XdaWarning) as caught:
        result = cycle(persistence, scalar(), obs, until=0.7, **KF)
    assert [str(each.message)[:59] for each in caught] == [
        "Dropped 3 of 6 observations: 1 missing value, 2 outside tim"
    ]
    assert_allclose(result["analysis"]["time"], [0, 0.3, 0.6, 0.7])
    assert_allclose(result["analysis"]["a"], [1 / 2, 3 / 4, 3 / 4, 3 / 4])
    assert_array_equal(result["diagnostics"]["n_obs"], [1, 2, 0, 0])


def test_at_gathers_the_nearest_observations():
    obs = pd.DataFrame({"time": [0.9, 1.1, 1.4, 2.2], "a": 1.0})
    result = cycle(persistence, scalar(), obs, at=[1, 2, 3], **KF)
    assert_array_equal(result["diagnostics"]["n_obs"], [3, 1, 0])
    with pytest.warns(XdaWarning, match="1 outside time"):
        result = cycle(persistence, scalar(), obs, at=[1, 2, 3], window=0.25, **KF)
    assert_array_equal(result["observations"]["used"], [True, True, False, True])


def test_a_run_without_observations_is_a_forecast():
    problem = Linear(noisy=False)
    result = cycle(problem.model, problem.initial(5), problem.obs[:0], at=problem.at)
    assert_allclose(result["analysis"]["u"].mean("member").values.ravel(), problem.prior()[0][4:])


def test_nudging_relaxes_exponentially():
    obs = pd.DataFrame({"time": [1.0, 3], "a": 1.0})
    result = cycle(persistence, scalar(), obs, "nudging", timescale=2)
    assert_allclose(result["analysis"]["a"], 1 - np.exp(-obs["time"] / 2))
    assert_allclose(result["observations"]["analysis"], result["analysis"]["a"])


def test_nudging_with_no_options_moves_only_the_observed_node():
    initial = xr.Dataset({"u": (("y", "x"), np.zeros((3, 3)))}, {"x": [0, 5, 10], "y": [0, 5, 10]})
    obs = pd.DataFrame({"time": [7.0], "x": [5], "y": [5], "u": [1.0]})
    result = cycle(persistence, initial.assign_coords(time=0.0), obs, "nudging")
    assert_allclose(result["analysis"]["u"][0], np.diag([0, 1 - np.exp(-1), 0]))


def test_each_cycle_draws_anew_and_the_seed_decides():
    initial = xr.Dataset({"a": ("member", np.zeros(2000))}, {"time": 0.0})
    obs = pd.DataFrame({"time": [], "a": []})
    first, again, other = (
        cycle(persistence, initial, obs, at=[1, 2, 3, 4], model_error=0.5, seed=seed)["forecast"][
            "a"
        ]
        for seed in (1, 1, 2)
    )
    assert first.equals(again) and not first.equals(other)
    assert_allclose(first.var("member"), 0.25 * np.arange(1, 5), rtol=0.1)


def test_statistics_follow_their_formulas():
    obs = pd.DataFrame({"time": [1.0, 1, 2], "a": [3.0, -1, 5]})
    with pytest.warns(XdaWarning, match="has no spread"):
        found = cycle(
            persistence, scalar(), obs, **KF | {"background_error": 0.0, "obs_error": 2.0}
        )
    found = found["diagnostics"]
    assert_allclose(found["innovation_mean"].sel(variable="a"), [1, 5])
    assert_allclose(found["innovation_rms"].sel(variable="a"), [np.sqrt(5), 5])
    assert_allclose(found["innovation_ratio"], [5 / 4, 25 / 4])


def test_only_a_mistuned_filter_is_warned_of():
    random = np.random.default_rng(0)
    walk = random.normal(size=60).cumsum()
    obs = pd.DataFrame({"time": np.arange(1.0, 61), "a": walk + 0.3 * random.normal(size=60)})
    options = KF | {"obs_error": 0.3}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cycle(persistence, scalar(), obs, model_error=1.0, **options)
    with pytest.warns(XdaWarning) as caught:
        cycle(persistence, scalar(), obs, model_error=0.01, **options)
    assert ["diverged" in str(each.message) for each in caught] == [True, False]
    assert "not white" in str(caught[1].message)


def test_adaptive_inflation_carries_over():
    """The same innovations come at every time, so only its memory can change the estimate."""
    initial = models.Lorenz96().initial(members=10, spread=1.0)
    obs = pd.DataFrame(
        {"time": np.arange(1.0, 5).repeat(40), "x": np.tile(np.arange(40), 4), "u": 2.0}
    )
    result = cycle(lambda *_: initial, initial, obs, "etkf", inflation="adaptive", obs_error=1)
    assert (np.diff(result["diagnostics"]["inflation"], prepend=1) > 0.005).all()


@pytest.mark.parametrize("name", ["l63-3dvar", "l63-etkf", "l96-ekf", "l96-letkf"])
def test_short_runs_are_near_the_published_errors(name):
    (row,) = (each for each in filters.ROWS if each.name == name)
    assert score(row, seed=0, cycles=60) < 1.5 * row.published


def test_progress_is_shown_when_asked(capsys):
    obs = pd.DataFrame({"time": [1.0, 2], "a": 1.0})
    cycle(persistence, scalar(), obs, **KF)
    assert capsys.readouterr().err == ""
    cycle(persistence, scalar(), obs, progress=True, **KF)
    assert "2/2" in capsys.readouterr().err
