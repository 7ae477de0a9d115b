"""What holds for every method in the registry, in each of its uses, plain and with its options."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from tests.scene import (
    CALLS,
    CORRELATED,
    VALUES,
    Scene,
    analysis,
    calls,
    close,
    flat,
    is_exact,
    labelled,
    mean,
    weights,
)
from xda.methods.base import option_names

SCENE = Scene()
LOCAL = {"radius": 3.0, "vertical_radius": 250.0, "influence": {"v": ["v"]}}
# These keep only part of the Kalman filter's spread, or have it only on average.
OTHER_SPREAD = ("enkf", "denkf", "hybrid", "en4dvar", "invert-es", "esmda", "ies")

every_call = calls()


def options_of(call, full, unit=1.0):
    """Every shared option that the method has, all at once."""
    options = LOCAL | {"obs_correlation": CORRELATED, "inflation": 1.1, "qc": True, "seed": 3}
    options |= {"bounds": {"u": (7.5 * unit, 12.5 * unit)}}
    if not call.is_static:
        options |= {"additive": 0.1 * unit, "rtpp": 0.2, "rtps": 0.3, "rotate": True}
    if call.kind is xda.EAKF:
        del options["obs_correlation"]  # which it refuses under localization
    if call.has("tolerance", "rtps"):
        options["bounds"] = {"u": (0, 20 * unit)}  # iterations do not settle on a kink
    return {name: value for name, value in options.items() if full and call.has(name)}


@functools.cache
def usual(call, full):
    return call.run(SCENE, **options_of(call, full))


def is_random(call):
    """Whether it draws a number for each observation, so that its members follow their order."""
    return call.has("perturbation") or call.has("members") or call.use == "invert"


@every_call
def test_no_observations_change_nothing(call):
    scene = replace(SCENE, table=SCENE.table.assign(value=np.nan))
    options = {name: value for name, value in LOCAL.items() if call.has(name)}
    with pytest.warns(xda.XdaWarning, match="observation"):
        result = call.run(scene, **options)
    before = flat(result["forecast"].to_dataset() if "forecast" in result else call.state(scene))
    close(analysis(result), before, 0)
    if not call.needed(scene).get("model_error"):
        close(mean(result), scene.x, 1e-12)


@every_call
@pytest.mark.parametrize(("full", "unit"), [(False, 1e-12), (True, 1e12)])
def test_the_unit_does_not_matter(call, full, unit):
    result = call.run(SCENE.scaled(unit), **options_of(call, full, unit))
    close(mean(result) / unit, mean(usual(call, full)))
    if not call.has("members"):  # whose draws follow the signs of B's eigenvectors
        close(analysis(result) / unit, analysis(usual(call, full)))


@calls(where=lambda call: call.kind.name != "eakf")  # which is serial
def test_the_order_of_observations_does_not_matter(call):
    full = not is_random(call)
    shuffled = replace(SCENE, table=SCENE.table.sample(frac=1, random_state=0))
    result, measure = call.run(shuffled, **options_of(call, full)), analysis if full else mean
    close(measure(result), measure(usual(call, full)))


@every_call
def test_chunks_do_not_matter(call):
    lazy = call.state(SCENE).chunk(x=3)
    close(analysis(call.run(SCENE, lazy, **options_of(call, True))), analysis(usual(call, True)), 0)


@every_call
def test_an_object_is_its_name_with_options_and_no_input_changes(call):
    scene, state = Scene(), call.state(SCENE)
    options = call.options(scene, **options_of(call, True))
    before = copy.deepcopy(options)
    result = call.pose(scene, state, call.kind(**options))
    xr.testing.assert_identical(result, usual(call, True))
    xr.testing.assert_identical(state, call.state(SCENE))
    pd.testing.assert_frame_equal(scene.table, SCENE.table)
    for name, value in before.items():
        same = xr.testing.assert_identical if name == "ensemble" else np.testing.assert_equal
        same(options[name], value)


@calls(where=is_exact)
@pytest.mark.parametrize("errors", [None, CORRELATED, SCENE.correlation()], ids=["", "model", "R"])
def test_the_kalman_answer(call, errors):
    result = usual(call, False) if errors is None else call.run(SCENE, obs_correlation=errors)
    x, P = SCENE.kalman(correlated=errors is not None)
    close(mean(result), x)
    if call.has_members and not {call.kind.name, str(call)} & set(OTHER_SPREAD):
        close(np.cov(analysis(result)), P)
    elif not call.has_members and "u_error" in result["diagnostics"] and not call.is_static:
        close(flat(result["diagnostics"].to_dataset(), "_error")[:, 0], np.sqrt(np.diag(P)))


@calls(where=is_exact)
@pytest.mark.parametrize("rows", [[2], [0, 1, 4, 0, 1, 4]], ids=["single", "twice"])
def test_one_observation_counts_and_so_does_each_copy(call, rows):
    scene = replace(SCENE, table=SCENE.table.iloc[rows])
    close(mean(call.run(scene)), scene.kalman()[0])


@calls("radius", where=lambda call: not call.has("tolerance"))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unreached_values_keep_their_bits(call, dtype):
    scene = Scene(np.sin(SCENE.X), SCENE.table[:1].assign(value=0.5))  # no mean + anomaly rounds so
    state, far = call.state(scene).astype(dtype), weights(VALUES, scene.table, radius=2)[:, 0] == 0
    after = analysis(call.run(scene, state, radius=2))
    assert after[far].tobytes() == flat(state)[far].tobytes()
    assert (after[0] != flat(state)[0]).any()


@calls("localization")
def test_a_localization_is_its_options(call):
    local = {name: value for name, value in LOCAL.items() if call.has(name)}
    options = options_of(call, True) | dict.fromkeys(local, ...)
    result = call.run(SCENE, **options, localization=xda.Localization(**local))
    close(analysis(result), analysis(usual(call, True)), 0)


@every_call
def test_an_option_that_a_method_lacks_is_refused_with_the_reason(call):
    shared = {"obs_correlation", "background_error", "length_scale", "max_obs", "stride", "taper"}
    shared |= {"radius", "vertical_radius", "time_radius", "influence", "localization"}
    shared |= {"inflation", "additive", "rtpp", "rtps", "rotate", "model_error"}
    for option in {name for each in CALLS for name in option_names(each.kind)}:
        if not call.has(option):
            with pytest.raises(xda.XdaError, match=f"has no option '{option}': \\w") as refusal:
                call.kind(**{option: 1})
            assert option not in shared or "setting of the algebra" not in str(refusal.value)


@pytest.mark.parametrize("options", problems.METHODS.values(), ids=problems.METHODS)
def test_one_observation_and_copies_between_nodes_on_earth(options):
    prior = problems.background(members=6)
    table = problems.observations(prior)
    problems.check(prior, problems.joined(table, table), **options)
    problems.check(prior, table[:1], **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tapered_covariance_keeps_the_bits_of_unreached_values(dtype):
    state = labelled(np.sin(SCENE.X)).astype(dtype)
    table = SCENE.table[:1].assign(value=0.5)
    after = flat(state.xda.analyze(table, "enkf", radius=2, localization="B"))
    far = oracle.taper_weights(VALUES["x"].to_numpy(), 2) == 0
    assert after[far].tobytes() == flat(state)[far].tobytes()
    assert (after[~far] != flat(state)[~far]).any()
