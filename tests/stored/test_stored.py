"""What each format version wrote keeps opening. Add a folder for a new version; change none."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda

VERSIONS = sorted(Path(__file__).parent.glob("version_*"))
ENSEMBLE = xr.Dataset(
    {"u": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0.0, 1], "time": 0.0}
)
TABLE = pd.DataFrame({"time": [1.0, 2], "x": 0.0, "u": 3.0, "u_error": 1.0})


def cycle(folder, table, calls):
    def model(state, t0, t1):
        calls.append(t1)
        return state

    return xda.cycle(model, ENSEMBLE, table, "letkf", radius=5, taper="boxcar", store=folder)


def write(folder):
    """For a new format version."""
    cycle(folder / "store", TABLE[:1], [])
    ENSEMBLE.xda.assimilate(TABLE[:1], "etkf").to_netcdf(folder / "result.nc")


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_a_store_resumes(version, tmp_path):
    calls = []
    result = cycle(shutil.copytree(version / "store", tmp_path / "store"), TABLE, calls)
    assert calls == [2]
    assert_allclose(result["analysis"]["u"].mean(["member", "x"]), [3 / 2, 2], rtol=1e-6)


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_a_saved_result_is_scored(version):
    with xr.open_datatree(version / "result.nc") as result:
        scores = xda.diagnostics.scores(result)
    assert_allclose(np.ravel([scores["background_rms"], scores["analysis_rms"]]), [3, 3 / 2])


def test_the_current_versions_have_a_folder(tmp_path):
    write(tmp_path)
    fresh, kept = (xr.load_dataset(each / "result.nc").attrs for each in (tmp_path, VERSIONS[-1]))
    assert fresh["xda_format_version"] == kept["xda_format_version"]
    stated = [
        (each / "store" / "run.json").read_text().splitlines()[1]
        for each in (tmp_path, VERSIONS[-1])
    ]
    assert stated[0] == stated[1]
