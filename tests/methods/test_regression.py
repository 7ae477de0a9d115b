"""Every method on the real ensemble in data/, against the oracle's stored analyses."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda  # noqa: F401
from tests import problems
from tests.problems import COLLAPSING

DATA = Path(__file__).parents[2] / "data"
STATIONS = DATA / "simulated_stations.csv"
EXPECTED = xr.load_dataset(DATA / "expected.nc")


@pytest.fixture(scope="module")
def ensemble():
    return xr.load_dataset(DATA / "ensemble.nc")


@pytest.mark.parametrize("dtype", problems.PRECISION)
@pytest.mark.parametrize("case", list(EXPECTED))
@COLLAPSING
def test_stored_analyses(ensemble, case, dtype):
    analysis = ensemble.astype(dtype).xda.analyze(STATIONS, **json.loads(EXPECTED[case].options))
    stored_points = analysis.surface_temperature.sel(dict(EXPECTED.indexes))
    tolerance = problems.PRECISION[dtype] * problems.spread(ensemble.surface_temperature)
    np.testing.assert_allclose(stored_points, EXPECTED[case], rtol=0, atol=tolerance)


@pytest.mark.parametrize("options", [{"radius": "1500 km"}, {}], ids=["given", "estimated"])
def test_letkf_moves_towards_the_withheld_member(ensemble, options):
    truth = xr.load_dataset(DATA / "truth.nc")

    def misfit(members):
        return np.sqrt(((members.mean("member") - truth).surface_temperature ** 2).mean())

    assert misfit(ensemble.xda.analyze(STATIONS, method="letkf", **options)) < misfit(ensemble)
