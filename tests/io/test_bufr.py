"""Made-up reports in WMO's own templates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.samples import bufr
from xda import XdaError, XdaWarning

WHEN = {"year": 2021, "month": 3, "day": 4, "hour": 6, "minute": 0}
REPORT = {f"#1#{name}": each for name, each in (WHEN | {"latitude": 41, "longitude": 11}).items()}
PLAIN = [301011, 301012, 301021, 12101]


def by_name(found):
    return dict(zip(found["variable"].values, found.value.values, strict=True))


def test_a_mountain_station_is_at_the_surface(read_text):
    keys = {
        "blockNumber": 1,
        "stationNumber": 49,
        "#1#pressure": 85_000,
        "#1#airTemperature": 270.25,
    }
    keys |= {"#1#nonCoordinatePressure": 84_000, "#2#airTemperature": 0.1, "#2#latitude": 5}
    keys |= {"#2#timePeriod": -6, "#1#totalPrecipitationOrTotalWaterEquivalent": -0.1}
    descriptors = [301090, 302031, 302032, 4025, 4024, 13011, 12101, 5001]
    found = read_text(b"ISMD01 XXXX 040600\r\r\n" + bufr(0, descriptors, REPORT | keys))
    assert by_name(found) == {
        "airTemperature": 270.25,
        "nonCoordinatePressure": 84_000,
        "totalPrecipitationPast6Hours": 0,
    }
    assert (found.lat[0], found.station[0], "pressure" in found) == (41, "01049", False)
    assert found.time.values[0] == np.datetime64("2021-03-04T06")


@pytest.mark.parametrize("compressed", [0, 1])
def test_several_reports_in_a_message(read_text, compressed):
    keys = {name: [each] * 2 for name, each in WHEN.items()}
    keys |= {"latitude": [41.0, 42.0], "longitude": [11.0, 11.0], "airTemperature": [280.0, 281.0]}
    found = read_text(bufr(0, PLAIN, keys, 2, compressed))
    assert_array_equal([found.lat, found.lon, found.value], [[41, 42], [11, 11], [280, 281]])


def test_a_balloon_drifts(read_text):
    keys = {"#1#pressure": 85_000, "#1#airTemperature": 270, "#1#timePeriod": 0}
    keys |= {"#2#pressure": 70_000, "#3#pressure": 50_000, "#3#airTemperature": 250}
    keys |= {"#3#timePeriod": 1200, "#3#latitudeDisplacement": 0.25}
    counts = {
        "inputExtendedDelayedDescriptorReplicationFactor": [3],
        "inputDelayedDescriptorReplicationFactor": [1],
    }
    found = read_text(bufr(2, [309052], REPORT | keys, **counts))
    assert_array_equal([found.value, found.pressure], [[270, 250], [85_000, 50_000]])
    assert_array_equal([found.lat, found.time.dt.minute], [[41, 41.25], [0, 20]])


@pytest.mark.parametrize(
    ("altitude", "pressure"), [(5000, 54_020), (11_000, 22_632), (13_000, 16_510)]
)
@pytest.mark.parametrize(("descriptor", "name"), [(7010, "flightLevel"), (7002, "height")])
def test_an_aircraft_is_at_its_standard_pressure(read_text, altitude, pressure, descriptor, name):
    keys = REPORT | {name: altitude, "airTemperature": 230}
    found = read_text(bufr(4, [*PLAIN[:3], descriptor, 12101], keys))
    assert_allclose(found.pressure, pressure, atol=1)


@pytest.mark.parametrize(("scheme", "bits", "flag"), [(2, 2, 3), (6, 4, 4)])
def test_a_flag_beside_a_value(read_text, scheme, bits, flag):
    keys = REPORT | {"airTemperature": 230, "#1#airTemperature->associatedField": flag}
    keys["#1#airTemperature->associatedField->associatedFieldSignificance"] = scheme
    descriptors = [*PLAIN[:3], 204000 + bits, 31021, 12101, 204000]
    assert read_text(bufr(0, descriptors, keys)).rejected.item()


def test_what_is_not_read_is_named(read_text):
    surface, satellite = (bufr(each, PLAIN, REPORT | {"airTemperature": 280}) for each in (0, 21))
    with pytest.warns(XdaWarning, match="1 of data category 21"):
        assert read_text(surface + satellite).sizes["obs"] == 1
    with pytest.raises(XdaError, match="category 21"):
        read_text(satellite)
    with pytest.raises(XdaError, match="cut short"):
        read_text(surface + surface[:-9])
