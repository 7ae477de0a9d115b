"""The same stations as workbooks, Parquet, JSON, GeoJSON, GeoDataFrames and in archives."""

import bz2
import datetime
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.samples import STATIONS, saved, workbook
from xda import XdaError, XdaWarning, read_observations

FRAME = pd.DataFrame(STATIONS)
RECORDS = FRAME.to_dict("records")
ROWS = [list(STATIONS), *FRAME.to_numpy().tolist()]
UTM = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform


def assert_stations(found):
    assert list(found["variable"].values) == ["t", "t"]
    assert_allclose([found.lat, found.lon, found.value], list(STATIONS.values()), rtol=1e-12)


def features(place=lambda lon, lat: [lon, lat], kind="Point"):
    listed = [
        {
            "type": "Feature",
            "geometry": {"type": kind, "coordinates": place(each["lon"], each["lat"])},
            "properties": {"t": each["t"]},
        }
        for each in RECORDS
    ]
    return {"type": "FeatureCollection", "features": listed, "numberMatched": 2}


DOCUMENTS = {
    **{
        each: FRAME.to_json(orient=each)
        for each in ("records", "columns", "index", "split", "table")
    },
    "lines": FRAME.to_json(orient="records", lines=True),
    "fenced": f"// stations\n```json\n{json.dumps(RECORDS)}\n```\n",
    "arrays": STATIONS,
    "rows": ROWS,
    "wrapped": {"count": 2, "links": [{"to": "a"}] * 9, "results": {"items": RECORDS}},
    "erddap": {"table": {"columnNames": ROWS[0], "rows": ROWS[1:]}},
    "by name": dict(zip("AB", RECORDS, strict=True)),
    "nested": [{"place": {"lat": a, "lon": b}, "reports": [{"t": c}]} for a, b, c in ROWS[1:]],
    "quantities": [{"lat": a, "lon": b, "t": {"value": c, "unit": "K"}} for a, b, c in ROWS[1:]],
    "text": [{name: str(value) for name, value in each.items()} for each in RECORDS],
    "geojson": features(),
    "geojson with heights": features(lambda lon, lat: [lon, lat, 12.0]),
    "geojson projected": features(UTM) | {"crs": {"properties": {"name": "EPSG:32632"}}},
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_json(read_text, name):
    document = DOCUMENTS[name]
    assert_stations(read_text(document if isinstance(document, str) else json.dumps(document)))


def test_json_series_with_units_and_a_zone(read_text):
    document = {"latitude": 41, "longitude": 11, "took_ms": 0.1, "timezone": "Europe/Rome"}
    document["hourly_units"] = {"t": "°C"}
    document["hourly"] = {"time": ["2021-03-04T01:00", "2021-03-04T02:00"], "t": [7.5, None]}
    found = read_text(json.dumps(document))
    assert_array_equal([found.value, found.time.dt.hour], [[7.5, np.nan], [0, 1]])
    assert found["units"].values[0] == "°C"
    document["daily"] = {"time": ["2021-03-04", "2021-03-05"], "rain": [1, 2]}
    with pytest.warns(XdaWarning, match="'daily/time' is not read"):
        read_text(json.dumps(document))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(RECORDS)[:-9], "JSON but is damaged or cut short"),
        ("[" * 100_000, "JSON"),
        ('{"a":' * 99 + "1" + "}" * 99, "nested"),
        ("[]", "holds no table"),
        (json.dumps([{f"k{n}": 1} for n in range(4000)]), "nearly all"),
        (json.dumps(features(lambda x, y: [[x, y]] * 2, "LineString")), "Row 1.* not a point"),
    ],
    ids=lambda each: each[:20],
)
def test_json_mistakes(read_text, text, message):
    with pytest.raises(XdaError, match=message):
        read_text(text)


def test_a_sheet_is_laid_out_like_a_text_table(read_text):
    when = datetime.datetime(2021, 3, 4, 6, 30)
    rows = [["Stations, by lat and lon"], [], [None, "id", "time", "lat", "lon", "t\n(K)"]]
    rows += [[None, "01049", when, "41,0", "11,0", "281,5"], [None, 7, when, "41,5", 10.5, 279.125]]
    found = read_text(saved(workbook(notes=[["lat", "latitude"], ["lon", "longitude"]], data=rows)))
    assert_stations(found)
    assert (list(found["id"].values), found["units"].values[0]) == (["01049", "7"], "K")
    assert_array_equal(found.time, [np.datetime64(when)] * 2)


def test_merged_cells_and_further_sheets(read_text):
    book = workbook(first=ROWS, second=ROWS)
    book["first"].merge_cells("A2:A3")
    with pytest.warns(XdaWarning, match="'first'.*not 'second'"):
        assert list(read_text(saved(book)).lat.values) == [41, 41]


def test_a_damaged_or_hollow_workbook(read_text):
    book = workbook(data=ROWS)
    with pytest.raises(XdaError, match="cut short"):
        read_text(saved(book)[:-30])
    book["data"]["ZZ1000000"] = 1
    with pytest.raises(XdaError, match="nearly all"):
        read_text(saved(book))


def test_parquet(read_text):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    frame = FRAME.assign(time=pd.Timestamp("2021-03-04 07:00", tz="Europe/Rome"))
    found = read_text(data := frame.set_index("time").to_parquet())
    assert_stations(found)
    assert list(found.time.dt.hour.values) == [6, 6]
    with pytest.raises(XdaError, match="Parquet but is damaged or cut short"):
        read_text(data[:-20])
    schema = pyarrow.schema(
        [
            pyarrow.field(name, "f8", metadata={"units": "K"} if name == "t" else None)
            for name in STATIONS
        ]
    )
    parquet.write_table(pyarrow.table(STATIONS, schema), stream := io.BytesIO())
    assert read_text(stream.getvalue())["units"].values[0] == "K"


@pytest.mark.parametrize("crs", [4326, 32632])
def test_geodataframes_and_geoparquet(read_text, crs):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(FRAME.lon, FRAME.lat)
    frame = geopandas.GeoDataFrame(FRAME[["t"]], geometry=points, crs=4326).to_crs(crs)
    frame.to_parquet(stream := io.BytesIO())
    for found in (
        read_observations(frame),
        read_text(stream.getvalue()),
        read_text(frame.to_json()),
    ):
        assert_stations(found)
    with pytest.raises(XdaError, match="not a point"):
        read_observations(frame.set_geometry(frame.to_crs(32632).buffer(5)))


def test_points_in_wkt(read_text):
    text = "geometry,t\n" + "".join(f"POINT ({b} {a}),{c}\n" for a, b, c in ROWS[1:])
    with pytest.warns(XdaWarning, match="no coordinate system"):
        assert_stations(read_text(text))
    assert_stations(read_text(text.replace("POINT", "SRID=4326;POINT")))
    assert read_text("geometry,t\nPOINT (5000 700),1\n").x.item() == 5000


def test_compressed_files(read_text):
    text = FRAME.to_csv(index=False).encode()
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("stations.csv", text)
    for data in (bz2.compress(text), lzma.compress(text), stream.getvalue()):
        assert_stations(read_text(data))
        with pytest.raises(XdaError, match="cut short"):
            read_text(data[:-9])
