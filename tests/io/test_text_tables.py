"""One small table, saved in the ways that people save it."""

import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from xda import XdaError, XdaWarning, read_observations

HEADER = "station,lat,lon,t2m\n"
ROWS = "01049,52.5,-13.25,1280.5\nNA,-3.5,100,-4\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "    "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "spaces": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1280", "1.280"),
    "thousands spaces": GERMAN.replace("1280", "1\u00a0280"),
    "thousands commas": CLEAN.replace("1280.5", '"1,280.5"'),
    "quoted commas": HEADER + '01049,"52,5","-13,25","1280,5"\nNA,"-3,5",100,-4\n',
    "minus signs": CLEAN.replace("-", "−"),
    "hemispheres": HEADER + "01049,52°30'N,13.25 W,1280.5\nNA,3.5S,E100,-4\n",
    "accountant": CLEAN.replace("-13.25", "(13.25)").replace("-3.5", "3.5-"),
    "zero padding": CLEAN + "\0" * 20,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": "Stations, by lat and lon\nElevation,12\n,,,\n" + CLEAN,
    "excel hint": "sep=;\n" + GERMAN,
    "groups": "Where,Where,Where,What\n" + CLEAN,
    "comments": "# by: us, 2020\n" + CLEAN.replace("NA,", "# moved, twice\nNA,") + "End\n",
    "empty rows": HEADER + "\n" + ROWS.replace("\n", "\n,,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "joined files": HEADER + ROWS.replace("NA,", HEADER + "NA,"),
    "row numbers": "," + HEADER + "0," + ROWS.replace("NA,", "1,NA,"),
    "usual names": "station, LATITUDE ,Long (°E),t2m\n" + ROWS,
    "degrees west": "station,lat_deg,lon (°W),t2m\n01049,52.5,13.25,1280.5\nNA,-3.5,-100,-4\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_reads_the_same(read_text, way):
    assert read_text(SAVED[way]).drop_vars("error").to_dataframe().to_dict("list") == {
        "variable": ["t2m", "t2m"],
        "value": [1280.5, -4],
        "lat": [52.5, -3.5],
        "lon": [-13.25, 100],
        "station": ["01049", "NA"],
    }


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon,T (°C)\n1,2,3\n",
        "lat,lon,T [°C]\n1,2,3\n".encode("cp1252"),
        "lat,lon,T in °C\n1,2,3\n",
        "lat lon T (°C)\n1 2 3\n",
        "lat,lon,T\ndeg,deg,°C\n1,2,3\n",
        "lat;lon;T\nnorthing;easting;air temperature\n-;-;[°C]\n1;2;3\n",
    ],
)
def test_units_in_and_below_the_header(read_text, text):
    found = read_text(text)
    assert [found[name].item() for name in ("variable", "value", "units")] == ["T", 3, "°C"]


def test_brackets_that_tell_variables_apart_are_not_units(read_text):
    found = read_text("lat,lon,T (2m),T (min),T (max)\n1,2,3,4,5\n")
    assert list(found["variable"].values) == ["T (2m)", "T (min)", "T (max)"]
    assert "units" not in found


def test_names_of_date_and_time_may_be_in_a_lower_header_row(read_text):
    found = read_text(
        "surface;Description;lat;lon;dew_point\n01049;Unit;Grad;Grad;Grad C\n"
        "Datum;Uhrzeit (UTC);Nord;Ost;Taupunkt\n06.04.20;08:00;1;2;-10,2\n06.04.20;07:00;1;2;---\n"
    )
    assert_array_equal(found.time, np.array(["2020-04-06T08", "2020-04-06T07"], "M8[ns]"))
    assert_array_equal(found.value, [-10.2, np.nan])
    assert list(found["units"].values) == ["Grad C"] * 2


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "---", "-999", "−9999", "-999.9", "#N/A", "M"])
@pytest.mark.parametrize("first", [True, False])
def test_missing_marks(read_text, mark, first):
    cells = [mark, "5"] if first else ["5", mark]
    found = read_text("lat,lon,t\n" + "".join(f"1,2,{cell}\n" for cell in cells))
    assert_array_equal(found.value, [np.nan, 5] if first else [5, np.nan])


def test_doubtful_marks_are_pointed_out_and_can_be_declared(read_text):
    text = "lat,lon,t\n" + "".join(f"1,2,{cell}\n" for cell in (3, 4, 5, 999.9, "trace"))
    with pytest.warns(XdaWarning, match=r"missing=\[999.9\]"):
        read_text(text, missing="trace")
    with pytest.warns(XdaWarning, match=r"'trace' in data row 5"):
        read_text(text, missing=999.9)
    assert_array_equal(read_text(text, missing=[999.9, "trace"]).value, [3, 4, 5, np.nan, np.nan])


@pytest.mark.parametrize(("decimal", "expected"), [(".", 1013), (",", 1.013)])
def test_an_ambiguous_number_needs_the_option(read_text, decimal, expected):
    text = 'lat,lon,p\n1.5,2.5,"1,013"\n'
    with pytest.raises(XdaError, match=r"'1,013'.*decimal="):
        read_text(text)
    assert read_text(text, decimal=decimal).value.item() == expected


def test_stray_text_in_a_column_that_nobody_asked_for(read_text):
    text = "lat,lon,vis,t\n1,2,10+,3\n1,2,5,4\n"
    with pytest.warns(XdaWarning, match=r"'vis'.*kept as text"):
        assert list(read_text(text).value.values) == [3, 4]
    with pytest.raises(XdaError, match=r"'10\+' in data row 1"):
        read_text(text, variables="vis")


def test_legacy_code_pages(read_text):
    with pytest.warns(XdaWarning, match="encoding"):
        found = read_text("name,lat,lon,t\nMünster,1,2,3\n".encode("cp1252"))
    assert found["name"].item() == "Münster"
    found = read_text("name,lat,lon,t\nМосква,1,2,3\n".encode("koi8-r"), encoding="koi8-r")
    assert found["name"].item() == "Москва"


def test_what_only_shows_far_down_a_file(read_text):
    rows = "40270;1;2;1,5\n" * 140_000
    found = read_text("station;lat;lon;t\n" + rows + "01049;1;2;1 234,5\n")
    assert list(found.station.values[[0, -1]]) == ["40270", "01049"]
    assert list(found.value.values[[0, -1]]) == [1.5, 1234.5]


def test_a_row_of_totals_is_left_out_aloud(read_text):
    with pytest.warns(XdaWarning, match="summary"):
        assert read_text(CLEAN + "Total,49,86.75,1276.5\n").sizes["obs"] == 2


def test_a_header_alone_gives_no_rows(read_text):
    found = read_text("station,time,lat,lon,t2m\n")
    assert found.sizes["obs"] == 0
    assert {"variable", "value", "error", "lat", "lon", "time"} <= set(found)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("1,2,3\n4,5,6\n", "no header row"),
        ("time,t2m\n2020-01-01,3\n", "no position.*'lat' and 'lon'"),
        ("lat,lon,t\n52,5,13,4,7,5\n", "more cells.*decimal comma"),
        ("lat lon t u\n1 2 3 4\n1 2 4\n", "Line 3.*fewer cells"),
        ('lat,lon,t\n1,2,"3\n4,5,6\n', "not a regular table"),
        ("lat,lon,t\n1,2,3\n1,2,4\n1,2,(5)\n", r"'\(5\)' in data row 3"),
        ("lat,lon,t,lat\n1,2,3,4\n", "Two different columns"),
        (b"PK\x03\x04\x14\x00", "workbook"),
        (b"\x89HDF\r\n\x1a\n cut short", "Cannot read"),
        (bytes(range(256)) * 9, "neither text nor NetCDF"),
    ],
)
def test_mistakes_are_named(read_text, text, message):
    with pytest.raises(XdaError, match=message):
        read_text(text)


def test_wrong_paths(tmp_path):
    with pytest.raises(XdaError, match="no file"):
        read_observations(tmp_path / "absent.csv")
    with pytest.raises(XdaError, match="is a folder"):
        read_observations(tmp_path)


_SETTINGS = settings(
    derandomize=True,
    deadline=None,
    max_examples=80,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@_SETTINGS
@given(
    st.lists(st.tuples(*[st.integers(-9000, 9000)] * 3), min_size=1, max_size=6),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
)
def test_any_numbers_survive_any_dialect(read_text, rows, dialect):
    lines = [[f"{cell / 100:.2f}".replace(".", dialect[1]) for cell in row] for row in rows]
    text = "\n".join(dialect[0].join(line) for line in [["lat", "lon", "u"], *lines])
    found = read_text(text)
    assert np.c_[found.lat, found.lon, found.value] == pytest.approx(np.array(rows) / 100)


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@_SETTINGS
@given(st.text('0123,,,;.\n\n "-:/#eT', max_size=40))
def test_garbage_is_read_or_refused_but_never_crashes(read_text, garbage):
    try:
        found = read_text("time,lat,lon,u\n" + garbage)
    except XdaError:
        return
    assert found.value.dtype == found.lat.dtype == np.float64


@pytest.mark.parametrize(
    ("time", "name", "hour"),
    [
        ("2020-04-23 15:00:00", "B", 15),
        ("2020-04-23 15:00+02", "Zürich", 13),
        ("2020-04-23 15:00:00.000000+02:00", "a longer name", 13),
        ("23 Apr 2020 15:00", "NA", 15),
        ("", "", None),
        ("-999", "-999", None),
    ],
)
def test_times_and_names_that_differ_far_down_a_file(read_text, time, name, hour):
    rows = "2020-04-23 06:30:00,A1,1,2,3\n" * 1200
    found = read_text(f"time,name,lat,lon,t\n{rows}{time},{name},1,2,3\n")
    assert list(found["name"].values[[0, -1]]) == ["A1", name]
    last = "NaT" if hour is None else f"2020-04-23T{hour}"
    assert_array_equal(found.time[[0, -1]], np.array(["2020-04-23T06:30", last], "M8[ns]"))


@pytest.mark.parametrize(
    ("header", "cell", "hour"),
    [
        ("time (CET)", "2020-04-23T15:00", 14),
        ("time (CET)", "2020-04-23T15:00Z", 15),
        ("date,time", "23.04.2020,15:00", 15),
        ("time,date", "2020-04-23 15:00,2020-04-23", 15),
    ],
)
def test_a_long_file_has_the_times_of_a_short_one(read_text, header, cell, hour):
    short, long = (read_text(f"lat,lon,t,{header}\n" + f"1,2,3,{cell}\n" * n) for n in (1, 1200))
    assert short.time.values[0] == np.datetime64(f"2020-04-23T{hour}")
    assert long.isel(obs=[-1]).identical(short)
