"""Models that misbehave, and mistakes in a call."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.cycling.linear import Linear
from xda import XdaError, cycle


def test_a_failing_model_names_the_time_and_member_and_keeps_finished_cycles():
    problem = Linear()

    def unstable(state, t0, t1):
        if t1 == 4:
            state["u"][2, 1] = np.nan
        return problem.model(state, t0, t1)

    def crashing(state, t0, t1):
        return problem.model(state, t0, t1) if t1 < 4 else 1 / 0

    def choosy(state, t0, t1):
        return problem.model(state, t0, t1) if t1 < 4 or not is_fourth(state["u"]) else 1 / 0

    def is_fourth(u):
        return np.isin(u, whole["analysis"]["u"][2, 3]).any()

    whole = cycle(problem.model, problem.initial(5), problem.obs, "etkf", at=problem.at)
    faults = [
        (unstable, "member 2"),
        (crashing, "ZeroDivisionError: division by zero\n"),
        (choosy, "ZeroDivisionError.*member 3"),
    ]
    for model, message in faults:
        with pytest.raises(XdaError, match=message) as caught:
            cycle(model, problem.initial(5), problem.obs, "etkf", at=problem.at)
        assert "from time 3.0 to 4.0" in str(caught.value)
        assert_array_equal(caught.value.result["analysis"]["u"], whole["analysis"]["u"][:3])


def test_a_model_may_work_in_place_transpose_and_promote():
    def model(state, t0, t1):
        state["u"].values += 1
        return state.transpose().astype(np.float64)

    initial = Linear().initial(5).astype(np.float32)
    before = initial.copy(deep=True)
    found = cycle(model, initial, Linear().obs[:0], at=[1, 2])["analysis"]["u"]
    assert initial.identical(before) and found.dtype == np.float32
    assert_array_equal(found, [before["u"] + 1, before["u"] + 1 + 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": lambda state, *_: state["u"]}, "must return a Dataset"),
        ({"model": lambda state, *_: state.mean("member")}, "sizes"),
        ({"model": lambda state, *_: state.rename(u="v")}, "variables that it is given"),
        ({"model": lambda state, *_: state.isel(x=[3, 2, 1, 0])}, "labels along 'x'"),
        ({"model": "lorenz"}, "must be a function"),
        ({"initial": Linear().initial(5).drop_vars("time")}, "scalar time"),
        ({"initial": Linear().initial()}, "needs an ensemble"),
        ({"initial": Linear().initial(5).assign_coords(time=np.datetime64("2020-01-01"))}, "dates"),
        ({"initial": Linear().initial(5).assign_coords(time=9.0)}, "No observation lies"),
        ({"obs": Linear().obs.drop(columns="time")}, "no time"),
        (
            {"obs": Linear().obs.assign(u_error=[1.0] * 7 + [np.nan] * (len(Linear().obs) - 7))},
            "no error",
        ),
        (
            {
                "obs": Linear().obs.assign(u_error=lambda obs: obs["time"].where(obs["time"] < 5)),
                "method": "oi",
            },
            "no error",
        ),
        ({"at": [2, 1]}, "must increase"),
        ({"at": [1], "until": 2}, "not both"),
        ({"method": "rts"}, "xda.smooth"),
        ({"method": "ekff"}, "Did you mean"),
        ({"method": "kf", "background_error": 1}, "has members"),
        ({"operators": {"u": np.zeros((5, 9))}}, "function of the Dataset"),
    ],
)
def test_mistakes_are_named(change, message):
    problem = Linear()
    inputs = {"initial": problem.initial(5), "obs": problem.obs, "method": "etkf"}
    with pytest.raises(XdaError, match=message):
        cycle(**{"model": lambda *_: pytest.fail("ran")} | inputs | change)
