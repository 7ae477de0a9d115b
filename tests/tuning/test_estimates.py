import json
import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xda
from benchmarks import radius
from tests import problems
from tests.tuning.fields import stations, zeros
from xda.tuning.trials import minimize


def estimates(result):
    found = {key[4:]: each for key, each in result.attrs.items() if key.startswith("xda_")}
    return {key: json.loads(e) if str(e).startswith("{") else e for key, e in found.items()}


def assert_recovered(found, scale=10.0, sigma=2.0, error=0.5):
    assert found["length_scale"] == pytest.approx(scale, rel=0.2)
    assert found["background_error"] == pytest.approx(sigma, rel=0.35)
    assert found["obs_error"] == pytest.approx(error, rel=0.15)


def fitted(background, table, **options):
    return background.xda.tune(table, method="oi", correlation="gaussian", **options)._options()


def test_oi_alone_recovers_a_known_covariance_and_can_be_repeated(caplog):
    background, table = zeros("t"), stations()
    with caplog.at_level(logging.INFO, "xda"):
        result = background.xda.analyze(table, method="oi", max_obs=None)
    found = estimates(result)
    assert_recovered(found)
    assert found["correlation"] == "gaussian"
    assert all(f"Estimated {option}" in caplog.text for option in found)
    assert background.xda.analyze(table, method="oi", max_obs=None, **found).equals(result)


def test_a_rough_field_gets_a_rough_correlation():
    table = stations(600, 20.0, error=0.2, shape="exponential")
    assert zeros("t").xda.tune(table, method="oi").correlation == "exponential"


def test_gross_errors_and_repeated_reports_do_not_mislead():
    table = stations()
    table.loc[::25, "value"] += 80
    table.loc[7::50, "value"] += 7  # within the range of the field, but not of the neighbours
    found = fitted(zeros("t"), pd.concat([table, table]))
    assert_recovered(found | {"obs_error": found["obs_error"]["t"]})


def test_what_is_given_stays_and_guides_the_rest():
    found = fitted(zeros("t"), stations(), length_scale=10, obs_error=0.5)
    assert (found["length_scale"], found["obs_error"]) == (10, 0.5)
    assert found["background_error"] == pytest.approx(2.0, rel=0.3)
    field = 2 + zeros("t")["t"]
    found = fitted(zeros("t"), stations(), length_scale=10, background_error=field)
    assert found["obs_error"]["t"] == pytest.approx(0.5, rel=0.3)


def test_each_variable_gets_its_own_sizes():
    table = problems.joined(stations(), stations(sigma=2e-3, error=5e-4, name="q", seed=1))
    found = fitted(zeros("t", "q"), table)
    assert found["obs_error"] == pytest.approx({"t": 0.5, "q": 5e-4}, rel=0.15)
    assert found["background_error"] == pytest.approx({"t": 2.0, "q": 2e-3}, rel=0.35)


@pytest.mark.parametrize(
    ("axis", "steps"), [("time", pd.date_range("2020", periods=3)), ("height", [0.0, 500, 900])]
)
def test_other_times_and_levels_are_not_paired(axis, steps):
    parts = [stations(200, seed=seed).assign(**{axis: step}) for seed, step in enumerate(steps)]
    found = fitted(zeros("t", **{axis: steps}), problems.joined(*parts))
    assert_recovered(found | {"obs_error": found["obs_error"]["t"]})


def test_a_sample_of_many_observations_finds_a_long_scale():
    random = np.random.default_rng(0)
    background = zeros("t")
    background["t"][:64, :64] = 2 * radius.fields(1, 6.0, random)[0]
    table = pd.DataFrame(random.uniform(0, 63, (30_000, 2)), columns=["x", "y"]).assign(t=0.0)
    table["t"] = background.xda.observe(table).values + 0.5 * random.standard_normal(len(table))
    found = fitted(zeros("t"), table)
    assert_recovered(found | {"obs_error": found["obs_error"]["t"]}, scale=6.0)


def test_a_covariate_is_part_of_the_fit():
    """Two unrelated fields, told apart by the covariate alone."""
    parts = [stations(200, seed=seed).assign(ground=1000.0 * seed) for seed in (0, 1)]
    options = {"covariate": "ground", "covariate_scale": 100}
    found = fitted(zeros("t").assign_coords(ground=zeros("t")["t"]), pd.concat(parts), **options)
    assert_recovered(found | {"obs_error": found["obs_error"]["t"]})


def test_a_fitted_size_does_not_outgrow_the_innovations():
    found = fitted(zeros("t"), stations(40).assign(value=1.0, error=0.5))
    assert 0.5 < found["background_error"] <= 3


@pytest.mark.parametrize("method", ["cressman", "barnes"])
def test_successive_correction_is_near_the_best_of_a_sweep(method):
    table, background = stations(700), zeros("t")
    training, kept = table[:400], table[400:]

    def error(radius):
        analysis = background.xda.analyze(training, method=method, radius=radius)
        return np.sqrt(np.mean((analysis.xda.observe(kept).values - kept["value"]) ** 2))

    assert error("auto") < 1.05 * min(map(error, [4, 6, 8, 11, 16, 22, 32]))


@pytest.mark.parametrize("method", ["oi", "cressman", "barnes"])
def test_too_few_observations_are_refused_with_the_cure(method):
    with pytest.raises(xda.XdaError, match=r"cannot estimate.*Give what is missing"):
        zeros("t").xda.analyze(stations(3), method=method)


@pytest.mark.parametrize(("scale", "members"), [(1.5, 20), (4.0, 10), (10.0, 10)])
def test_the_ensemble_radius_is_within_five_per_cent_of_the_best(scale, members):
    assert radius.compare(scale, members, 150, 0.5, repeats=1)[2] < 1.05


def test_one_observation_gets_a_radius_that_follows_the_correlations():
    radii = []
    for scale in (2.0, 4.0):
        ensemble, table, _ = radius.problem(scale, 20, 1, 0.5, seed=0)
        radii.append(ensemble.xda.analyze(table).attrs["xda_radius"])
    assert radii[1] / radii[0] == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("method", ["letkf", "oi", "barnes", "hybrid"])
def test_estimates_do_not_depend_on_chunks(method):
    ensemble = problems.background()
    table = problems.observations(ensemble, 60)
    whole = estimates(ensemble.xda.analyze(table, method=method))
    assert whole
    assert estimates(ensemble.chunk(lat=4, member=3).xda.analyze(table, method=method)) == whole


@settings(derandomize=True, deadline=None, max_examples=3)
@given(st.integers(-8, 8), st.integers(0, 100))
def test_estimates_follow_the_units(power, seed):
    table, factor = stations(30, seed=seed), 10.0**power
    plain = fitted(zeros("t"), table)
    scaled = fitted(zeros("t"), table.assign(value=table["value"] * factor))
    assert scaled["length_scale"] == plain["length_scale"]
    assert scaled["background_error"] == pytest.approx(factor * plain["background_error"], 1e-9, 0)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-8, 8), st.floats(-5, 5))
def test_the_search_finds_the_bottom_of_a_parabola_or_a_limit(bottom, start):
    limits = np.exp([-5, 5])
    found = minimize(lambda x: (np.log(x) - bottom) ** 2, [np.exp(start)], limits)
    slack = 1e-6 if abs(bottom) < 4.5 or abs(bottom) >= 5 else 0.25
    assert np.log(found) == pytest.approx(np.clip(bottom, -5, 5), abs=slack)
