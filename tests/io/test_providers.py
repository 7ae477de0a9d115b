"""Made-up files in the layouts that each provider's manual describes."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xda import XdaError, XdaWarning, read_observations

nan = np.nan
DOWN = {"standard_name": "depth", "units": "m", "positive": "down"}
ISD = """\
"STATION","DATE","LATITUDE","LONGITUDE","WND","TMP","SLP"
"00000199999","2021-03-04T00:00:00","41.0","11.0","120,1,N,0031,7","+0215,1","10124,1"
"00000199999","2021-03-04T01:00:00","41.0","11.0","999,9,C,0000,1","-0034,3","99999,9"
"""


def test_isd_cells(read_text):
    for found in (read_text(ISD), read_observations(pd.read_csv(io.StringIO(ISD)))):
        assert_array_equal(found.value, [120, 3.1, 21.5, 1012.4, 0, -3.4])
        assert list(found["units"].values[:4]) == ["degree", "m s-1", "degC", "hPa"]
        assert list(np.flatnonzero(found.rejected)) == [1, 5]
    with pytest.warns(XdaWarning, match="suspect"):
        read_text(ISD.replace("+0215,1", "+0215,2"))
    with pytest.raises(XdaError, match="'21'"):
        read_text(ISD + ISD.splitlines()[1].replace("+0215,1", "21") + "\n")


def test_bottles_lie_at_their_pressures(read_text):
    found = read_text(
        "BOTTLE,20210401XXX\nSTNNBR,DATE,TIME,LATITUDE,LONGITUDE,DEPTH,CTDPRS,CTDPRS_FLAG_W,OXYGEN,"
        "OXYGEN_FLAG_W\n,,,,,METERS,DBAR,,UMOL/KG,\n"
        + "".join(
            f"1,20210304,0615,41,11,2400,{row}\n"
            for row in ("9,2,200,6", "99,2,190,4", "999,3,180,2")
        )
        + "END_DATA\n"
    )
    assert_array_equal([found.pressure, found.value], [[9, 99, 999], [200, 190, 180]])
    assert list(found.rejected.values) == [False, True, True]
    assert "depth" not in read_observations(found)


def test_a_cast_has_its_place_and_time_above_the_header(read_text):
    found = read_text(
        "CTD,20210401XXX\nNUMBER_HEADERS = 6\nDATE = 20210304\nTIME = 0615\nLATITUDE = -41.5\n"
        "LONGITUDE = 11.0\nDEPTH = 2400\nCTDPRS,CTDTMP\nDBAR,ITS-90\n2.0,14.5\nEND_DATA\n"
    )
    row = [found[name].item() for name in ("lat", "pressure", "value", "units")]
    assert row == [-41.5, 2, 14.5, "degC"]
    assert found.time.values[0] == np.datetime64("2021-03-04T06:15")


@pytest.mark.parametrize("delay", [np.array([0, 900, nan]), np.array([0, 900, "NaT"], "m8[s]")])
def test_ghrsst_pixels(delay):
    def pixels(values, **attrs):
        return ("time", "ni"), np.reshape(values, (1, 3)), attrs

    source = xr.Dataset(
        {
            "sea_surface_temperature": pixels([288.0, 289, 290], units="kelvin"),
            "sst_dtime": pixels(delay),
            "quality_level": pixels([5, 1, 2]),
            "sses_standard_deviation": pixels([0.5, 0.6, 0.7], units="kelvin"),
            "wind_speed": pixels([5.0, 5, 5], units="m s-1"),
        },
        {"time": pd.to_datetime(["2021-03-04"]), "lat": ("ni", [1, 2, 3]), "lon": ("ni", [1] * 3)},
    )
    found = read_observations(source)
    for each in (found, read_observations(found)):
        assert list(each.time.dt.minute.values) == [0, 0, 15, 15, 0, 0]
        assert list(np.flatnonzero(each.rejected)) == [2]
        assert_array_equal(each.error, [0.5, nan, 0.6, nan, 0.7, nan])


@pytest.mark.parametrize("positions", [[41.0, 42.0], [41.0]])
def test_copernicus_positions_and_flags(positions):
    both = "TIME", "DEPTH"
    source = xr.Dataset(
        {
            "DEPH": (both, [[1.0, 10], [1, 10]], DOWN),
            "TEMP": (both, [[15.0, 14], [13, 12]]),
            "TEMP_QC": (both, [[1, 4], [1, 1]]),
            "POSITION_QC": ("POSITION", [1, 4][: len(positions)]),
        },
        {"TIME": pd.date_range("2021", periods=2), "LATITUDE": positions, "LONGITUDE": positions},
        {"Conventions": "CF-1.6 OceanSITES-1.3"},
    )
    found = read_observations(source)
    assert_array_equal([found.value, found.depth], [[15, 14, 13, 12], [1, 10, 1, 10]])
    assert_array_equal(found.lat, np.repeat(np.resize(positions, 2), 2))
    assert list(found.rejected.values) == [False, True] + [len(positions) == 2] * 2


def test_bins_lie_above_their_profiler_and_its_thermometer_does_not():
    bins = "HEIGHT_ABOVE_SENSOR"
    source = xr.Dataset(
        {
            "NOMINAL_DEPTH": ((), 79.0, DOWN),
            "DEPTH": ("TIME", [80.0, 81], DOWN),
            "UCUR": (("TIME", bins), np.ones((2, 2))),
            "TEMP": ("TIME", [5.0, 6]),
        },
        {
            "TIME": [0, 1],
            "lat": 1,
            "lon": 2,
            bins: (bins, [10, 30], {"positive": "up", "units": "m"}),
        },
    )
    assert_allclose(read_observations(source).depth, [70, 50, 71, 51, 80, 81])


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("STATION,SNWD,SNWD_ATTRIBUTES", 'A,7,"H,,W,2400"', 'A,8,",X,W"'),
        ("site_code,value,qcflag", "A,7,..P", "A,8,N.."),
        ("platform_id,value,value_qc", "A,7,2", "A,8,4"),
        ("temp,temp_qc_agg", "7,1", "8,4"),
    ],
)
def test_flags_in_providers_tables(read_text, header, good, bad):
    found = read_text(f"lat,lon,{header}\n1,2,{good}\n1,2,{bad}\n")
    assert_array_equal([found.value, found.rejected], [[7, 8], [False, True]])
