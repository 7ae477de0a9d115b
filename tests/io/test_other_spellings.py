"""The same facts as other providers write them, in made-up files."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xda import XdaError, XdaWarning, read_observations
from xda.io.codes import factorized
from xda.units import convert

nan = np.nan


def points(**columns):
    variables = {name: ("n", *each) for name, each in columns.items()}
    return xr.Dataset(variables, {"lat": 41.0, "lon": 11.0})


def test_compass_points_are_degrees(read_text):
    found = read_text("lat,lon,Wind Dir\n1,2,NW\n1,2,sse\n1,2,N\n1,2,VRB\n1,2,100\n")
    assert_array_equal(found.value, [315, 157.5, 0, nan, 100])
    with pytest.raises(XdaError, match="not a number"):  # German, whose SO is south-east
        read_text("lat,lon,wdir\n1,2,NW\n1,2,SO\n", variables="wdir")


@pytest.mark.parametrize("names", [("N/S", "E/W"), ("lat_dir", "lon_hemisphere")])
def test_hemispheres_in_columns_of_their_own(read_text, names):
    found = read_text("lat,{},lon,{},t\n41,S,11,E,3\n42,N,12,W,4\n".format(*names))
    for each in (found, read_observations(found)):
        assert_array_equal([each.lat, each.lon], [[-41, 42], [11, -12]])


def test_sigma_is_a_density_only_where_it_is_no_error(read_text):
    with pytest.warns(XdaWarning, match="density"):
        found = read_text("lat,lon,depth,temp,sigma\n1,2,5,12,26.5\n")
    assert_array_equal([found.error, found.sigma], [[nan], [26.5]])
    assert np.isnan(read_text("lat,lon,temp,sigma (kg/m3)\n1,2,12,26.5\n").error).all()
    assert read_text("lat,lon,depth,temp,sigma\n1,2,5,12,0.5\n").error == 0.5
    assert read_text("lat,lon,psl,sigma\n1,2,101300,26.5\n").error == 26.5


def test_gsod_has_units_and_marks(read_text):
    found = read_text(
        "STATION,LATITUDE,LONGITUDE,TEMP,TEMP_ATTRIBUTES,DEWP,PRCP,FRSHTT\n"
        "A,1,2,50.0,24,9999.9,99.99,110000\nA,1,2,41.0,24,32.0,0.5,110000\n"
    )
    assert_array_equal(found.value, [50, 41, 32, 0.5])
    assert list(found["units"].values) == ["degF", "degF", "degF", "in"]


def test_ghcn_asks_for_its_units(read_text):
    text = 'STATION,lat,lon,TMAX,TMAX_ATTRIBUTES\nA,1,2,215,",,7"\n'
    with pytest.warns(XdaWarning, match="tenths"):
        read_text(text)
    assert read_text(text, units={"TMAX": "0.1 degC"})["units"] == "0.1 degC"


def test_ndbc_marks_depend_on_the_column(read_text):
    found = read_text("LAT LON WDIR WSPD WTMP\n1 2 99 99.0 999.0\n1 2 999 5.0 12.5\n")
    assert_array_equal(found.value, [99, 5, 12.5])


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("ELEMENT,VALUE,M_FLAG,Q_FLAG", "TMAX,7,T,", "TMAX,8,,X"),
        ("t,t_qartod_summary_flag", "7,2", "8,4"),
        ("t,qartod_t_primary_flag", "7,1", "8,4"),
        ("t,t_status", "7,ok", "8,bad"),
        ("site_code,value,qcflag", "A,7,.X.", "A,8,1.."),
    ],
)
def test_flag_columns(read_text, header, good, bad):
    found = read_text(f"lat,lon,{header}\n1,2,{good}\n1,2,{bad}\n")
    assert_array_equal([found.value, found.rejected], [[7, 8], [0, 1]])


@pytest.mark.parametrize("name", ["valid", "is_valid", "Validity"])
def test_validity_is_named(read_text, name):
    text = f"lat,lon,t,{name}\n1,2,7,True\n1,2,8,False\n"
    with pytest.warns(XdaWarning, match=name):
        read_text(text)
    assert_array_equal(read_text(text, reject={name: "False"}).rejected, [0, 1])


def flagged(meaning, **more):
    bits = {"flag_masks": np.int8([1]), "flag_meanings": meaning, **more}
    return points(t=([7.0, 8.0], {"ancillary_variables": "f"}), f=(np.int8([0, 1]), bits))


def test_bits_that_mean_bad_or_doubtful():
    bad = map(flagged, ("BadData", "quality_control_fails", "retrieval_not_recommended"))
    for dataset in (*bad, flagged("above_maximum", flag_assessments="Bad")):
        assert_array_equal(read_observations(dataset).rejected, [0, 1])
    for meaning in ("ATMFAIL", "CLDICE", "sensor_error", "out_of_range"):
        with pytest.warns(XdaWarning, match="values are kept"):
            read_observations(flagged(meaning))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Sample Date,Sample Time,Sample Depth (m),uom", "2021-03-04,06:15,5,K"),
        ("acq_date,acq_time,Depth water [m],Units of Measure", "2021-03-04,0615,5,K"),
        ("observed_at,sampling_depth,UnitOfMeasurement", "2021-03-04T06:15Z,5,K"),
        ("yyyy-mm-ddThh:mm:ss.sss,depth,unit", "2021-03-04T06:15:00.000,5,K"),
    ],
)
def test_names_of_times_depths_and_units(read_text, header, cells):
    found = read_text(f"lat,lon,t,{header}\n1,2,3,{cells}\n").squeeze()
    assert (found.value, found.depth, found["units"]) == (3, 5, "K")
    assert found.time == np.datetime64("2021-03-04T06:15")


def test_units_in_words():
    assert_allclose(convert(1, "cubic feet per second", "m3 s-1"), 0.3048**3)
    assert_allclose(convert(1, "watts per square meter", "mW m-2"), 1000)
    assert_allclose(convert(0.03, "Parts per million", "ppbV"), 30)


@pytest.mark.parametrize("mark", [{"missing_value": "-99"}, {"nodata": -99}, {"nodatavals": [-99]}])
def test_marks_that_xarray_overlooks(tmp_path, mark):
    points(t=([3.0, -99.0], mark)).to_netcdf(tmp_path / "a.nc")
    assert np.nanmin(read_observations(tmp_path / "a.nc").value) == 3


def test_netcdf_compressed_or_in_groups(tmp_path, read_text):
    dataset = points(t=([3.0, 4.0], {}))
    dataset.to_netcdf(tmp_path / "a.nc")
    assert_array_equal(read_text(gzip.compress((tmp_path / "a.nc").read_bytes())).value, [3, 4])
    dataset.to_netcdf(tmp_path / "b.nc", group="DATA")
    with pytest.raises(XdaError, match="groups"):
        read_observations(tmp_path / "b.nc")


@pytest.mark.parametrize(
    ("version", "encoding"), [(2, {}), (2, {"compressors": None}), (3, {"compressors": None})]
)
def test_a_zarr_chunk_cut_short_is_refused(tmp_path, version, encoding):
    path, dataset = tmp_path / "a.zarr", points(t=(np.arange(9.0), {}))
    dataset.to_zarr(path, zarr_format=version, consolidated=False, encoding={"t": encoding})
    assert_array_equal(read_observations(path).value, np.arange(9))
    chunk = path / "t" / ("0" if version == 2 else "c/0")
    chunk.write_bytes(chunk.read_bytes()[:-16])
    for source in (path, xr.open_dataset(path, engine="zarr", consolidated=False)):
        with pytest.raises(XdaError, match="cut short"):
            read_observations(source)


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_older_and_open_workbooks(tmp_path, kind):
    time, path = pd.Timestamp("2021-03-04 06:15"), tmp_path / f"a.{kind}"
    row = {"lat": 41.5, "lon": 11, "time": time, "t": 1.234}
    if kind == "ods":
        pytest.importorskip("odf")
        pd.DataFrame([row]).to_excel(path, index=False)
    else:
        xlwt = pytest.importorskip("xlwt")
        sheet = (book := xlwt.Workbook()).add_sheet("a")
        for place, (name, cell) in enumerate(row.items()):
            sheet.write(0, place, name)
            form = "D/M/YY h:mm" if name == "time" else "General"
            sheet.write(1, place, cell, xlwt.easyxf(num_format_str=form))
        book.save(path)
    found = read_observations(path).squeeze()
    assert (found.lat, found.value, found.time) == (41.5, 1.234, time.to_datetime64())


@pytest.mark.parametrize("last", ["Ny-Ålesund", "A name far longer than any in the sample", ""])
def test_words_of_a_long_table_survive(read_text, last):
    random = np.random.default_rng(0)
    names = [*random.choice(["Old Mill", "NA", "Zürich", "'=1+1"], 1500), last]
    found = read_text("station,lat,lon,t\n" + "".join(f"{name},1,2,3\n" for name in names))
    assert list(found.station.values) == [name.lstrip("'") for name in names]


def test_words_with_one_hash_stay_apart():
    cells = np.array([[0x9E3779B97F4A7C15, 0], [0, 1]], np.uint64).view("S16").ravel()
    assert list(factorized(cells)[0]) == [0, 1]


@pytest.mark.parametrize("entry", ["utc_offset_seconds: -18000", "Time Zone: -5"])
def test_a_number_above_the_header_is_a_zone(read_text, entry):
    found = read_text(f"{entry}\nlat,lon,time,t\n1,2,2021-03-04T01:00,3\n")
    assert found.time == np.datetime64("2021-03-04T06:00")


@pytest.mark.parametrize("flag", ["Data Quality Flag", "QC Status", "Temp (°C) Flag"])
def test_flags_with_longer_names(read_text, flag):
    found = read_text(f"lat,lon,Temp (°C),{flag}\n1,2,7,good\n1,2,8,bad\n")
    assert_array_equal(found.rejected, [0, 1])


@pytest.mark.parametrize(("flag", "cells"), [("wind_qc", ("ok", "bad")), ("qa_value", (1, 0.2))])
def test_a_flag_of_no_variable_is_named(read_text, flag, cells):
    text = "lat,lon,t,{}\n1,2,7,{}\n1,2,8,{}\n".format(flag, *cells)
    with pytest.warns(XdaWarning, match="named after no variable"):
        assert "rejected" not in read_text(text, variables="t")
    assert_array_equal(read_text(text, variables="t", reject={flag: cells[1]}).rejected, [0, 1])


def test_times_of_day_are_not_dropped_in_silence(read_text):
    with pytest.warns(XdaWarning, match="'Start'"):
        read_text("lat,lon,Date,Start,t\n1,2,2021-03-04,06:30,3\n")
    found = read_text("lat,lon,Date,Time,AM/PM,t\n1,2,2021-03-04,6:30,PM,3\n")
    assert found.time == np.datetime64("2021-03-04T18:30")


@pytest.mark.parametrize(("zone", "hour"), [("EST", 11), ("UTC+02:00", 4), ("UTC", 6)])
def test_a_named_zone_in_the_units_of_time(zone, hour):
    dataset = points(t=([3.0], {}), time=([6.0], {"units": f"hours since 2021-03-04 00:00 {zone}"}))
    assert read_observations(dataset).time == np.datetime64(f"2021-03-04T{hour:02}")


@pytest.mark.parametrize(
    ("variable", "clock", "units"),
    [
        ("lst", "dtime", "seconds"),
        ("sm", "t0", "seconds since 2021-03-04"),
        ("no2", "delta_time", "seconds since 2021-03-04"),
    ],
)
def test_each_pixel_has_its_own_time(variable, clock, units):
    product = points(
        qa_value=([1, 1], {}), **{variable: ([1.0, 2], {}), clock: ([0, 3600.0], {"units": units})}
    ).expand_dims(time=pd.to_datetime(["2021-03-04"]))
    found = read_observations(product, variables=variable)
    assert_array_equal(found.time, np.array(["2021-03-04T00", "2021-03-04T01"], "M8[ns]"))


def test_further_marks_for_no_value(read_text):
    assert np.isnan(read_text("lat,lon,t\n1,2,-1e34\n1,2,1e35\n1,2,-9.99e8\n").value).all()
    with pytest.warns(XdaWarning, match="-7999"):
        read_text("lat,lon,t\n1,2,-7999\n1,2,3\n1,2,4\n1,2,5\n")


def test_a_second_table_is_not_taken_for_the_first(read_text):
    first, second = "lat,lon,t\n", "\nlat,lon,rh\n" + "1,2,90\n" * 5
    with pytest.warns(XdaWarning, match="several tables"):
        read_text(first + "1,2,3\n" * 5 + second)
    with pytest.raises(XdaError, match="another table"):
        read_text(first + "1,2,3\n" * 1500 + second)


@pytest.mark.parametrize("row", ['1,2,3, "Mill, Old"', ' 1,2,3,"Mill, Old"'])
def test_a_late_row_may_be_indented(read_text, row):
    found = read_text("lat,lon,t,name\n" + "1,2,3,Old Mill\n" * 9000 + row + "\n")
    assert (found.lat[-1], found["name"][-1]) == (1, "Mill, Old")
