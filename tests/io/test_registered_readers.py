import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xda
from xda.io import sources

TABLE = pd.DataFrame({"Latitude": [1.0], "Long": 2.0, "Date": "23.04.2020", "t (degC)": 7.0})


@pytest.fixture(autouse=True)
def _own_table_of_formats(monkeypatch):
    monkeypatch.setattr(sources, "_FORMATS", dict(sources._FORMATS))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "today.own").write_bytes(bytes(20))
    return tmp_path / "today.own"


def is_own(path):
    return path.suffix == ".own"


@pytest.mark.parametrize("returned", [TABLE, TABLE.to_xarray().drop_vars("index")])
def test_names_times_and_units_are_handled_for_the_reader(returned, path):
    xda.register_reader("own", lambda path: returned, is_own)
    found = xda.read_observations(str(path), rename={"t": "t2m"})
    names = ("lat", "lon", "variable", "value", "units")
    assert [found[name].item() for name in names] == [1, 2, "t2m", 7, "degC"]
    assert found.time.values[0] == np.datetime64("2020-04-23")


def test_the_format_works_in_analyze_and_cycle(path):
    table = pd.DataFrame({"x": [1.0], "time": 1.0, "u": 3.0, "error": 1.0})
    xda.register_reader("own", lambda path: table, is_own)
    prior = xr.Dataset(
        {"u": (("member", "x"), np.outer([-1.0, 0, 1], [1, 1, 1]))}, {"x": [0, 1, 2]}
    )
    # Equal variances put the analysis halfway between 0 and 3.
    np.testing.assert_allclose(prior.xda.analyze(path, "etkf").u.mean("member"), 1.5)
    runs = [
        xda.cycle(lambda state, t0, t1: state, prior.assign_coords(time=0.0), obs, "etkf")
        for obs in (path, table)
    ]
    xr.testing.assert_equal(*runs)


def test_a_name_is_replaced_and_the_latest_reader_comes_first(path, read_text):
    asked = []
    for name, value in (("own", 1), ("NetCDF", 2), ("own", 3), ("own", 4)):
        xda.register_reader(
            name,
            lambda path, value=value: TABLE.assign(**{"t (degC)": value}),
            lambda path, value=value: asked.append(value) or is_own(path),
        )
    assert_array_equal(read_text("lat,lon,t\n1,2,9\n").value, [9])
    assert asked == [4, 2]
    assert_array_equal(xda.read_observations(path).value, [4])


@pytest.mark.parametrize(
    ("read", "recognises", "message"),
    [
        (lambda path: 1 / 0, is_own, r"'own' failed on .*today\.own.*ZeroDivisionError"),
        (lambda path: [1], is_own, r"'own' returned list for .*today\.own"),
        (lambda path: TABLE, lambda path: 1 / 0, r"could not tell whether .*today\.own"),
        (lambda path: TABLE[["t (degC)"]], is_own, r"no position in .*today\.own"),
    ],
)
def test_a_faulty_reader_is_reported_with_the_file(read, recognises, message, path):
    xda.register_reader("own", read, recognises)
    with pytest.raises(xda.XdaError, match=message):
        xda.read_observations(path)


def test_what_is_no_function_is_refused():
    with pytest.raises(xda.XdaError, match="two functions"):
        xda.register_reader("own", pd.read_csv, ".own")
