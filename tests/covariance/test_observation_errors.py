"""Correlated observation errors against R written out."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from tests import problems
from tests.covariance import dense
from xda.cli import main

OPTIONS = {"length_scale": 120, "background_error": 1.0}
TRACKS = {"length_scale": "200 km", "by": "track", "share": 0.7}


@pytest.fixture
def prior():
    return problems.background(members=None)


def tracks(prior):
    table, index = dense.on_nodes(prior, 80)
    table["track"] = np.array([7, 8, 9, np.nan])[np.arange(80) % 4]
    track = np.where(table.track.isna(), -1 - np.arange(80), np.arange(80) % 4)
    matrix = 0.7 * np.exp(-dense.apart(table) / 200) * (dense.gaps(track) == 0) + 0.3 * np.eye(80)
    return table, index, matrix


def expected(prior, table, index, matrix):
    B = np.exp(-((dense.apart(dense.nodes(prior)) / 120) ** 2) / 2)
    return dense.blue(prior.temperature.values.ravel(), B, index, table, matrix)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("method", ["oi", "3dvar", "hybrid"])
def test_models_and_matrices(prior, either_solver, method, as_matrix):
    table, index, matrix = tracks(prior)
    hybrid = {"ensemble": problems.background(), "ensemble_weight": 0, "radius": None}
    options = {"oi": {"max_obs": None}, "3dvar": {}, "hybrid": hybrid}[method] | OPTIONS
    actual = prior.xda.analyze(
        table, method, obs_correlation=matrix if as_matrix else TRACKS, **options
    )
    dense.close(actual.temperature, expected(prior, table, index, matrix))


def test_a_dropped_row_leaves_the_matrix_too(prior):
    table, index, matrix = tracks(prior)
    table.loc[0, "lat"] = 0
    with pytest.warns(xda.XdaWarning, match="Dropped 1"):
        actual = prior.xda.analyze(table, "3dvar", obs_correlation=matrix, **OPTIONS)
    dense.close(actual.temperature, expected(prior, table[1:], index[1:], matrix[1:, 1:]))


def test_a_common_bias(prior):
    table, index = dense.on_nodes(prior, 30)
    actual = prior.xda.analyze(table, "3dvar", obs_correlation={"share": 0.4}, **OPTIONS)
    dense.close(actual.temperature, expected(prior, table, index, 0.4 + 0.6 * np.eye(30)))


def test_from_the_command_line(prior, tmp_path):
    table, index, matrix = tracks(prior)
    background, rows, out = (str(tmp_path / name) for name in ("b.nc", "o.csv", "a.nc"))
    prior.to_netcdf(background)
    table["track"] = table.track.map({7: "a", 8: "b", 9: "c"})
    table.to_csv(rows, index=False)
    flags = [
        "--method",
        "3dvar",
        "--length-scale",
        "120",
        "--background-error",
        "1",
        "--obs-correlation",
    ]
    model = "length_scale=200km,by=track,share=0.7"
    result = CliRunner().invoke(
        main, ["analyze", background, "--obs", rows, "-o", out, *flags, model]
    )
    assert result.exit_code == 0, result.output
    dense.close(xr.load_dataset(out).temperature, expected(prior, table, index, matrix))


@pytest.mark.parametrize(
    ("method", "option", "cause"),
    [
        ("3dvar", TRACKS | {"by": "orbit"}, "no column"),
        ("3dvar", {"scale": 3}, "no key"),
        ("3dvar", {"by": "track"}, "share below 1"),
        ("3dvar", np.eye(3), "80 observed values"),
        ("3dvar", 2 * np.eye(80), "ones on its diagonal"),
        ("3dvar", 1.5 * np.eye(80) - 0.5, "not positive definite"),
    ],
)
def test_mistakes(prior, method, option, cause):
    with pytest.raises(xda.XdaError, match=cause):
        prior.xda.analyze(tracks(prior)[0], method, obs_correlation=option, **OPTIONS)
