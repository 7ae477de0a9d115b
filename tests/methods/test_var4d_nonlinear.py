"""Nonlinear models and operators, and what goes wrong."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import least_squares

from benchmarks.accuracy.setups import score
from benchmarks.accuracy.variational import ROWS
from xda import XdaError, XdaWarning, cycle, models, smooth

MODEL = models.Lorenz63(step=0.05)
OBS = pd.DataFrame({"time": [0.1, 0.1, 0.3], "x": [0, 2, 1], "u": [1.0, 18.0, 2.0], "u_error": 0.3})


def run(model=MODEL, door=smooth, **options):
    options = {"method": "4dvar", "background_error": 2.0, **options}
    return door(model, MODEL.initial(), OBS, **options)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("method", ["4dvar", "representer"])
def test_the_minimum_with_a_nonlinear_model_and_operator(method):
    def residuals(start):
        early = MODEL(MODEL.initial(start), 0, 0.1)
        seen = np.array([*early.u.values[[0, 2]], MODEL(early, 0.1, 0.3).u.values[1]])
        return [*(start - MODEL.initial().u.values) / 2, *(OBS.u - seen - 0.1 * seen**2) / 0.3]

    best = least_squares(residuals, MODEL.initial().u.values, xtol=1e-12, ftol=1e-14)
    obs = OBS.rename(columns={"u": "bent", "u_error": "bent_error"})
    options = {"operators": {"bent": lambda ds: ds.u + 0.1 * ds.u**2}, "tolerance": 1e-5}
    result = smooth(MODEL, MODEL.initial(), obs, method=method, background_error=2.0, **options)
    np.testing.assert_allclose(result["analysis"].u[0], best.x, atol=1e-5)
    cost = result["diagnostics"].cost[-1].values
    assert cost[-1] == pytest.approx(best.cost) and (np.diff(cost) < 1e-9).all()


def test_the_forcing_is_found():
    model = models.Lorenz96(size=8)
    start = model.initial(spread=3)
    twin = models.Twin(model, start, [0.1, 0.2, 0.3], obs_error=0.01)
    errors = {"background_error": {"u": 1.0, "forcing": 3.0}}
    result = smooth(model, start.assign(forcing=5.0), twin.observations, method="4dvar", **errors)
    np.testing.assert_allclose(result["analysis"].forcing, 8, atol=0.1)


class Root:
    """u ← √u, which a full step from 1 towards 0.1 takes out of range."""

    def __call__(self, state, t0, t1):
        with np.errstate(invalid="ignore"):
            return np.sqrt(state)

    def adjoint(self, state, sensitivity, t0, t1):
        return sensitivity / 2 / np.sqrt(state)


@pytest.mark.usefixtures("solver")
def test_a_step_that_breaks_the_model_is_shortened():
    initial = xr.Dataset({"u": ("x", [1.0])}, {"time": 0.0})
    obs = pd.DataFrame({"time": [1.0], "x": 0, "u": 0.1, "u_error": 1e-4})
    result = smooth(Root(), initial, obs, method="4dvar", background_error=1.0)
    np.testing.assert_allclose(result["analysis"].u[:, 0], [0.01, 0.1], atol=1e-6)


def test_a_stored_sliding_window_resumes(tmp_path):
    class Fragile(models.Lorenz63):
        def __call__(self, state, t0, t1):
            assert t1 < 0.2 or mended
            return super().__call__(state, t0, t1)

    model, mended = Fragile(step=0.05), False
    with pytest.raises(XdaError, match="failed"):
        run(model, cycle, lag=2, store=tmp_path / "run")
    mended = True
    resumed = run(model, cycle, lag=2, store=tmp_path / "run")
    np.testing.assert_array_equal(resumed["analysis"].u, run(door=cycle, lag=2)["analysis"].u)


def test_too_few_iterations_warn():
    with pytest.warns(XdaWarning, match="not converged.* after 1 iterations"):
        result = run(max_iterations=1, tolerance=1e-6)
    assert result["diagnostics"].converged[-1] == 0
    assert run()["diagnostics"].converged[-1] == 1


def test_a_wrong_adjoint_is_noticed():
    class Wrong(models.Lorenz63):
        def adjoint(self, *arguments):
            return 1.05 * super().adjoint(*arguments)

    with pytest.warns(XdaWarning) as caught:
        run(Wrong(step=0.05), max_iterations=2)
    assert "finite differences" in str(caught[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": lambda state, t0, t1: state}, "JaxModel.*'enks'.*'ienks'"),
        ({"background_error": None}, "needs background_error"),
        ({"model_error": 1.0}, "weak_4dvar"),
        ({"method": "weak_4dvar"}, "needs model_error"),
        ({"method": "en4dvar"}, "members="),
        ({"window": 1}, "one window"),
        ({"door": cycle, "window": 1, "lag": 2}, "not both"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(XdaError, match=message):
        run(**options)


def test_a_short_lorenz96_run_is_near_the_published_score():
    assert score(ROWS[0], seed=0, cycles=60) == pytest.approx(ROWS[0].published, rel=0.2)


@pytest.mark.parametrize("model", [models.BarotropicVorticity(size=8), models.Lorenz96(size=6)])
def test_built_in_models_give_the_same_on_bare_vectors_as_on_datasets(model):
    twin = models.Twin(model, model.initial(spread=1), [0.1, 0.2], network=4)
    labelled = models.Stochastic(model, 0.0)
    options = {"method": "en4dvar", "members": 2, "background_error": 0.5}
    results = [
        smooth(each, model.initial(), twin.observations, **options)["analysis"].to_dataset()
        for each in (model, labelled)
    ]
    xr.testing.assert_allclose(*results, atol=1e-12)
