"""Ensemble optimal interpolation, and the static ensemble that it takes."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests import oracle, problems
from tests.methods.dense_ensemble import FEW_AND_MANY_ROWS, SMALL, centred, dense, gains


@FEW_AND_MANY_ROWS
@pytest.mark.parametrize("radius", [None, 350])
def test_enoi_lends_a_static_covariance_to_one_background(levels, radius):
    case = dense(**levels)
    single = problems.background(SMALL, None, seed=9, **levels)
    innovation = case.y - oracle.observe(single, case.table)[:, 0]
    static = case.prior + 100
    case.X, case.Y = 0.7 * case.X, 0.7 * case.Y
    gain = gains(case, radius, "R")
    options = {"method": "enoi", "ensemble": static, "radius": radius, "inflation": 0.7}
    result = single.xda.assimilate(case.table, **options)
    increment = (result["analysis"]["temperature"] - single["temperature"]).values.ravel()
    np.testing.assert_allclose(increment, gain @ innovation, atol=1e-6)
    variance = (
        case.X.var(axis=1, ddof=1) - (gain * (centred(case.X) @ centred(case.Y).T)).sum(1) / 7
    )
    error = result["diagnostics"]["temperature_error"].values.ravel()
    np.testing.assert_allclose(error, np.sqrt(variance), atol=1e-6)
    xr.testing.assert_identical(
        single.xda.analyze(case.table, **options), result["analysis"].to_dataset()
    )
    options["ensemble"] = static.chunk(member=3)
    lazy = single.chunk(lat=2).xda.analyze(case.table, **options)
    xr.testing.assert_identical(lazy.compute(), result["analysis"].to_dataset())


def test_a_static_ensemble_serves_every_time():
    case = dense()
    single = problems.background(SMALL, None, seed=9)
    options = {"method": "enoi", "ensemble": case.prior, "radius": 350}
    both = single.expand_dims(time=[0.0, 1.0]).xda.analyze(case.table.assign(time=1.0), **options)
    xr.testing.assert_equal(both.isel(time=0, drop=True), single)
    xr.testing.assert_allclose(
        both.isel(time=1, drop=True), single.xda.analyze(case.table, **options)
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda static: static.isel(member=0), "two members"),
        (lambda static: static.isel(lat=slice(1, None)), "not on the background's grid"),
        (
            lambda static: static.assign_coords(lon=static["lon"] + 1),
            "not on the background's grid",
        ),
        (lambda static: static.rename(temperature="other"), "no members of 'temperature'"),
    ],
)
def test_a_static_ensemble_must_fit(change, words):
    case = dense()
    with pytest.raises(xda.XdaError, match=words):
        case.prior.mean("member").xda.analyze(case.table, "enoi", ensemble=change(case.prior))
