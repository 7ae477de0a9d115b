"""A variable of integers is analysed, or a message says why it is not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

OBS = pd.DataFrame({"x": [0.0], "cover": 65.0, "error": 10.0, "time": 1.0})


@pytest.fixture
def members():
    cover = np.array([[40], [50], [60]], np.int16).repeat(2, axis=1)
    dims = "member", "x"
    return xr.Dataset({"cover": (dims, cover), "t": (dims, cover / 10)}, {"x": [0.0, 1]})


@pytest.mark.parametrize(
    ("method", "options"), [("etkf", {}), ("oi", {"length_scale": 1, "background_error": 10})]
)
def test_observed_integers_become_floats(members, method, options):
    for background in (members, members.chunk(x=1)):
        analysis = background.xda.analyze(OBS, method, **options)
        assert analysis.cover.sel(x=0).mean().values == pytest.approx(57.5)
    fit = members.xda.cross_validate(
        pd.concat([OBS, OBS.assign(x=1e-6)]), method, folds="loo", **options
    )
    np.testing.assert_allclose(fit["analysis"], 57.5)


def test_other_integers_are_named_unless_they_are_the_same_in_all_members(members):
    obs = OBS.rename(columns={"cover": "t"}).assign(t=6.0)
    with pytest.warns(xda.XdaWarning, match="'cover' holds integers"):
        assert members.xda.analyze(obs, "etkf").cover.identical(members.cover)
    assert members.xda.analyze(obs, "etkf", variables=["cover"]).cover.dtype == float
    assert members.assign(cover=0 * members.cover).xda.analyze(obs, "etkf").cover.dtype == np.int16


def test_codes_are_no_quantities(members):
    members.cover.attrs["flag_values"] = [40, 50, 60]
    with pytest.warns(xda.XdaWarning, match="'cover' holds integers"):
        assert members.xda.analyze(OBS, "etkf").cover.identical(members.cover)


@pytest.mark.parametrize(("run", "method"), [(xda.cycle, "etkf"), (xda.smooth, "enks")])
def test_a_model_keeps_its_integers_and_that_is_said(members, run, method):
    with pytest.warns(xda.XdaWarning, match="'cover' holds integers"):
        run(lambda state, *_: state, members.assign_coords(time=0.0), OBS, method, inflation=1.0)
