"""A gridded product, read as observations, agrees with itself as a background."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.io.test_opening import MIXED, write_grib
from tests.state import test_model_output as models
from tests.state.test_formulas import CASES, parametric
from tests.state.test_periods import monthly
from xda.io.opening import open_file

PRODUCTS = {
    "nemo": (lambda: models.nemo(toce=20.0, soce=35.0), {"toce": 9, "soce": 9}),
    "fvcom": (models.fvcom, {"temp": 22, "u": 24}),
    "roms": (models.roms, {"u": 18, "v": 16}),
    "wrf": (models.wrf, {"U": 45, "W": 48}),
    "cmaq": (lambda: models.cmaq(2, 33, 45, -97, (-97, 40)), {"O3": 12}),
    "raster": (lambda: models.raster(2263, 1e3).to_dataset(), {"snow": 5}),
    "mappings": (models.two_mappings, {"t": 9, "q": 9}),
    "hybrid": (lambda: parametric(*CASES[3][:2]), {"t": 16}),
    "means": (monthly, {"t": 12}),
}


@pytest.mark.parametrize("kind", PRODUCTS)
def test_a_product_has_no_innovations_against_itself(kind):
    make, counts = PRODUCTS[kind]
    obs = xda.read_observations(make(), variables=list(counts))
    assert obs["variable"].to_series().value_counts().to_dict() == counts
    assert {"lat", "lon"} <= obs.keys()
    np.testing.assert_allclose(make().xda.observe(obs), obs["value"], atol=1e-5)


def test_the_fields_of_a_grib_product_keep_their_own_levels(tmp_path):
    path = write_grib(tmp_path / "mixed.grib2", MIXED)
    table = xda.read_observations(path).to_dataframe().fillna(0)
    found = {*table[["variable", "value", "pressure", "height"]].itertuples(False, None)}
    assert found == {
        ("t", 270, 800, 0),
        ("t", 230, 200, 0),
        ("q", 0.75, 900, 0),
        ("q", 0.25, 100, 0),
        ("t2m", 280, 0, 2),
        ("u10", 5, 0, 10),
        ("t_surface", 283, 0, 0),
        ("prmsl", 101000, 0, 0),
    }
    screen = open_file(path)[["t2m"]].reset_coords(drop=True)
    np.testing.assert_array_equal(screen.xda.observe(path), [280] * 9)
    renamed = xda.read_observations(path, rename={"t_surface": "skin"}, variables="skin")
    np.testing.assert_array_equal(renamed["value"], [283] * 9)
    with pytest.raises(xda.XdaError, match="could each be 'tas'"):
        screen.rename(t2m="tas").xda.observe(path)


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_a_mean_observes_its_own_period_however_either_is_stamped(stamp, tmp_path):
    monthly(stamp).to_netcdf(tmp_path / "means.nc")
    for source in (monthly(stamp), tmp_path / "means.nc"):
        obs = xda.read_observations(source)
        assert obs["time"][4] == pd.Timestamp("2001-02-15")
        for state in (*map(monthly, ("start", "middle", "end")), monthly(stamp).drop_vars("edges")):
            np.testing.assert_allclose(state.xda.observe(obs), obs["value"])


@pytest.mark.parametrize("dims", [("x", "y"), ("n", "n")])
def test_a_false_origin_is_in_the_units_of_the_coordinates(dims):
    mapping = models.two_mappings()["crs_t"].attrs | {"false_easting": 43.0, "false_northing": 32.0}
    product = xr.Dataset({"t": (list(dict.fromkeys(dims)), np.ones([2] * len({*dims})))})
    for axis, dim, origin in zip("xy", dims, (43.0, 32.0), strict=True):
        attrs = {"units": "km", "standard_name": f"projection_{axis}_coordinate"}
        product = product.assign_coords({axis: (dim, [origin, origin + 10], attrs)})
    product["crs"] = (), 0, mapping
    obs = xda.read_observations(product)
    np.testing.assert_allclose([obs["lat"][0], obs["lon"][0]], [52, 10])
    np.testing.assert_allclose(product.xda.observe(obs), 1)
