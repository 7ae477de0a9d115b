"""Small Argo, IODA and DART files, made up after each format's documentation."""

import math

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.samples import STATIONS, binary_dart
from xda import XdaError, read_observations

nan = np.nan


def argo():
    def levels(rows):
        return ("N_PROF", "N_LEVELS"), np.array(rows)

    def letters(*rows):
        return levels([[letter.encode() for letter in row] for row in rows])

    return xr.Dataset(
        {
            "JULD": ("N_PROF", [0.5, 10.0], {"units": "days since 1950-01-01 00:00:00 UTC"}),
            "LATITUDE": ("N_PROF", [1.0, 2.0]),
            "LONGITUDE": ("N_PROF", [3.0, 4.0]),
            "POSITION_QC": ("N_PROF", np.array([b"1", b"8"])),
            "DATA_MODE": ("N_PROF", np.array([b"R", b"D"])),
            "PRES": levels([[5, 10, nan], [5, 10, 15]]),
            "PRES_QC": letters("11 ", "111"),
            "PRES_ADJUSTED": levels([[nan] * 3, [6, 11, 16]]),
            "PRES_ADJUSTED_QC": letters("   ", "131"),
            "TEMP": levels([[20, 19, nan], [18, 17, 16]]),
            "TEMP_QC": letters("24 ", "111"),
            "TEMP_ADJUSTED": levels([[nan] * 3, [18.5, 17.5, nan]]),
            "TEMP_ADJUSTED_QC": letters("   ", "114"),
            "TEMP_ADJUSTED_ERROR": levels([[nan] * 3, [0.1, 0.2, nan]]),
        }
    )


def test_argo_takes_adjusted_values_where_the_mode_says_so():
    found = read_observations(argo())
    assert_array_equal([found.value, found.pressure], [[20, 19, 18.5, 17.5], [5, 10, 6, 11]])
    assert_array_equal(found.error, [nan, nan, 0.1, 0.2])
    assert list(found.rejected.values) == [False, True, False, True]
    assert found.time.values[0] == np.datetime64("1950-01-01T12")
    assert (found.pressure.attrs, found["variable"].attrs) == ({"units": "dbar"}, {"inferred": 1})
    assert list(read_observations(argo().isel(N_PROF=1)).value.values) == [18.5, 17.5]


def test_argo_modes_for_each_parameter():
    source = argo().drop_vars("DATA_MODE")
    source["STATION_PARAMETERS"] = ("N_PROF", "N_PARAM"), np.array([[b"PRES ", b"TEMP "]] * 2)
    source["PARAMETER_DATA_MODE"] = ("N_PROF", "N_PARAM"), np.array([[b"R", b"R"], [b"A", b"R"]])
    found = read_observations(source)
    assert_array_equal([found.value[2:], found.pressure[2:]], [[18, 17, 16], [6, 11, 16]])


def write_ioda(path, variables):
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(*each).name for each in (("nlocs", 3), ("nchans", 2))]
        for name, cells in variables.items():
            values = np.array(cells)
            text = values.dtype.kind == "U"
            own = dims[1:] if values.shape == (2,) else dims[: values.ndim]
            variable = file.createVariable(name, str if text else values.dtype, own)
            variable[:] = values.astype(object) if text else values
            if name.endswith("dateTime"):
                variable.units = "seconds since 2020-01-01T00:00:00Z"
    return path


@pytest.mark.parametrize("version", [1, 2, 3])
def test_ioda(tmp_path, version):
    name = "airTemperature" if version == 3 else "air_temperature"
    variables = {
        "MetaData/latitude": [1.0, 2, 3],
        "MetaData/longitude": [4.0, 5, 6],
        "MetaData/pressure" if version == 3 else "MetaData/air_pressure": [9e4, 8e4, 7e4],
        "MetaData/height": [1e3, 2e3, 3e3],
        "MetaData/station_id": ["01049"] * 3,
        f"ObsValue/{name}": np.float32([280, -3.3687953e38, 260]),
        f"ObsError/{name}": [1.0, 2, 3],
        f"PreQC/{name}": [2, 0, 9],
    }
    if version == 3:
        variables["MetaData/dateTime"] = [0, 3600, 7200]
    else:
        variables["MetaData/datetime"] = [f"2020-01-01T0{hour}:00:00Z" for hour in range(3)]
    if version == 1:
        variables = {"@".join(key.split("/")[::-1]): cells for key, cells in variables.items()}
    found = read_observations(write_ioda(tmp_path / "a", variables))
    assert_array_equal([found.value, found.error, found.lat], [[280, 260], [1, 3], [1, 3]])
    assert (list(found.pressure.values), found.pressure.attrs) == ([9e4, 7e4], {"units": "Pa"})
    assert list(found.time.dt.hour.values) == [0, 2]
    assert list(found.rejected.values) == [False, True]
    assert list(found.station_id.values) == ["01049"] * 2
    assert "height" not in found


def test_ioda_channels(tmp_path):
    variables = {"MetaData/latitude": [1.0, 2, 3], "MetaData/longitude": [4.0, 5, 6]}
    variables |= {"nchans": [5, 9], "ObsValue/radiance": np.arange(6.0).reshape(3, 2)}
    found = read_observations(write_ioda(tmp_path / "a", variables))
    assert list(found["variable"].values) == ["radiance_5", "radiance_9"] * 3
    assert_array_equal([found.value, found.lat], [range(6), [1, 1, 2, 2, 3, 3]])


def dart(*records):
    head = (
        " obs_sequence\nobs_kind_definitions\n 3\n 5 RADIOSONDE_TEMPERATURE\n 7 ARGO_SALINITY\n"
        " 9 LAND_SFC_ALTIMETER\n num_copies: 2 num_qc: 2\n"
        f" num_obs: {len(records)} max_num_obs: 9\n"
        "truth\nobservations\nData QC\nDART quality control\n first: 1 last: 9\n"
    )
    return head + "".join(
        f" OBS {number}\n 0.0\n {value}\n {qc}\n {verdict}\n -1 -1 -1\nobdef\n{place}\nkind\n"
        f" {kind}\n {when}\n 6.25D0\n"
        for number, (value, qc, verdict, place, kind, when) in enumerate(records, 1)
    )


def test_dart_on_the_sphere(read_text):
    place, when = f"loc3d\n {1.5 * math.pi} {-math.pi / 6}", "3600 153005"
    text = dart(
        (250, 1, 0, f"{place} 50000.0 2", 5, when),
        (35, 4, 0, f"{place} 100.0 3", "7\nextra\n 1.0 2.0", when),
        (-888888.0, 0, 7, f"{place}\n 12.0 -1", 9, when),
        (260, 3, 4, f"{place} 3000.0 3", 5, when),
    )
    found = read_text(text)
    assert_array_equal([found.value, found.error], [[250, 35, nan, 260], [2.5] * 4])
    assert np.r_[found.lon[0], found.lat[0]] == pytest.approx([270, -30])
    verticals = [
        found[name][row] for row, name in enumerate(["pressure", "depth", "elevation", "height"])
    ]
    assert verticals == [50000, 100, 12, 3000]
    assert list(found.rejected.values) == [False, True, True, False]
    assert found.time.values[0] == np.datetime64("2019-12-01T01")
    with pytest.raises(XdaError, match="cut short"):
        read_text(text[: text.index(" OBS 4")])
    assert read_text(dart()).sizes == {"obs": 0}
    with pytest.raises(XdaError, match="no angle"):
        read_text(dart((8, 0, 0, "loc3d\n 1 1e308 0 3", 5, when)))


def test_dart_from_a_model_with_no_calendar(read_text):
    found = read_text(dart((8, 0, 0, "loc1d\n 0.25", -3, "43200 2")))
    assert [found[name].item() for name in ("x", "time", "state_index")] == [0.25, 2.5, 3]


@pytest.mark.parametrize(
    ("marks", "expected"),
    [
        ({"PreQC": [0, -1, -2147483643]}, [False, True, True]),
        ({"PreQC": [-2147483643] * 3}, [False] * 3),
        ({"PreQC": [0] * 3, "EffectiveQC": [0, 12, 19]}, [False, True, True]),
        ({"EffectiveQC0": [0, 0, 19], "EffectiveQC1": [0, 12, 0]}, [False, True, False]),
    ],
)
def test_ioda_marks(tmp_path, marks, expected):
    variables = {name: [1.0, 2, 3] for name in ("MetaData/latitude", "MetaData/longitude")}
    variables |= {f"{group}/t": np.int32(each) for group, each in marks.items()}
    path = write_ioda(tmp_path / "a", variables | {"ObsValue/t": [1.0, 2, 3]})
    assert list(read_observations(path).rejected.values) == expected


@pytest.mark.parametrize(
    ("tag", "axes"), [("loc2D", "xy"), ("loc3D", "xyz"), ("loc3Dxyz", "xyz"), ("loc3Dchan", "xyz")]
)
def test_dart_cartesian_locations(read_text, tag, axes):
    numbers = [0.25, 0.5, 0.75][: len(axes)]
    found = read_text(dart((8, 0, 0, f"{tag}\n {' '.join(map(str, numbers))}", 5, "0 2")))
    assert [found[axis].item() for axis in axes] == numbers
    assert "lat" not in found


@pytest.mark.parametrize(
    "kind", ["TEMPERATURE", "FERRYBOX_TEMPERATURE", "BATS_OXYGEN", "XBT_TEMPERATURE"]
)
@pytest.mark.parametrize("height", [100, -100])
def test_dart_ocean_kinds_have_depths(read_text, kind, height):
    text = dart((8, 0, 0, f"loc3d\n 1 1 {height} 3", 7, "0 2"))
    assert read_text(text.replace("ARGO_SALINITY", kind)).depth.item() == 100


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("real", "df")
@pytest.mark.parametrize("extra", [(), [("3ri", 1, 1, 1, 3), ("2i", 1, 2), ("r", 1), ("i", 7)]])
def test_binary_dart(read_text, order, real, extra):
    found = read_text(data := binary_dart(order, real, extra=extra))
    assert_allclose([found.lat, found.lon, found.value], list(STATIONS.values()), rtol=1e-6)
    assert_array_equal([found.error, found.pressure, found.rejected], [[2, 2], [85e3] * 2, [0, 1]])
    assert found.time.values[1] == np.datetime64("2021-03-04T06")
    assert list(read_text(binary_dart(order, real, ("r", 0.25))).x.values) == [0.25] * 2
    for length in range(20, len(data), 37):
        with pytest.raises(XdaError, match="cut short"):
            read_text(data[:length])
