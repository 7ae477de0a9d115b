import math

import pytest

from xda.state.bounds import natural_bounds

RAIN, POSITIVE = (0, math.inf, True), (0, math.inf, False)
FRACTION, PERCENT = (0, 1, False), (0, 100, False)


@pytest.mark.parametrize(
    ("name", "standard_name", "unit", "expected"),
    [
        ("a", "precipitation_amount", "kg m-2", RAIN),
        ("a", "lwe_thickness_of_precipitation_amount", "mm", RAIN),
        ("a", "thickness_of_rainfall_amount", "", RAIN),
        ("a", "convective_snowfall_flux", "kg m-2 s-1", RAIN),
        ("a", "surface_snow_thickness", "m", POSITIVE),
        ("a", "sea_ice_area_fraction", "1", FRACTION),
        ("a", "sea_ice_area_fraction", "%", PERCENT),
        ("a", "relative_humidity", "percent", PERCENT),
        ("a", "relative_humidity", "", POSITIVE),
        ("a", "specific_humidity", "g/kg", POSITIVE),
        ("a", "mass_concentration_of_chlorophyll_a_in_sea_water", "mg m-3", POSITIVE),
        ("a", "wind_speed", "knots", POSITIVE),
        ("tp", "unknown", "m", RAIN),
        ("tcc", "", "(0 - 1)", FRACTION),
        ("RH", "", "%", PERCENT),
        ("Total_precipitation", "", "", RAIN),
        ("rain", "", "mm/h", RAIN),
        ("pm2.5", "", "ug m-3", POSITIVE),
        ("tp", "", "s", None),
        ("pr", "", "hPa", None),
        ("pr", "", "", None),
        ("rain", "air_temperature", "K", None),
        ("rain_anomaly", "precipitation_amount", "mm", None),
        ("log_rain", "precipitation_amount", "", None),
        ("rain", "", "dBZ", None),
        ("a", "tendency_of_sea_ice_area_fraction_due_to_dynamics", "s-1", None),
        ("a", "change_over_time_in_surface_snow_amount", "kg m-2", None),
        ("a", "eastward_wind", "m s-1", None),
        ("terrain", "", "m", None),
    ],
)
def test_bounds_follow_from_names_and_units(name, standard_name, unit, expected):
    assert natural_bounds(name, {"standard_name": standard_name, "units": unit}) == expected


def test_grib_names_count_and_a_long_name_can_deny_them():
    attrs = {"GRIB_shortName": "r", "GRIB_name": "Relative humidity", "units": "%"}
    assert natural_bounds("r", attrs) == PERCENT
    assert natural_bounds("r", attrs | {"long_name": "Humidity anomalies"}) is None
