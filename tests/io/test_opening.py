"""Files cut short, GRIB that mixes levels, and both formats of Zarr."""

import os

import eccodes
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from xda.cli import main
from xda.io.opening import choose_chunks, open_file
from xda.io.truncation import check_whole
from xda.state.space import recognise

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


def random_file(path, form, seed):
    """Its last value is 7, in its last byte."""
    random = np.random.default_rng(seed)
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.title = "x" * random.integers(1, 9)
        file.createDimension("time", None if seed % 2 else 3)
        file.createDimension("n", random.integers(1, 6))
        for number in range(random.integers(1, 4)):
            variable = file.createVariable(
                f"v{number}", random.choice(["i1", "i2", "i4"]), ("time", "n")
            )
            variable.levels = np.arange(random.integers(1, 4), dtype="i2")
            variable[:3] = 7
    return path.read_bytes().rindex(b"\x07") + 1


@pytest.mark.parametrize("form", CLASSIC)
@pytest.mark.parametrize("seed", range(8))
def test_a_classic_file_is_refused_exactly_when_it_lacks_a_value(tmp_path, form, seed):
    end = random_file(path := tmp_path / "file.nc", form, seed)
    os.truncate(path, end)
    check_whole(path)
    for size in range(end - 1, 3, -1):
        os.truncate(path, size)
        with pytest.raises(xda.XdaError, match="cut short"):
            check_whole(path)


@pytest.mark.parametrize("form", CLASSIC)
def test_any_damage_to_a_header_is_answered(tmp_path, form):
    random_file(path := tmp_path / "file.nc", form, 1)
    whole, random, refused = np.fromfile(path, np.uint8), np.random.default_rng(0), 0
    for _ in range(300):
        damaged = whole.copy()
        damaged[random.integers(4, len(whole), 3)] = random.integers(0, 256, 3)
        damaged.tofile(path)
        try:
            check_whole(path)
        except xda.XdaError:
            refused += 1
    assert refused > 50


def write_grib(path, fields):
    """Each field is its kind of level, level, name, value and further keys."""
    grid = {"Ni": 3, "Nj": 3, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    for end, lat, lon in (("First", 42, 10), ("Last", 40, 12)):
        grid[f"latitudeOf{end}GridPointInDegrees"] = lat
        grid[f"longitudeOf{end}GridPointInDegrees"] = lon
    with path.open("wb") as file:
        for kind, level, name, value, more in fields:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = grid | {"typeOfLevel": kind, "level": level, "shortName": name} | more
            for key, setting in keys.items():
                (eccodes.codes_set_array if key == "pv" else eccodes.codes_set)(
                    message, key, setting
                )
            eccodes.codes_set_values(message, np.full(9, float(value)))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


MIXED = [
    ("surface", 0, "t", 283, {}),
    ("isobaricInhPa", 800, "t", 270, {}),
    ("isobaricInhPa", 200, "t", 230, {}),
    ("isobaricInhPa", 900, "q", 0.75, {}),
    ("isobaricInhPa", 100, "q", 0.25, {}),
    ("heightAboveGround", 2, "2t", 280, {}),
    ("heightAboveGround", 10, "10u", 5, {}),
    ("meanSea", 0, "prmsl", 101000, {}),
]


def observe(state, name, **position):
    table = pd.DataFrame({"lat": [41.0], "lon": 11.0, name: 0.0} | position)
    return state.xda.observe(table).item()


def test_each_field_of_a_grib_file_keeps_its_own_levels(tmp_path):
    state = open_file(write_grib(tmp_path / "mixed.grib2", MIXED))
    assert observe(state, "t", pressure=400.0) == pytest.approx(250)
    assert observe(state, "q", pressure=300.0) == pytest.approx(0.5)
    surface = {"t_surface": 283, "t2m": 280, "u10": 5, "prmsl": 101000}
    assert {name: observe(state, name) for name in surface} == surface
    assert os.listdir(tmp_path) == ["mixed.grib2"]


def test_fields_of_a_grib_file_may_differ_in_steps_and_grids(tmp_path):
    moved = {"longitudeOfFirstGridPointInDegrees": 20, "longitudeOfLastGridPointInDegrees": 22}
    fields = [("heightAboveGround", 2, "2t", 280 + step, {"step": step}) for step in (0, 6, 12)]
    fields += [("heightAboveGround", 10, "10u", 5, {"step": 6} | moved)]
    state = open_file(write_grib(tmp_path / "mixed.grib2", fields))
    start = state["time"].values
    assert observe(state, "t2m", time=start + np.timedelta64(3, "h")) == pytest.approx(283)
    assert observe(state, "u10", time=start + np.timedelta64(6, "h"), lon=21.0) == 5
    assert np.isnan(observe(state, "u10", time=start, lon=21.0))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", "GRIB"])
@pytest.mark.parametrize("share", [0.3, 0.99])
def test_a_file_cut_short_is_refused_at_every_door(tmp_path, form, share):
    path = tmp_path / "cut"
    grid = {"lat": np.linspace(40, 42, 30), "lon": np.linspace(10, 12, 30)}
    if form == "GRIB":
        write_grib(path, MIXED)
    else:
        xr.Dataset(coords=grid).assign(t=(list(grid), np.ones((30, 30)))).to_netcdf(
            path, format=form
        )
    os.truncate(path, int(path.stat().st_size * share))
    for read in (open_file, xda.read_observations):
        with pytest.raises(xda.XdaError, match="whole"):
            read(path)
    if form == "NETCDF3_CLASSIC":
        opened = xr.load_dataset(path, engine="netcdf4")
        for use in (xda.read_observations, lambda state: observe(state, "t")):
            with pytest.raises(xda.XdaError, match="cut short"):
                use(opened)


def test_a_grib_file_may_be_padded_but_not_cut_within_a_message(tmp_path, caplog):
    whole = write_grib(path := tmp_path / "cut.grib", MIXED[1:3]).read_bytes()
    path.write_bytes(whole + bytes(50))
    assert open_file(path)["t"].shape == (2, 3, 3)
    for size in range(len(whole) // 2 + 1, len(whole)):
        path.write_bytes(whole[:size])
        with pytest.raises(xda.XdaError, match="cut short"):
            open_file(path)
    assert not caplog.records


@pytest.mark.filterwarnings("ignore:The data type")
@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
@pytest.mark.parametrize("form", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_either_format_of_zarr_is_analysed(tmp_path, form, output):
    state = xr.Dataset({"t": (("lat", "lon"), np.zeros((2, 2)))}, {"lat": [0, 1], "lon": [0, 1]})
    state.assign_coords(run=("lat", ["a", "bc"])).to_zarr(tmp_path / "in.zarr", zarr_format=form)
    (tmp_path / "obs.csv").write_text("lat,lon,t\n0,0,2\n")
    words = (
        f"analyze {tmp_path}/in.zarr --obs {tmp_path}/obs.csv -o {tmp_path}/{output} --method oi"
    )
    words += " --length-scale 100km --background-error 1 --obs-error 1"
    result = CliRunner().invoke(main, words.split())
    assert result.exit_code == 0, result.output
    assert open_file(tmp_path / output)["t"][0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("levels", "stored", "rows"), [(50, {}, 12), (50, {"lat": 1}, 5), (130, {}, 2), (20, {}, 13)]
)
def test_a_band_of_a_contiguous_file_is_widened_to_runs_above_64_kilobytes(levels, stored, rows):
    """A row takes 5,760 bytes. Blocks of 64 MB would have 277 / levels rows, and may grow 2.5×."""
    axes = {"member": np.arange(40), "height": np.arange(levels) * 1.0}
    axes |= {"lat": np.linspace(-90, 90, 721), "lon": np.arange(1440) / 4}
    values = np.broadcast_to(np.float32(0), [len(each) for each in axes.values()])
    dataset = xr.Dataset(
        {"t": xr.Variable(list(axes), values, {}, {"preferred_chunks": stored})}, axes
    )
    assert choose_chunks(recognise(dataset))["lat"] == rows
