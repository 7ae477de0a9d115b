"""Packing and valid ranges, read and written. netCDF4's own decoding is the peer."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from xda.cli import main

GRID = {"lat": [40.0, 41], "lon": [10.0, 11, 12]}
EVEN = {"length_scale": "100 km", "background_error": 1.0, "obs_error": 1.0}
HUNDREDTHS = {"scale_factor": 0.01, "add_offset": 273.15}
BYTES = {"_Unsigned": "true", "_FillValue": np.int8(-1), "scale_factor": 0.1, "add_offset": 260.0}
# Three stored numbers, of which the last is invalid, their attributes, and the first two values.
PACKINGS = [
    (np.int16([700, 4000, 4001]), HUNDREDTHS | {"valid_range": np.int16([-200, 4000])}, 313.15),
    (np.int16([700, -200, -201]), HUNDREDTHS | {"valid_min": np.int16(-200)}, 271.15),
    (np.int16([700, 800, 9000]), HUNDREDTHS | {"valid_range": np.float32([185, 331])}, 281.15),
    (
        np.int16([-700, 100, 101]),
        HUNDREDTHS | {"scale_factor": -0.01, "valid_max": np.int16(100)},
        272.15,
    ),
    (np.uint8([200, 250, 251]).view("i1"), BYTES | {"valid_range": np.int8([0, -6])}, 285.0),
    (np.float32([280, 300, -500]), {"valid_range": np.float32([200, 300])}, 300.0),
]


def saved(path, counts, attrs):
    xr.Dataset({"t": (("lat", "lon"), np.tile(counts, (2, 1)), attrs)}, GRID).to_netcdf(path)
    return path


def at(lon, value=0.0):
    return pd.DataFrame({"lat": 40.0, "lon": lon, "t": value})


@pytest.mark.parametrize("opening", [{}, {"mask_and_scale": False}, {"chunks": {"lon": 1}}])
@pytest.mark.parametrize(("counts", "attrs", "second"), PACKINGS)
def test_backgrounds_and_products_have_the_same_valid_values(
    tmp_path, counts, attrs, second, opening
):
    with xr.open_dataset(saved(tmp_path / "t.nc", counts, attrs), **opening) as dataset:
        np.testing.assert_allclose(
            dataset.xda.observe(at([11, 11.5, 12])), [second, second, np.nan]
        )
        for source in (dataset, tmp_path / "t.nc"):
            read = xda.read_observations(source)
            assert read["rejected"].values.tolist() == [False, False, True] * 2
            assert read["value"][1] == pytest.approx(second)


def test_a_range_that_arithmetic_has_outdated_masks_nothing(tmp_path):
    for counts, attrs, second in (PACKINGS[0], PACKINGS[-1]):
        dataset = xr.load_dataset(saved(tmp_path / "t.nc", counts, attrs))
        dataset["t"] = (dataset["t"] * 100).assign_attrs(dataset["t"].attrs)
        np.testing.assert_allclose(dataset.xda.observe(at([11.0])), 100 * second, 1e-6)


@pytest.mark.parametrize("chunks", [None, {}])
def test_an_analysis_beyond_the_valid_range_is_not_masked_when_saved(tmp_path, chunks):
    with xr.open_dataset(saved(tmp_path / "t.nc", *PACKINGS[-1][:2]), chunks=chunks) as dataset:
        dataset.xda.analyze(at([11.0], 302), "oi", **EVEN).to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        np.testing.assert_allclose(file["t"][0, 1:].filled(np.nan), [301, np.nan])


@pytest.mark.parametrize("step", [-2, 40])
@pytest.mark.parametrize(("counts", "attrs", "second"), PACKINGS[:2] + PACKINGS[4:])
def test_member_files_hold_the_analysis_in_their_own_packing(tmp_path, counts, attrs, second, step):
    files = [str(saved(tmp_path / name, counts, attrs)) for name in ("a.nc", "b.nc")]
    at([11.0], second + step).to_csv(tmp_path / "obs.csv", index=False)
    flags = f"--obs {tmp_path}/obs.csv -o {tmp_path}/out/ --method oi --length-scale 100km"
    flags += " --background-error 1 --obs-error 1"
    result = CliRunner().invoke(main, ["analyze", *files, *flags.split()])
    assert result.exit_code == 0, result.output
    with netCDF4.Dataset(tmp_path / "out" / "a.nc") as file:
        assert file["t"].dtype == counts.dtype
        values = file["t"][0, 1:].astype(float).filled(np.nan)
    np.testing.assert_allclose(values, [second + step / 2, np.nan], atol=0.06)
