"""Expected values come from the definitions of the units."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xda import XdaError
from xda.units import convert, factor, is_known

CELSIUS = ["C", "°C", "ºC", "℃", "degC", "deg C", "Celsius", "Grad C", "degree_Celcius"]


@pytest.mark.parametrize("celsius", [*CELSIUS, "degrees_C", "Degrees Celsius"])
@pytest.mark.parametrize("kelvin", ["K", "deg K", "kelvin"])
def test_a_value_moves_with_the_zero_point_and_a_difference_does_not(celsius, kelvin):
    assert convert([0, 20], celsius, kelvin) == pytest.approx([273.15, 293.15])
    assert convert([1.5], celsius, kelvin, difference=True) == [1.5]


def test_fahrenheit():
    assert convert([32, 212, -40], "F", "degC") == pytest.approx([0, 100, -40], abs=1e-12)
    assert convert([9], "°F", "K", difference=True) == pytest.approx([5])


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("m s**-1", "meter second-1", 1),
        ("m s⁻¹", "M/S", 1),
        ("ms-1", "m.s^-1", 1),
        ("meters per second", "km/h", 3.6),
        ("kt", "m s-1", 1852 / 3600),
        ("g/kg", "kg kg-1", 1e-3),
        ("g kg-1", "1", 1e-3),
        ("%", "(0 - 1)", 0.01),
        ("mb", "Pa", 100),
        ("10000.0 Pa", "decibar", 1),
        ("gpm", "km", 1e-3),
        ("Degree true", "radians", math.pi / 180),
        ("degrees_north", "degree", 1),
        ("mS.cm-1", "S m-1", 0.1),
        ("W/m2", "J m-2 h-1", 3600),
        ("kg/(m2 s)", "kg/m^2/day", 86400),
        ("degC/day", "K h-1", 1 / 24),
        ("10^-6 m", "µm", 1),
        ("micromole/kg", "mol kg-1", 1e-6),
        ("psu", "kg/kg", 1e-3),
    ],
)
def test_factors(source, target, expected):
    assert factor(source, target) == pytest.approx(expected)
    assert convert([2], source, target) == pytest.approx([2 * expected])


@pytest.mark.parametrize("target", ["PSU", "1e-3", "0.001", "1", "g/kg", "PSS-78", "ppt"])
def test_salinity_keeps_its_numbers(target):
    assert convert([35], "psu", target) == convert([35], target, "psu") == [35]


def test_round_pressures_stay_round():
    levels = np.arange(1, 1100)
    assert (convert(levels * 100, "Pa", "hPa") == levels).all()


def test_mistakes_name_cause_and_cure():
    with pytest.raises(XdaError, match=r"'blorp' is not a known unit.*units="):
        convert([1], "blorp", "K")
    with pytest.raises(XdaError, match=r"different things.*units="):
        convert([1], "m", "K")
    assert convert([1], "CODE_TABLE", "CODE_TABLE").dtype == np.float64


@pytest.mark.parametrize(
    "text", ["", "9**9**9**9", "m^999999999", "__import__('os')", "m" * 10**5, "kg/m2 s", "dB", "0"]
)
def test_odd_text_is_unknown(text):
    assert not is_known(text)
    assert factor(text, "m") is None


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text("mskgKC°%/*^-+.()e0139 _", max_size=14) | st.text(max_size=8))
def test_any_text_is_unknown_or_equal_to_itself(text):
    assert factor(text, text) == (1.0 if is_known(text) else None)


def test_everyday_units_do_not_import_pint():
    script = """
import sys
from xda.units import convert, factor
for unit in ["", "1", "degrees", "degrees_east", "metres", "millibar", "dbar", "hours", "days"]:
    factor(unit, "km"), factor(unit, "Pa"), factor(unit, "s")
convert([1], "W m**-2", "W/m2"), convert([1], "degC", "K")
sys.exit("pint" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    "tenths",
    ["0.1 degC", "0.1degC", "1e-1 °C", "degC/10", "1/10 °C", "tenths of degrees C", "°C (tenths)"],
)
def test_a_scaled_temperature_keeps_its_zero_point(tenths):
    assert convert([215], tenths, "K") == pytest.approx([294.65])
    assert convert([294.65], "K", tenths) == pytest.approx([215])
    assert convert([5], tenths, "K", difference=True) == pytest.approx([0.5])


def test_a_zero_point_may_be_stated_and_a_rate_has_none():
    assert convert([20], "K @ 273.15", "degF") == pytest.approx([68])
    assert convert([10], "0.1 degC/h", "K/h") == pytest.approx([1])


def test_db_is_a_decibar_but_a_decibel_is_not():
    assert factor("db", "Pa") == 1e4
    assert factor("dB", "Pa") is None
