"""Flags by CF section 3.5, by plain words, and by the user's own list."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xda import XdaError, XdaWarning, read_observations


def flagged(flags, name="f", owner="t", **attrs):
    columns = {each: ("n", np.ones(len(flags))) for each in ("lat", "lon", "t")}
    source = xr.Dataset(columns | {name: ("n", flags, attrs)})
    if owner:
        source[owner].attrs["ancillary_variables"] = name
    return source


def rejected(source, **options):
    found = read_observations(source, **options)
    return "".join(".x"[int(each)] for each in found.rejected.values)


@pytest.mark.parametrize(
    ("flags", "attrs", "expected"),
    [
        ([0, 1, 2, 3], {"flag_masks": [1, 2], "flag_meanings": "day bad_retrieval"}, "..xx"),
        ([np.nan, 2], {"flag_masks": "1b, 2b", "flag_meanings": "day, failed"}, ".x"),
        (np.int8([1, -127]), {"flag_masks": np.int8([1, -128]), "flag_meanings": "a bad"}, ".x"),
        (
            [1, 4, 8, 13],
            {"flag_masks": [1, 12, 12], "flag_values": [1, 4, 12], "flag_meanings": "a b bad"},
            "...x",
        ),
        ([0, 1], {"flag_values": "0 1", "flag_meanings": "not_bad not_valid"}, ".x"),
        ([b"A", b"B"], {"flag_values": "A B", "flag_meanings": "good rejected"}, ".x"),
    ],
)
def test_values_and_masks(flags, attrs, expected):
    assert rejected(flagged(flags, **attrs)) == expected


@pytest.mark.parametrize(("name", "owner"), [("f", "lat"), ("quality_flag", ""), ("t_qf", "")])
def test_flags_of_the_position_and_of_nothing_in_particular(name, owner):
    attrs = {"flag_values": [1, 4], "flag_meanings": "good bad"}
    assert rejected(flagged([1, 4], name, owner, **attrs)) == ".x"


def test_a_flag_rejects_only_its_own_variable():
    source = flagged([4], "qc", flag_values=[4], flag_meanings="bad").assign(u=("n", [1.0]))
    assert rejected(source) == "x."
    table = pd.DataFrame({"lat": [1], "lon": 2, "t": 3, "t_qc": 4, "u": 5, "check": 0})
    assert rejected(table, reject={"t_qc": 4, "check": 1}) == "x."
    assert rejected(table, reject={"t_qc": [], "check": 0}) == "xx"


@pytest.mark.parametrize("meanings", ["good suspect", "clear cloudy", "accepted inversion"])
def test_doubts_are_named_and_can_be_settled(meanings):
    source, word = flagged([0, 1], flag_values=[0, 1], flag_meanings=meanings), meanings.split()[1]
    with pytest.warns(XdaWarning, match=f"'{word}'.*reject="):
        assert rejected(source) == ".."
    assert rejected(source, reject={"f": word}) == rejected(source, reject={"f": 1}) == ".x"


def test_codes_that_nothing_explains_are_named():
    table = pd.DataFrame({"lat": 1, "lon": 2, "t": 3, "t_flag": ["good", "Bad", ""]})
    assert rejected(table) == ".x."
    table["t_flag"] = [1, 4, 1]
    with pytest.warns(XdaWarning, match="'t_flag'.*'1', '4', of unknown meaning"):
        read_observations(table)
    assert rejected(read_observations(table, reject={"t_flag": [3, 4]})) == ".x."
    with pytest.raises(XdaError, match="Did you mean 't_flag'"):
        read_observations(table.assign(t_flag=1), reject={"t_flog": 4})


def test_each_of_several_columns_called_flag_follows_its_variable(read_text):
    found = read_text("lat,lon,T (K),Flag,RH,Flag\n1,2,3,bad,4,ok\n1,2,3,ok,4,bad\n")
    assert list(found.rejected.values) == [True, False, False, True]


def test_a_lone_status_is_a_flag_where_it_speaks_of_quality():
    table = pd.DataFrame({"lat": [1, 2], "lon": 2, "t": 3})
    assert rejected(table.assign(Status=["OK", "FAILED"])) == ".x"
    with pytest.warns(XdaWarning, match="'status'.*'0', '4', of unknown meaning"):
        read_observations(table.assign(status=[0, 4]))
    for others in ({"status": ["active", "closed"]}, {"status": [0, 4], "used": [True, False]}):
        assert "rejected" not in read_observations(table.assign(**others))
