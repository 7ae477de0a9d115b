"""Tangents and adjoints, and the check that judges them."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from xda import XdaError, XdaWarning, models

MODELS = [
    models.Lorenz63(),
    models.Lorenz96(size=9),
    models.Advection(size=8, speed=0.3),
    models.Linear([[0.9, 0.4], [-0.2, 1.1]], offset=1, step=0.1),
    models.BarotropicVorticity(size=8, beta=0.3),
    models.BarotropicVorticity(size=9),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("members", [None, 2])
def test_every_model_passes(model, members):
    assert models.check_adjoint(model, model.initial(members=members, spread=1), 0, 0.2).passed


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("part", ["tangent", "adjoint"])
def test_a_batch_equals_its_parts(model, part):
    state, batch = model.initial(spread=1), model.initial(members=3).rename(member="batch")
    apply = getattr(model, part)
    together = apply(state, batch.transpose(..., "batch"), 0, 0.2)
    xr.testing.assert_allclose(together.isel(batch=2), apply(state, batch.isel(batch=2), 0, 0.2))


@settings(derandomize=True, deadline=None, max_examples=9)
@given(
    st.sampled_from([(), ("member",), ("x", "member")]), st.floats(0.01, 0.4), st.integers(0, 99)
)
def test_derivatives_reach_the_forcing(dims, end, seed):
    model = models.Lorenz96(size=6)
    state = model.initial(members=2, seed=seed)
    state["forcing"] = dims, np.full([state.sizes[dim] for dim in dims], 7.0)
    assert models.check_adjoint(model, state, 0, end, seed=seed).passed


class Square:
    """u ← u², beside a huge variable that could hide a mistake."""

    def __init__(self, forward, backward):
        self.forward, self.backward = forward, backward

    def __call__(self, state, t0, t1):
        return state.assign(u=state.u**2)

    def tangent(self, state, change, t0, t1):
        return change.assign(u=self.forward * state.u * change.u)

    def adjoint(self, state, change, t0, t1):
        return change.assign(u=self.backward * state.u * change.u)


MIXED = xr.Dataset({"u": ("x", [1e-6, 2e-6, np.nan]), "p": ("x", [1e5, 2e5, np.nan])})


def test_a_right_model_passes_with_missing_values():
    assert models.check_adjoint(Square(2, 2), MIXED, 0, 1).passed


@pytest.mark.parametrize(
    ("model", "test"), [(Square(2.001, 2.001), "Taylor"), (Square(2, 2.001), "dot-product")]
)
def test_a_small_mistake_in_a_small_variable_is_found(model, test):
    with pytest.warns(XdaWarning, match=test):
        assert not models.check_adjoint(model, MIXED, 0, 1).passed


def test_a_plain_function_has_nothing_to_check():
    with pytest.raises(XdaError, match="tangent"):
        models.check_adjoint(lambda state, t0, t1: state, MIXED, 0, 1)


def test_jax_derivatives_equal_the_written_ones():
    jnp = pytest.importorskip("jax.numpy")
    M = np.array([[0.9, 0.4], [-0.2, 1.1]])
    automatic = models.JaxModel(lambda fields, t: {"u": M @ fields["u"] + 1}, step=0.1)
    written = models.Linear(M, offset=1, step=0.1)
    state = written.initial(spread=2).assign(idle=7.0)
    members = models.perturb(state, 1.0, members=3).transpose("x", "member")
    same = {"rtol": 1e-12, "atol": 1e-12}
    xr.testing.assert_allclose(automatic(members, 0, 0.2), written(members, 0, 0.2), **same)
    for part in ("tangent", "adjoint"):
        results = [getattr(each, part)(state, members, 0, 0.2) for each in (automatic, written)]
        xr.testing.assert_allclose(*results, **same)
    assert jnp.ones(1).dtype == "float32"  # the user's setting is as it was


def test_a_jax_function_gets_the_time_and_must_keep_shapes():
    pytest.importorskip("jax")
    state = xr.Dataset({"u": 0.0})
    clock = models.JaxModel(lambda fields, t: {"u": fields["u"] + t}, step=1, time_unit="1 day")
    assert clock(state, 2, 5).u == 2 + 3 + 4
    square = models.JaxModel(lambda fields, t: {"u": fields["u"] ** 2}, step=1)
    assert square.adjoint(state + 3, state + 1, 0, 2).u == 4 * 3**3
    assert clock(state, np.datetime64("1970-01-03"), np.datetime64("1970-01-06")).u == 2 + 3 + 4
    with pytest.raises(XdaError, match="shape"):
        models.JaxModel(lambda fields, t: {"u": np.ones(2)}, step=1)(state, 0, 1)
