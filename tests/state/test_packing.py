"""Packing and valid ranges, read and written. netCDF4's own decoding is the peer."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from xda.cli import main
from xda.io.saving import overwrite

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


SLOPE = {"Slope": np.float32(0.01), "Intercept": np.float32(273.15)}


@pytest.mark.parametrize("opening", [{}, {"mask_and_scale": False}, {"chunks": {"lon": 1}}])
@pytest.mark.parametrize("gap", ["FillValue", "_FillValue", "valid_min"])
def test_slope_and_intercept_unpack_integers(tmp_path, gap, opening):
    attrs = SLOPE | {gap: np.int16(-5 if gap == "valid_min" else -6)}
    path = saved(tmp_path / "t.nc", np.int16([700, 800, -6]), attrs)
    with xr.open_dataset(path, **opening) as dataset:
        np.testing.assert_allclose(dataset.xda.observe(at([10, 11, 12])), [280.15, 281.15, np.nan])
        np.testing.assert_allclose(xda.read_observations(dataset)["value"][:2], [280.15, 281.15])


def test_slope_and_intercept_are_not_applied_twice(tmp_path):
    path = saved(tmp_path / "t.nc", np.int16([700, 800, -6]), SLOPE | {"_FillValue": np.int16(-6)})
    computed, changed = xr.load_dataset(path), xr.load_dataset(path)
    computed["t"] = (computed["t"] / 100 + 273.15).assign_attrs(SLOPE)
    changed["t"].values = computed["t"].values
    for each in (computed, changed):
        assert each.xda.observe(at([10])).item() == pytest.approx(280.15)


@pytest.mark.parametrize(("kind", "attrs"), [("f4", {}), ("i2", {"Scaling": "logarithmic"})])
def test_a_slope_that_is_in_doubt_is_named(tmp_path, kind, attrs):
    path = saved(tmp_path / "t.nc", np.array([7, 8, 9], kind), SLOPE | attrs)
    with pytest.warns(xda.XdaWarning, match="Slope and Intercept, which are not applied"):
        assert xda.read_observations(path)["value"][0] == 7


@pytest.mark.filterwarnings("ignore:.*does not fit the input's packing")
@pytest.mark.parametrize("second", [290.0, 900.0])
def test_a_members_file_keeps_its_slope_and_intercept(tmp_path, second):
    path = saved(tmp_path / "t.nc", np.int16([700, 800, -6]), SLOPE | {"FillValue": np.int16(-6)})
    overwrite(path, xr.Dataset({"t": (("lat", "lon"), [[280, second, np.nan]] * 2)}), ["t"])
    with netCDF4.Dataset(path) as file:
        t = file["t"]
        np.testing.assert_allclose(t[0, :2] * t.Slope + t.Intercept, [280, second], atol=0.02)
        assert t[0, 2] == -6 and "scale_factor" not in t.ncattrs()


def test_a_mark_that_the_type_cannot_hold_masks_nothing():
    field = ("lat", "lon"), np.full((2, 3), 241, np.uint8), {"nodata": -9999}
    assert xr.Dataset({"t": field}, GRID).xda.observe(at([10])).item() == 241


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("mark", [-9999, -999.9, 1e20, -1e30])
def test_a_mark_with_a_small_weight_in_h_is_warned_of(mark, lazy):
    state = xr.Dataset({"t": (("lat", "lon"), np.float32([[280, 281, mark]] * 2))}, GRID)
    state = state.chunk(lon=1) if lazy else state
    state.xda.observe(at([10.5, 11])).compute()
    with pytest.warns(xda.XdaWarning, match="'t' is .* If that marks land or a gap"):
        state.xda.analyze(at([10.5, 11.0001], 281), "oi", **EVEN).compute()


def test_a_mark_among_values_like_it_is_a_value():
    state = xr.Dataset({"t": (("lat", "lon"), [[-1200.0, -999, -800]] * 2)}, GRID)
    np.testing.assert_allclose(state.xda.observe(at([10.5, 11.5])), [-1099.5, -899.5])


@pytest.mark.parametrize(
    ("meaning", "expected"), [("sea_surface_temperature", 10), ("air_temperature", 5)]
)
def test_a_sea_binary_mask_holds_for_the_seas_variables_alone(meaning, expected):
    fields = {"t": ([10.0, 10, 0], meaning), "sea": ([1, 1, 0], "sea_binary_mask")}
    own = {k: (("lat", "lon"), [v] * 2, {"standard_name": s}) for k, (v, s) in fields.items()}
    assert xr.Dataset(own, GRID).xda.observe(at([11.5])).item() == pytest.approx(expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_mark_on_the_level_below_is_warned_of(lazy):
    values = np.full((2, 3, 2, 3), 280.0)
    values[:, 2] = -9999
    state = xr.Dataset({"t": (("member", "depth", "lat", "lon"), values)}, GRID)
    state = state.assign_coords(depth=[0.0, 10, 20])
    state = state.chunk(depth=1) if lazy else state
    state.xda.observe(at([10.5]).assign(depth=10.0)).compute()
    with pytest.warns(xda.XdaWarning, match="'t' is -9999"):
        state.xda.observe(at([10.5]).assign(depth=10.001)).compute()
