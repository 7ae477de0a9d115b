"""The analysis error of a stated covariance, against the textbook's with B written out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from tests.covariance import dense

AXIS = np.linspace(0, 100, 11)


def network(count, correlation, scale):
    """A field of zeros, simulated observations, and the exact analysis error."""
    random = np.random.default_rng(0)
    sites, error = random.uniform(0, 100, (count, 2)), random.uniform(0.4, 0.6, count)
    sites[::2] = 30 + sites[::2] / 4  # half in a cluster
    nodes = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
    among, across = (
        oracle.correlate(oracle.euclidean(sites, each) / scale, correlation)
        for each in (sites, nodes)
    )
    explained = np.sum(across * np.linalg.solve(among + np.diag(error**2), across), axis=0)
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "t": 0.1, "t_error": error})
    field = xr.Dataset({"t": (("y", "x"), np.zeros((11, 11)))}, {"y": AXIS, "x": AXIS})
    return field, table, np.sqrt(1 - explained).reshape(11, 11)


@pytest.mark.parametrize(("correlation", "scale"), [("gaussian", 8), ("exponential", 30)])
def test_the_estimate_is_as_near_as_the_manual_says(monkeypatch, correlation, scale):
    monkeypatch.setattr("xda.solvers.linear.MOST_DIRECT", 0)
    field, table, exact = network(1500, correlation, scale)
    options = {"length_scale": scale, "correlation": correlation, "background_error": 1}
    found = field.xda.assimilate(table, "3dvar", **options)
    np.testing.assert_allclose(found["diagnostics"]["t_error"], exact, rtol=0.1)
    assert 0 < found["diagnostics/iterations"]["error_accuracy"].item() < 0.1
    lazy = field.chunk(x=4).xda.assimilate(table, "3dvar", **options)
    xr.testing.assert_allclose(
        lazy["diagnostics"]["t_error"], found["diagnostics"]["t_error"], 1e-9
    )


def test_a_poor_estimate_says_so(monkeypatch):
    monkeypatch.setattr("xda.solvers.linear.MOST_DIRECT", 0)
    monkeypatch.setattr("xda.covariance.posterior._NEAREST", 6)
    field, table, exact = network(400, "gaussian", 30)
    with pytest.warns(xda.XdaWarning, match="analysis error is estimated .* off by up to"):
        found = field.xda.assimilate(table, "3dvar", length_scale=30, background_error=1)
    worst = float(abs(found["diagnostics"]["t_error"] / exact - 1).max())
    assert worst / 2 < found["diagnostics/iterations"]["error_accuracy"].item() < 2 * worst


@pytest.mark.parametrize("inflation", [1, 1.5])
def test_a_hybrid_with_static_members(either_solver, inflation):
    members = problems.background(variables=("temperature", "wind"), height=[0.0, 400.0])
    prior, nodes = members.mean("member"), dense.nodes(members)
    table, index = dense.on_nodes(prior, 30)
    apart, gaps = dense.apart(nodes), dense.gaps(nodes.height)
    X = np.hstack([each.values.reshape(10, -1) for each in members.values()])
    taper = oracle.taper_weights(apart, 300) * oracle.taper_weights(gaps, 900)
    analytic = 1.3**2 * np.exp(-((apart / 60) ** 2 + (gaps / 500) ** 2) / 2)
    parts = 0.3 * np.tile(taper, (2, 2)) * np.cov(X.T), 0.7 * np.kron(np.eye(2), analytic)
    B = inflation**2 * parts[0] + parts[1]
    after = B - dense.gain(B, index, np.diag(table.error**2)) @ B[index]
    found = prior.xda.assimilate(
        table,
        "hybrid",
        ensemble=members,
        ensemble_weight=0.3,
        inflation=inflation,
        radius=300,
        vertical_radius=900,
        length_scale=60,
        vertical_length_scale=500,
        background_error=1.3,
    ).diagnostics
    dense.close(np.append(found.temperature_error, found.wind_error), np.sqrt(np.diag(after)))
    dense.close(found.temperature_background_error, np.sqrt(np.diag(sum(parts)))[: len(nodes)])
