"""A user's `Operator`, wherever observations are taken."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xda
from tests.scene import (
    HEIGHTS,
    VALUES,
    Scene,
    calls,
    close,
    gaussian,
    is_exact,
    kalman,
    labelled,
    mean,
    named,
    weights,
)

SCENE = Scene()
KERNEL = np.random.default_rng(3).dirichlet([2, 2], 6)
PLACES = SCENE.table.assign(variable="u", x=[0.3, 1.4, 2.0, 2.9, 3.7, 4.4])
H = sum(
    KERNEL[:, [level]] * replace(SCENE, table=PLACES.assign(height=height)).H
    for level, height in enumerate(HEIGHTS)
)
TABLE = xr.Dataset(
    {name: ("obs", PLACES[name].to_numpy()) for name in ("x", "time", "value", "error")}
    | {"variable": ("obs", ["column"] * 6), "kernel": (("obs", "layer"), KERNEL)}
)
RETRIEVED = replace(SCENE, table=TABLE)


class Retrieval(xda.Operator):
    variables, columns = ("u",), ("kernel",)

    def apply(self, state, obs):
        return (state["u"] * obs["kernel"].rename(layer="height")).sum("height")

    def locate(self, obs):
        return {"height": obs["kernel"].values @ HEIGHTS}


OPERATORS = {"column": Retrieval()}


def expected(B=SCENE.B, rows=slice(None)):
    return kalman(SCENE.x, B, H[rows], SCENE.R()[rows][:, rows], SCENE.y[rows])[0]


@calls(where=lambda call: is_exact(call) and call.use != "invert")
def test_every_method_takes_it(call):
    result = call.run(RETRIEVED, operators=OPERATORS)
    close(mean(result), expected())
    close(result["observations"]["background"], H @ SCENE.x)
    close(result["observations"]["analysis"], H @ expected())


@named("letkf", "ienks", "enks")
@pytest.mark.parametrize("chunks", [None, {"x": 2, "height": 1}], ids=["memory", "dask"])
def test_it_says_where_its_observations_lie(call, chunks):
    local, state = {"radius": None, "vertical_radius": 120.0}, call.state(SCENE)
    rho = weights(VALUES, PLACES.assign(height=KERNEL @ HEIGHTS), **local)
    options = {"operators": OPERATORS} | local | ({"tolerance": 1e9} if call.has("step") else {})
    result = call.run(RETRIEVED, state.chunk(chunks) if chunks else state, **options)
    for value, own in enumerate(rho):
        close(mean(result)[value], kalman(SCENE.x, SCENE.B, H, SCENE.R() / own, SCENE.y)[0][value])


@named("oi", "3dvar", "hybrid")
@pytest.mark.parametrize("chunks", [None, {"x": 2}], ids=["memory", "dask"])
def test_with_an_analytic_covariance(call, chunks):
    options = {"background_error": 1.0, "length_scale": 1.5, "operators": OPERATORS}
    options |= {"ensemble_weight": 0.0} if call.has("ensemble_weight") else {}
    state = call.state(SCENE)
    result = call.run(RETRIEVED, state.chunk(chunks) if chunks else state, **options)
    between = between_nodes(PLACES["x"].to_numpy())
    close(mean(result), between)


def between_nodes(x):
    """An analytic B is taken at the observations' own places. The kernels sum to one."""
    to_values = np.exp(-(((VALUES["x"].to_numpy()[:, None] - x) / 1.5) ** 2) / 2)
    to_values *= (VALUES["variable"] == "u").to_numpy()[:, None]
    among = np.exp(-(((x[:, None] - x) / 1.5) ** 2) / 2)
    return SCENE.x + to_values @ np.linalg.solve(among + SCENE.R(), SCENE.y - H @ SCENE.x)


@named("analyze-oi", "analyze-3dvar")
def test_an_analytic_covariance_on_blocks_says_why_it_cannot_tell_levels_apart(call):
    B = xda.Covariance(1.0, length_scale=1.5, vertical_length_scale=80.0)
    with pytest.raises(xda.XdaError, match="no one height to measure from"):
        call.run(RETRIEVED, background_error=B, operators=OPERATORS)


@named("kf")
def test_a_store_refuses_other_values_in_a_column_that_it_reads(call, tmp_path):
    for _ in range(2):
        call.run(RETRIEVED, operators=OPERATORS, store=tmp_path / "run")
    other = replace(SCENE, table=TABLE.assign(kernel=1 - TABLE["kernel"]))
    with pytest.raises(xda.XdaError, match="other times or observations"):
        call.run(other, operators=OPERATORS, store=tmp_path / "run")


@named("cycle-oi", "cycle-3dvar")
def test_with_a_covariance_that_tells_levels_apart(call):
    on_nodes = TABLE.assign(x=("obs", SCENE.table["x"].to_numpy()))
    rows = SCENE.table.assign(variable="u")
    G = sum(
        KERNEL[:, [level]] * replace(SCENE, table=rows.assign(height=height)).H
        for level, height in enumerate(HEIGHTS)
    )
    B = xda.Covariance(1.0, length_scale=1.5, vertical_length_scale=80.0)
    scene = replace(SCENE, table=on_nodes)
    result = call.run(scene, background_error=B, operators=OPERATORS)
    close(mean(result), kalman(SCENE.x, gaussian(1.5, 80.0), G, SCENE.R(), SCENE.y)[0])


@named("hybrid")
def test_with_the_static_members_of_a_hybrid(call):
    state, members = (
        labelled(SCENE.x, call.state(SCENE)["time"].item()),
        labelled(SCENE.X + 7, None),
    )
    close(mean(call.run(RETRIEVED, state, ensemble=members, operators=OPERATORS)), expected())


def test_in_cross_validation():
    folds = np.arange(6) % 3
    result = labelled(SCENE.X).xda.cross_validate(TABLE, "etkf", folds=folds, operators=OPERATORS)
    close(result["analysis"], [H[row] @ expected(rows=folds != folds[row]) for row in range(6)])


@named("cycle-etkf", "kf")
def test_each_cycle_reads_its_own_columns_at_the_same_places(call):
    later = TABLE.assign(time=TABLE["time"] + 1, kernel=1 - TABLE["kernel"])
    scene = replace(SCENE, table=xr.concat([TABLE, later], "obs"))
    both = np.vstack([H, replace(SCENE, table=PLACES.assign(height=0.0)).H])
    both[6:] += replace(SCENE, table=PLACES.assign(height=100.0)).H - H
    x, _ = kalman(SCENE.x, SCENE.B, both, np.kron(np.eye(2), SCENE.R()), np.tile(SCENE.y, 2))
    close(mean(call.run(scene, operators=OPERATORS, at=[1.0, 2.0])), x)


class Square(xda.Operator):
    variables, tangents = ("u",), 0

    def apply(self, state, obs):
        return state["u"].isel(height=0, drop=True) ** 2 / 10

    def tangent(self, state, perturbation, obs):
        self.tangents += 1
        return (state["u"] * perturbation["u"]).isel(height=0, drop=True) / 5


@named("oi", "3dvar")
@pytest.mark.parametrize("form", ["Operator", "function"])
def test_oi_linearizes_once_and_3dvar_finds_the_minimum(call, form):
    scene = replace(SCENE, table=SCENE.table.assign(variable="u", height=0.0))
    x, G, B = SCENE.x, scene.H, gaussian(1.5)
    for _ in range(1 if call.kind is xda.OI else 50):
        slope = (G @ x)[:, None] / 5 * G
        x, _ = kalman(SCENE.x, B, slope, scene.R(), scene.y - (G @ x) ** 2 / 10 + slope @ x)
    operator = Square() if form == "Operator" else lambda ds: ds["u"] ** 2 / 10
    options = {"background_error": 1.0, "length_scale": 1.5, "operators": {"square": operator}}
    close(mean(call.run(replace(scene, table=scene.table.assign(variable="square")), **options)), x)
    assert form == "function" or operator.tangents


def test_a_column_that_is_lacking_is_named():
    with pytest.raises(xda.XdaError, match="reads 'kernel', which the observations lack"):
        labelled(SCENE.X).xda.analyze(TABLE.drop_vars("kernel"), "etkf", operators=OPERATORS)
