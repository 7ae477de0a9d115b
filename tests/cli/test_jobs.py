"""`xda inspect` with observations, and files of options."""

import os
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import oracle, problems
from xda.cli import config, main

PRIOR = problems.background(members=8)
PRIOR["temperature"].attrs["units"] = "K"
TABLE = problems.observations(PRIOR, 40)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRIOR.to_netcdf("in.nc")
    PRIOR.isel(member=0, drop=True).to_netcdf("one.nc")
    TABLE.to_csv("obs.csv", index=False)


def run(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def test_inspect_tells_what_becomes_of_each_row():
    holed = PRIOR.copy(deep=True)
    holed["temperature"][:, -2:] = np.nan
    holed.to_netcdf("holed.nc")
    wide = TABLE[["lon"]].assign(Latitude=43.0, Temp=TABLE["value"] - 273.15, wind=3.0)
    wide.loc[:4, "Latitude"] = [0, 0, 47.5, 47.5, 47.5]
    wide.to_csv("wide.csv", index=False)
    before = sorted(os.listdir())
    text = run("inspect holed.nc --obs wide.csv --rename Temp=temperature --units Temp=degC")
    kept = TABLE["value"][5:]
    for words in (
        "Latitude lat",
        "temperature: meets the background's temperature in K, from degC 35 used 2 outside grid",
        "3 masked: the background has no value there",
        f"observed {kept.min():.5g} to {kept.max():.5g}",
        "error to be estimated",
    ):
        assert words in " ".join(text.split())
    assert "Warning" not in text and sorted(os.listdir()) == before


def test_inspect_says_when_heights_are_used():
    ground = (PRIOR["lon"] * 100 + 0 * PRIOR["lat"]).assign_attrs(units="m")
    PRIOR.assign(orography=ground).to_netcdf("hills.nc")
    TABLE.assign(elevation=TABLE["lon"] * 100 + 50).to_csv("high.csv", index=False)
    assert "lapse rate" in run("inspect hills.nc --obs high.csv")
    assert "lapse rate" not in run("inspect hills.nc --obs high.csv --radius 300")


def test_inspect_counts_checks_only_where_it_can():
    TABLE.assign(value=[60, *[10] * 39]).to_csv("obs.csv", index=False)
    line = "inspect in.nc --obs obs.csv --qc background"
    assert "39 of 40 observations will be used" in run(f"{line} --radius 300")
    assert "40 of 40 observations will be used by letkf.\nThe checks of --qc" in run(line)


def test_inspect_explains_the_columns_before_it_refuses_them():
    TABLE.assign(variable="temprature").to_csv("obs.csv", index=False)
    text = run("inspect in.nc --obs obs.csv", code=1)
    assert text.index("Read ") < text.index("Did you mean 'temperature'")


def test_a_file_gives_options_and_flags_override_it():
    TABLE.rename(columns={"lat": "a", "lon": "b"}).to_csv("odd.csv", index=False)
    Path("o.toml").write_text(
        'method = "oi"\nlength-scale = "90 km"\nbackground_error = 2\nmax_obs = "none"\n'
        'rename = { a = "lat" }\nbounds = { temperature = [0, "none"] }\n[obs_error]\n'
        "temperature = 0.3\n"
    )
    run("analyze one.nc --obs odd.csv -o out.nc --config o.toml --obs-error 0.6 --rename b=lon")
    options = {"length_scale": 90, "background_error": 2, "max_obs": None, "obs_error": 0.6}
    expected = oracle.analyze(PRIOR.isel(member=0, drop=True), TABLE, "oi", **options)
    np.testing.assert_allclose(xr.load_dataset("out.nc").temperature, expected.temperature)


@pytest.mark.parametrize(
    ("background", "given"),
    [
        ("one.nc", "--max-obs none --bounds temperature=9: --units temperature=K"),
        ("in.nc", "--rtps 0.3 --vertical-radius none"),
        ("one.nc", "--method enoi --ensemble in.nc"),
    ],
)
@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
def test_what_tune_writes_repeats_what_it_was_given_and_prints(background, given):
    os.mkdir("deep")
    files = f"{background} --obs obs.csv"
    printed = run(f"tune {files} {given} -o deep/o.toml").splitlines()[-1]
    run(f"analyze {files} -o flags.nc {given} {printed}")
    assert "Estimated" not in run(f"analyze {files} -o file.nc --config deep/o.toml")
    xr.testing.assert_equal(xr.load_dataset("flags.nc"), xr.load_dataset("file.nc"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("radius = 300km", "not TOML"),
        ("raduis = 300", "Did you mean 'radius'"),
        ('rename = "a=b"', "rename = { Temp"),
        ("role = { member = 3 }", "role = { member"),
        ("radius = -1", "positive"),
        ("radius = 2020-01-01", "radius"),
        ("length_scale = 3", "no option 'length_scale'"),
        ('ensemble = "absent.nc"', "no file"),
    ],
)
def test_a_faulty_file_gets_one_message(text, words):
    Path("o.toml").write_text(text)
    assert words in run("analyze in.nc --obs obs.csv -o out.nc --config o.toml", code=1)


def test_no_input_is_overwritten_by_options():
    assert "overwrite an input" in run("tune in.nc --obs obs.csv -o obs.csv", code=1)


LEAVES = st.booleans() | st.integers(-99, 99) | st.floats(allow_nan=False) | st.text()
VALUES = st.recursive(LEAVES, lambda e: st.lists(e) | st.dictionaries(st.text(), e), max_leaves=6)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(VALUES)
def test_any_value_is_written_as_toml(value):
    assert tomllib.loads(config.dumps({"qc": value}, Path())) == {"qc": value}
