"""The global ETKF of PDAF's tutorial, whose answer comes from independent Fortran."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda  # noqa: F401
from tests import oracle

CASE = Path(__file__).parents[2].parent / "shared" / "real" / "cases" / "pdaf"

pytestmark = pytest.mark.skipif(not CASE.is_dir(), reason="PDAF's tutorial files are absent")


@pytest.fixture(scope="module")
def prior():
    members = np.stack([np.loadtxt(CASE / f"ens_{number}.txt") for number in range(1, 10)])
    coordinates = {"y": np.arange(18.0), "x": np.arange(36.0)}
    return xr.Dataset({"state": (("member", "y", "x"), members)}, coordinates)


@pytest.fixture(scope="module")
def table():
    values = np.loadtxt(CASE / "obs.txt")
    y, x = np.nonzero(values != -999)
    return pd.DataFrame({"y": y, "x": x, "variable": "state", "value": values[y, x], "error": 0.5})


def assert_reproduced(analysis):
    assert_allclose(analysis.state.mean("member"), np.loadtxt(CASE / "state_ana.txt"), 0, 1e-10)
    assert_allclose(analysis.state[0], np.loadtxt(CASE / "ens_01_ana.txt"), 0, 1e-10)


def test_the_oracle_reproduces_pdaf(prior, table):
    assert_reproduced(oracle.analyze(prior, table, "etkf"))


def test_etkf_reproduces_pdaf(prior, table):
    assert_reproduced(prior.xda.analyze(table, method="etkf"))
