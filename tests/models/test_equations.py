"""The models against their equations, solved another way."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

from xda import XdaError, models


def solution(rate, start, end):
    return solve_ivp(lambda _, u: rate(u), (0, end), start, rtol=1e-12, atol=1e-12).y[:, -1]


def test_lorenz63_solves_its_equations():
    def rate(u):
        x, y, z = u
        return [10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z]

    model = models.Lorenz63(step=0.001)
    end = model(model.initial(), 0, 0.5)
    np.testing.assert_allclose(end.u, solution(rate, [1.509, -1.531, 25.46], 0.5), atol=1e-7)


def test_lorenz96_is_of_fourth_order():
    def rate(u):
        return [(u[(i + 1) % 7] - u[i - 2]) * u[i - 1] - u[i] + 5 for i in range(7)]

    start = models.Lorenz96(size=7).initial(spread=3)
    exact = solution(rate, start.u.values, 0.4)
    runs = [models.Lorenz96(size=7, forcing=5, step=step)(start, 0, 0.4) for step in (0.02, 0.01)]
    coarse, fine = (np.abs(run.u.values - exact).max() for run in runs)
    assert coarse / fine == pytest.approx(16, rel=0.15)


def test_each_member_has_its_own_forcing():
    model = models.Lorenz96()
    state = model.initial(members=2).assign(forcing=("member", [6.0, 9.0]))
    end = model(state, 0, 0.2)
    for member, forcing in enumerate([6, 9]):
        alone = models.Lorenz96(forcing=forcing)(state[["u"]].isel(member=member), 0, 0.2)
        np.testing.assert_array_equal(end.u[member], alone.u)
    np.testing.assert_array_equal(end.forcing, [6, 9])


def test_advection_moves_a_wave_by_part_of_a_cell():
    model = models.Advection(size=20, speed=0.7)
    end = model(model.initial(), 1, 4)
    np.testing.assert_allclose(end.u, np.sin(2 * np.pi * (end.x - 2.1) / 20), atol=1e-13)


def test_linear_repeats_its_matrix():
    model = models.Linear([[1, 2], [0, 1]], offset=[0, 1], step=0.1)
    np.testing.assert_allclose(model(model.initial([1, 1]), 0.1, 0.1 + 0.2).u, [7, 3])


def test_a_rossby_wave_goes_west_and_fades():
    model = models.BarotropicVorticity(size=16, beta=0.5, step=0.05)
    y, x = np.indices((16, 16))
    k, m = 2 * np.pi / 16 * np.array([2, 1])
    squared = k**2 + m**2
    expected = np.cos(k * x + m * y + 0.5 * k / squared * 2) * np.exp(-0.01 * squared**2 * 2)
    end = model(model.initial(np.cos(k * x + m * y)), 0, 2)
    np.testing.assert_allclose(end.vorticity, expected, atol=1e-7)


def test_two_waves_advect_each_other():
    model, k = models.BarotropicVorticity(size=16, hyperviscosity=0), 2 * np.pi / 16
    y, x = np.indices((16, 16))
    start = model.initial(np.cos(k * x) + np.cos(2 * k * y))
    rate = (model(start, 0, 1e-6) - start).vorticity / 1e-6
    np.testing.assert_allclose(rate, 1.5 * np.sin(k * x) * np.sin(2 * k * y), atol=1e-5)


def test_flow_without_viscosity_keeps_its_enstrophy():
    model = models.BarotropicVorticity(size=18, hyperviscosity=0, step=0.02)
    start = model.initial(spread=1, length_scale=1.5)
    end = model(start, 0, 2)
    assert abs(end - start).vorticity.max() > 1
    assert (end.vorticity**2).sum() == pytest.approx((start.vorticity**2).sum().item(), rel=1e-5)


def test_labels_order_and_type_are_kept_and_the_input_is_not_changed():
    model = models.Lorenz96(size=5)
    plain = model.initial(members=5)
    state = plain.transpose("x", "member").astype("float32").assign(note="kept")
    state.u.attrs["units"] = "m"
    before = state.copy(deep=True)
    end = model(state, 0, 0.1)
    xr.testing.assert_identical(state, before)
    xr.testing.assert_identical(end.drop_vars(["u", "time"]), state.drop_vars(["u", "time"]))
    assert (end.u.dims, end.u.dtype, end.u.units, end.time) == (state.u.dims, "float32", "m", 0.1)
    np.testing.assert_allclose(end.u.T, model(plain, 0, 0.1).u, atol=1e-5)


def test_dates_count_in_the_time_unit():
    model = models.Lorenz96(time_unit="5 days")
    start, later = model.initial(time="2020-01-01"), np.datetime64("2020-01-02", "ns")
    end = model(start, start.time, later)
    np.testing.assert_allclose(end.u, model(model.initial(), 0, 0.2).u)
    assert end.time == later
    with pytest.raises(XdaError, match="time_unit"):
        models.Lorenz96()(start, start.time, later)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: models.Lorenz96(size=3), "size"),
        (lambda: models.Lorenz63(rho=np.nan), "rho"),
        (lambda: models.Linear([[1, 2]]), "square"),
        (lambda: models.BarotropicVorticity(step=1), "hyperviscosity"),
        (lambda: models.Lorenz63().initial([1, 2]), "values"),
        (lambda: models.Lorenz96()(models.Lorenz63().initial(), 0, 1), "sizes"),
        (lambda: models.Lorenz63()(models.Lorenz63().initial(), 1, 0), "forward"),
        (lambda: models.Linear(1)(models.Linear(1).initial(), 0, 1.5), "whole steps"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(XdaError, match=message):
        mistake()
