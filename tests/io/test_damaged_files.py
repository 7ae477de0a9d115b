"""Any damage to a file that xda's own parsers read gives a result or an XdaError.

XDA_MUTATIONS sets the number of tries for each sample, for a longer run.
"""

import json
import os
import random
import re
import tracemalloc
import warnings

import numpy as np
import pytest

from tests.io.samples import binary_dart
from xda import XdaError, XdaWarning

_POINT = {"type": "Point", "coordinates": [11, 41.5, 3]}
SAMPLES = {
    "titled": "# Lat: 41, Lon: 11\n# Time zone: CET\n# Missing value: -77\nDate;Time;T;T_qc;T_err\n"
    ";;°C;;K\n23.04.2020;15:00;1,5;good;0,5\n"
    "#24.04.2020;16:00;9;bad;1\n25.04.2020;17:30;-77;ok;1\n",
    "long": "id,time,tz,lat,lon,depth,pressure,variable,value,error,units\n"
    "01049,2020-04-23 15:00,Europe/Rome,41°30'N,11W,900,10,t,1.5,0.1,K\n"
    "B,2020-04-23T16:00:30,5.5,41.5,-11,900,200,s,35,0.2,psu\n",
    "spaces": "%x y year month day hour minute u (m/s)\n"
    "1 2 2020 4 23 15 30 3\n2 3 2020 4 24 0 0 4\n",
    "numbers": "lat|lon|unix_time|date|t\n"
    "1|2|1587646800|2020042312|3\n1|2|1587646900|2020042400|4\n",
    "isd": 'DATE,LATITUDE,LONGITUDE,WND,TMP\n2021-03-04,41,11,"120,1,N,0031,7","+0215,1"\n'
    '2021-03-05,41,11,"999,9,C,0000,1","-0034,3"\n',
    "cast": "CTD,2021X\nDATE = 20210304\nTIME = 0615\nLATITUDE = -41.5\nLONGITUDE = 11\n"
    "CTDPRS,CTDTMP,CTDTMP_FLAG_W\nDBAR,ITS-90,\n2.0,14.5,2\n4.0,14.1,4\nEND_DATA\n",
    "wkt": "geometry,t\nSRID=4326;POINT Z (11 41 3),280\nPOINT (12 42),281\n",
    "json": json.dumps(
        {
            "lat": 1,
            "lon": 2,
            "units": {"t": "K"},
            "hourly": {"time": ["2020-01-01T01:00"] * 2, "t": [1, None]},
        }
    ),
    "split": json.dumps({"columns": ["lat", "lon", "t"], "index": [0, 1], "data": [[1, 2, 3]] * 2}),
    "geojson": json.dumps(
        {
            "type": "FeatureCollection",
            "features": [
                {
                    "type": "Feature",
                    "geometry": _POINT,
                    "properties": {"t": {"value": 1, "unit": "K"}},
                }
            ]
            * 2,
        }
    ),
    "dart": " obs_sequence\nobs_type_definitions\n 1\n 5 ARGO_SALINITY\n num_copies: 1 num_qc: 1\n"
    " num_obs: 1 max_num_obs: 1\nobservations\nQC\n"
    " first: 1 last: 1\n OBS 1\n 35.0\n 0\n -1 -1 -1\n"
    "obdef\nloc3d\n 1.0 0.5 100.0 3\nkind\n 5\n 3600 153005\n 1.0\n",
    "binary dart": binary_dart(extra=[("2i", 1, 2)]),
}
_PIECES = [
    *b', ; | " # % // - : . ( ) [ ] { } \\ e 0 24 99 1e308 -1e20 9e18 inf nan null true'.split(),
    *b'[] {} "" [[1]] {"a":1} "\\ud800" lat time value error units rejected obs x'.split(),
    *(b"\n", b"\t", b" ", b"", b"\0", b"\xff", b"\xff\xff\xff\x7f", "−²".encode(), b"9" * 30),
]


def mutated(data, chance):
    """With a few of its words or bytes replaced, repeated, moved or cut off."""
    for _ in range(chance.randint(1, 3)):
        spans = [each.span() for each in re.finditer(rb'"\w*"|[\w.]+|.', data, re.S)] or [(0, 0)]
        (start, end), other = chance.choice(spans), chance.choice(spans)
        piece = chance.choice(
            [chance.choice(_PIECES)] * 4
            + [data[slice(*other)], data[start : other[1]], chance.randbytes(end - start)]
        )
        data = data[:start] + piece + data[end:] * (chance.random() > 0.05)
    return data


def answer(read_text, data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", XdaWarning)
        try:
            found = read_text(data)
        except XdaError:
            return
    assert found.value.dtype == found.error.dtype == np.float64


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_is_read_or_refused(read_text, name):
    sample = SAMPLES[name] if isinstance(SAMPLES[name], bytes) else SAMPLES[name].encode()
    with warnings.catch_warnings(action="ignore", category=XdaWarning):
        assert read_text(sample).value.notnull().any()
    chance = random.Random(name)
    for _ in range(int(os.environ.get("XDA_MUTATIONS", 60))):
        data = mutated(sample, chance)
        try:
            answer(read_text, data)
        except Exception as error:
            error.add_note(repr(data))
            raise


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon," + "t" * 100_000 + "\n" + "1,2,3\n" * 9000,
        "lat,lon,variable,value\n1,2," + "t" * 100_000 + ",3\n" + "1,2,t,3\n" * 9000,
        "lat,lon,t,t_qc\n1,2,3,"
        + "t" * 100_000
        + "\n"
        + "".join(f"1,2,3,{n}\n" for n in range(9000)),
        "lat,lon,x,x_units,t\n1,2,3," + "m" * 100_000 + ",4\n" + "1,2,3,,4\n" * 9000,
        "lat,lon" + "".join(f",a{n},id{n}" for n in range(700)) + ("\n1,2" + ",3,b" * 700) * 20,
        json.dumps(
            {"lat": 1, "lon": 1, **dict.fromkeys(map(str, range(4000)), 1), "a": [{"t": 1}] * 9000}
        ),
    ],
    ids=["header", "variable", "flag", "units", "riders", "constants"],
)
def test_memory_stays_in_proportion(read_text, text):
    tracemalloc.start()
    try:
        answer(read_text, text)
        assert tracemalloc.get_traced_memory()[1] < 500 * len(text)
    finally:
        tracemalloc.stop()
