import os
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from tests import oracle, problems
from xda.cli import main
from xda.pipeline.blocks import update_block


@pytest.fixture
def prior():
    return problems.background(members=4)


@pytest.fixture
def table(prior):
    return problems.observations(prior, 20)


@pytest.fixture(autouse=True)
def folder(prior, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prior.to_netcdf("in.nc")
    table.to_csv("obs.csv", index=False)
    return tmp_path


def run(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def load(path):
    return xr.load_dataset(path, engine="zarr" if str(path).endswith("zarr") else "netcdf4")


def members(prior, **options):
    for number in range(4):
        one = prior.isel(member=number, drop=True).assign(note=("word", [b"a", b"bc"]), step=7)
        one.to_netcdf(f"m{number}.nc", **options)
    return "m0.nc m1.nc m2.nc m3.nc"


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_analyze_writes_the_analysis_and_sums_it_up(prior, table, output):
    table.loc[0, "lat"] = 0.0
    table.to_csv("obs.csv", index=False)
    for _ in range(2):  # the second replaces the first
        text = run(f"analyze in.nc --obs obs.csv -o {output} --method letkf --radius 300km")
    expected = oracle.analyze(prior, table, "letkf", radius=300)
    problems.assert_close(load(output), expected, prior)
    before, after = (
        np.sqrt(np.nanmean((table["value"] - oracle.observe(each, table).mean(axis=1)) ** 2))
        for each in (prior, expected)
    )
    assert "19 used, 1 dropped\n  1 outside grid" in text
    assert f"{before:.4g} before, {after:.4g} after" in text
    assert load(output).attrs["xda_format_version"] == 1
    assert sorted(os.listdir()) == ["in.nc", "obs.csv", output]


def test_a_large_block_is_stored_in_smaller_chunks(prior, table, monkeypatch):
    monkeypatch.setattr("xda.pipeline.lazy_files._LARGEST_CHUNK", prior["temperature"].nbytes // 2)
    run("analyze in.nc --obs obs.csv -o out.zarr --method letkf --radius 300km")
    assert load("out.zarr")["temperature"].encoding["chunks"] == (
        1,
        *prior["temperature"].shape[1:],
    )
    problems.assert_close(
        load("out.zarr"), oracle.analyze(prior, table, "letkf", radius=300), prior
    )


def test_files_with_unequal_numbers_of_members_are_saved_as_zarr(prior, table):
    prior = prior.assign(kept=prior["temperature"] * 2)
    prior.isel(member=[0]).to_netcdf("one.nc")
    prior.isel(member=[1, 2, 3]).to_netcdf("three.nc")
    flags = "--method letkf --radius 300km --variables temperature"
    run(f"analyze one.nc three.nc --obs obs.csv -o out.zarr {flags}")
    np.testing.assert_array_equal(load("out.zarr")["kept"], prior["kept"])


def test_sections_of_unequal_size_are_saved_as_zarr(prior, monkeypatch):
    monkeypatch.setattr("xda.pipeline.plan.SECTION_VALUES", 4 * 32)
    (table := problems.observations(prior, 202)).to_csv("obs.csv", index=False)
    run("analyze in.nc --obs obs.csv -o out.nc --method letkf --radius 300km --diagnostics d.zarr")
    saved = xr.open_zarr("d.zarr", group="observations/members")["background"]
    np.testing.assert_allclose(saved, oracle.observe(prior, table), rtol=1e-12)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method cressman --radius 300km,150", {"method": "cressman", "radius": [300, 150]}),
        (
            "--method oi --length-scale 90km --background-error 2 --max-obs none "
            "--obs-error temperature=0.3",
            {
                "method": "oi",
                "length_scale": 90,
                "background_error": 2,
                "max_obs": None,
                "obs_error": 0.3,
            },
        ),
        (
            "--method enkf --radius 300 --localization B --seed 3 --inflation 1.1",
            {"method": "enkf", "radius": 300, "localization": "B", "seed": 3, "inflation": 1.1},
        ),
    ],
)
def test_flags_are_the_methods_options(prior, table, flags, options):
    run(f"analyze in.nc --obs obs.csv -o out.nc {flags}")
    problems.assert_close(load("out.nc"), oracle.analyze(prior, table, **options), prior)


def test_several_tables_with_other_names_and_units(prior, table):
    prior["temperature"].attrs["units"] = "K"
    prior.rename(member="init").drop_vars("init").to_netcdf("in.nc")
    wide = table[["lat", "lon"]].assign(Temp=table["value"] - 273.15)
    wide[:8].to_csv("a.csv", index=False)
    wide[8:].to_csv("b.csv", index=False, sep=";", decimal=",")
    flags = "--rename Temp=temperature --units temperature=degC --obs-error 0.4 --role member=init"
    run(
        f"analyze in.nc --obs a.csv --obs b.csv -o out.nc --radius 300 {flags} --diagnostics all.nc"
    )
    expected = oracle.analyze(prior, table, "letkf", radius=300, obs_error=0.4)
    np.testing.assert_allclose(load("out.nc")["temperature"], expected["temperature"], atol=1e-6)
    with xr.open_datatree("all.nc", engine="netcdf4") as saved:
        np.testing.assert_allclose(saved["observations"]["value"], table["value"])


def test_one_file_for_each_member_in_and_out(prior, table):
    inputs = members(prior, format="NETCDF3_CLASSIC", unlimited_dims=["word"])
    expected = oracle.analyze(prior, table, "letkf", radius=300)["temperature"]
    run(f"analyze {inputs} --obs obs.csv -o out.nc --radius 300")
    np.testing.assert_allclose(load("out.nc")["temperature"], expected, atol=1e-6)
    run(f"analyze {inputs} --obs obs.csv -o restart/ --radius 300")
    run("analyze in.nc --obs obs.csv -o an_{member:03d}.nc --radius 300")
    for number in range(4):
        saved, original = load(f"restart/m{number}.nc"), load(f"m{number}.nc")
        np.testing.assert_allclose(saved["temperature"], expected[number], atol=1e-6)
        xr.testing.assert_equal(saved.drop_vars("temperature"), original.drop_vars("temperature"))
        np.testing.assert_array_equal(
            load(f"an_00{number + 1}.nc")["temperature"], saved["temperature"]
        )
    with netCDF4.Dataset("restart/m0.nc") as file:
        assert file.file_format == "NETCDF3_CLASSIC"
        assert file.dimensions["word"].isunlimited()


def test_packed_members_get_a_packing_that_fits(prior, table):
    prior["temperature"][:, 0, 0] = np.nan
    packing = {"dtype": "int16", "scale_factor": 2e-4, "add_offset": 10.0, "_FillValue": -32767}
    inputs = members(prior, encoding={"temperature": packing})
    table.assign(value=40.0).to_csv("obs.csv", index=False)
    run(f"analyze {inputs} --obs obs.csv -o restart/ --method cressman --radius 200")
    expected = oracle.analyze(prior, table.assign(value=40.0), "cressman", radius=200)
    saved = load("restart/m1.nc")["temperature"]
    assert saved.encoding["dtype"] == "int16"
    np.testing.assert_allclose(saved, expected["temperature"][1], atol=1e-3)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("in.nc --obs obs.csv -o in.nc", "overwrite an input"),
        ("in.nc --obs obs.csv -o link.nc", "overwrite an input"),
        ("in.nc --obs obs.csv -o ./", "overwrite an input"),
        ("in.nc --obs obs.csv -o out.nc --diagnostics obs.csv", "overwrite an input"),
        ("in.nc --obs obs.csv -o out.nc --diagnostics out.nc", "same path"),
        ("in.nc --obs obs.csv -o no/such/out.nc", "Create its folder"),
        ("missing.nc --obs obs.csv -o out.nc", "no file 'missing.nc'"),
        ("obs.csv --obs obs.csv -o out.nc", "cannot be opened"),
        ("in.nc --obs missing.csv -o out.nc", "missing.csv"),
        ("in.nc --obs obs.csv -o out.nc --radius 0", "positive number"),
        ("in.nc --obs obs.csv -o out.nc --method nope", "no method 'nope'"),
        ("in.nc --obs obs.csv -o out.nc --length-scale 3", "no option 'length_scale'"),
        ("in.nc --obs obs.csv -o out.nc --rename Temp", "NAME=VALUE"),
        ("in.nc in.nc --obs obs.csv -o out.nc", "named twice"),
        ("in.nc --obs obs.csv -o out{run}.nc", "may hold only {member}"),
        ("in.nc shifted.nc --obs obs.csv -o out.nc", "differs from 'in.nc' in 'lon'"),
    ],
)
def test_a_mistake_prints_one_message_and_harms_nothing(prior, folder, line, words):
    (folder / "out.nc").write_text("earlier")
    os.link("in.nc", "link.nc")
    prior.assign_coords(lon=prior["lon"] + 1).to_netcdf("shifted.nc")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    errors = [each for each in run(f"analyze {line}", code=1).splitlines() if "Error:" in each]
    assert len(errors) == 1
    assert words in errors[0]
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_all_outputs_share_one_analysis_of_each_block(monkeypatch):
    calls = []

    def counted(*arguments):
        calls.append(1)
        return update_block(*arguments)

    monkeypatch.setattr("xda.pipeline.updating.update_block", counted)
    run("analyze in.nc --obs obs.csv -o out.nc --radius 300 --diagnostics all.nc")
    assert len(calls) == 1


def test_a_run_that_fails_midway_leaves_the_earlier_file(folder, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("xda.pipeline.updating.update_block", fail)
    (folder / "out.nc").write_text("earlier")
    assert "No space left" in run("analyze in.nc --obs obs.csv -o out.nc --radius 300", code=1)
    assert (folder / "out.nc").read_text() == "earlier"
    assert sorted(os.listdir()) == ["in.nc", "obs.csv", "out.nc"]


def test_inspect_shows_the_roles_and_no_control_characters(prior):
    prior["temperature"].attrs["units"] = "K\x1b[2J"
    prior.to_netcdf("in.nc")
    text = run("inspect in.nc")
    assert "4 along member" in text
    assert "latitude-longitude, 9 lat × 14 lon" in text
    assert "temperature: float64, K?[2J" in text


def test_it_runs_where_no_cache_can_be_written():
    # numba then finds no place for its cache, as in a read-only installation and home.
    script = """
import numba.core.caching, numpy
numba.core.caching.CacheImpl._locator_classes = []
from xda.covariance.correlations import gaspari_cohn
print(gaspari_cohn(numpy.ones(1))[0])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == pytest.approx(5 / 24)
    assert "compiling" in done.stderr


def test_names_are_no_formulas_in_a_saved_table(table):
    names = ["=1+1", "@A1", "-2+3", "-7", *"abcdefghijklmnop"]
    table.assign(station=names).to_csv("obs.csv", index=False)
    run("cross-validate in.nc --obs obs.csv -o out.csv --method etkf")
    saved = pd.read_csv("out.csv")
    assert list(saved["station"][:5]) == ["'=1+1", "'@A1", "'-2+3", "-7", "a"]
    assert list(xda.read_observations("out.csv")["station"].values) == names


def test_help_prints_in_a_legacy_code_page():
    words = [sys.executable, "-m", "xda", "analyze", "--method", "oi", "--help"]
    root = os.path.dirname(os.path.dirname(xda.__file__))
    env = os.environ | {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": root}
    text = subprocess.run(words, env=env, capture_output=True, check=True).stdout.decode("cp1252")
    assert "nu of the" in text and "\\u" not in text


def test_flags_are_settled_and_columns_explained(table):
    table.assign(qc=[4, 3, *[1] * 18]).to_csv("obs.csv", index=False)
    line = "analyze in.nc --obs obs.csv -o out.nc --radius 300km"
    assert "unknown meaning" in run(line)
    text = run(f"{line} --reject qc=3,4 --explain")
    assert "a flag; rejects 2 of" in text and "unknown meaning" not in text
    assert "a flag; rejects 2 of" in run(f"{line} --reject qc=3 --reject qc=4 --explain")
