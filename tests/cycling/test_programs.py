"""A separate program gives what the same model gives as a function, whatever goes wrong."""

import errno
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.cli import main
from xda.cycling.external import launching
from xda.cycling.external.restarts import Restarts
from xda.cycling.runfile import arguments_in

pytestmark = pytest.mark.slow
STAND_IN = [sys.executable, "-S", str(Path(__file__).with_name("stand_in.py"))]
COMMAND = [*STAND_IN, "{start}", "{length}", "state.json", "state.json"]
RING = {"x": "x", "periodic": True}
OPTIONS = {"every": 2, "radius": 3, "inflation": 1.1}
START = np.random.default_rng(0).normal(size=(3, 8))
OBS = pd.DataFrame(
    {"time": np.arange(1.0, 7).repeat(2), "x": np.arange(12.0) * 3 % 8, "u": np.sin(np.arange(12))}
).assign(u_error=0.5)
FUNCTIONS = """
import json, xarray as xr

def read(path):
    return xr.Dataset({"u": ("x", json.loads(path.read_text())["u"])}, {"x": range(8)})

def write(state, path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"u": state.u.values.tolist()}))
"""
FILE = f"""
start = 0
every = 2
observations = "obs/{{time:02d}}.csv"
store = "run"
[options]
radius = 3
inflation = 1.1
[model]
command = {json.dumps(COMMAND)}
members = "members/*"
restart = "state.json"
read = "ring.py:read"
write = "ring.py:write"
roles = {{ x = "x", periodic = true }}
"""


@pytest.fixture(autouse=True)
def _members(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, u in zip(("m 1", "m 2", "m 10"), START, strict=True):
        (folder := Path("members", name)).mkdir(parents=True)
        (folder / "state.json").write_text(json.dumps({"u": u.tolist(), "steps": 0}))
    Path("obs").mkdir()
    for when, rows in OBS.groupby("time"):
        rows.to_csv(f"obs/{when:02.0f}.csv", index=False)
    Path("ring.py").write_text(FUNCTIONS)
    Path("run.toml").write_text(FILE)


def run(store="run", program=None, until=6, **options):
    exec(FUNCTIONS, names := {})
    given = {"command": COMMAND, "members": "members/*", "restart": "state.json", "roles": RING}
    given |= {"read": names["read"], "write": names["write"], **(program or {})}
    return xda.cycle(
        xda.Program(**given), 0, OBS[OBS.time <= until], store=store, **OPTIONS | options
    )


def expected(until=6, **options):
    initial = xr.Dataset({"u": (("member", "x"), START)}, {"x": range(8), "time": 0})

    def model(state, t0, t1):
        return state.roll(x=t1 - t0)

    initial = initial.xda.assign_roles(**RING)
    result = xda.cycle(model, initial, OBS[OBS.time <= until], **OPTIONS | options)
    return result["analysis"]["u"].values


def restarts(store="run"):
    paths = (Path(store, "members", name, "state.json") for name in ("m 1", "m 2", "m 10"))
    return [json.loads(path.read_text()) for path in paths]


def trouble(kind, since="0", member="m 2"):
    Path("members", member, "trouble").write_text(json.dumps([kind, since, os.getcwd()]))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def have_ended():
    pids = Path("pids").read_text().split()
    states = subprocess.run(["ps", "-o", "stat=", "-p", ",".join(pids)], capture_output=True)
    return all(each.startswith(b"Z") for each in states.stdout.split())


@pytest.mark.parametrize("options", [{}, {"observe_every": 1, "increment_every": 1}])
def test_it_gives_the_numbers_of_a_function(options):
    result, right = run(**options), expected(**options)
    assert_allclose(result["analysis"]["u"], right, atol=1e-12)
    assert_allclose([each["u"] for each in restarts()], right[-1], atol=1e-12)
    assert [each["steps"] for each in restarts()] == [6] * 3
    assert json.loads(Path("members/m 10/state.json").read_text())["u"] == START[2].tolist()
    assert not list(Path("run").glob(".xda*"))


def test_arguments_stay_text_and_templates_are_filled():
    for folder in Path("members").iterdir():
        (folder / "namelist").write_bytes(b"\xb0 {start:03d} to {end} {{end}} ${end} #{member}")
    words = ["a b", "$HOME", "; touch x", "{print $1}"]
    run(program={"command": [*COMMAND, *words], "templates": "namelist"}, until=4)
    assert f"arguments {words}" in Path("run/logs/000001/m 2.log").read_text()
    assert Path("run/members/m 10/namelist").read_bytes() == b"\xb0 002 to 4 {end} ${end} #2"


def test_a_template_may_be_the_script_that_is_run():
    for folder in Path("members").iterdir():
        (folder / "job.sh").write_text(f"#!/bin/sh\nexec {shlex.join(COMMAND)}\n")
        (folder / "job.sh").chmod(0o755)
    result = run(program={"command": ["./job.sh"], "templates": "job.sh"}, until=2)
    assert_allclose(result["analysis"]["u"], expected(until=2), atol=1e-12)


def test_read_and_write_share_the_variables_of_their_file():
    Path("ring.py").write_text("seen = []\nread = lambda: seen.append(1)\nwrite = lambda: seen")
    model = arguments_in(Path("run.toml"))["model"]
    model.read()
    assert model.write() == [1]


def test_a_full_disk_while_members_run_is_explained(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(xda.XdaError, match=r"MB free.*No space"):
        patch.setattr(launching, "_prepare", full)
        run(until=2)
    assert_allclose(run(until=2)["analysis"]["u"], expected(until=2), atol=1e-12)


def test_a_failed_member_is_tried_again():
    trouble("once")
    assert_allclose(run(until=2)["analysis"]["u"], expected(until=2), atol=1e-12)
    assert "the ring has burst" in Path("run/logs/000000/m 2.log").read_text()


@pytest.mark.parametrize(
    ("kind", "words"),
    [("fail", "status 1.*ring has burst"), ("silent", "wrote no files"), ("nan", "gave NaN")],
)
def test_a_member_that_keeps_failing_is_reported_and_the_run_resumes(kind, words):
    trouble(kind, since="2")
    with pytest.raises(xda.XdaError, match=f"(?s)'m 2'.*{words}") as caught:
        run(until=4)
    assert caught.value.result["analysis"].sizes["time"] == 1
    Path("members/m 2/trouble").unlink()
    assert_allclose(run(until=4)["analysis"]["u"], expected(until=4), atol=1e-12)


def test_a_member_may_be_replaced_by_the_mean_of_the_others():
    trouble("fail")
    with pytest.warns(xda.XdaWarning, match="'m 2' ended with status 1.*mean of the others"):
        result = run(program={"on_failure": "replace", "retries": 0}, until=2)
    assert_allclose(result["forecast"]["u"][0, 1], np.roll(START[[0, 2]].mean(axis=0), 2))
    assert_array_equal([each["u"] for each in restarts()], result["analysis"]["u"][0])
    trouble("fail", member="m 1")
    with pytest.raises(xda.XdaError, match="Over half"):
        run("other", {"on_failure": "replace", "retries": 0})


def test_the_time_limit_ends_a_member_and_its_children():
    trouble("hang", member="m 1")
    with pytest.raises(xda.XdaError, match="time limit of 2 s"):
        run(program={"timeout": "2 s", "retries": 0, "jobs": 1})
    wait_for(have_ended)


def test_a_killed_command_leaves_no_child_and_resumes_to_the_same_numbers():
    trouble("hang", since="2")
    environment = os.environ | {"PYTHONPATH": str(Path(xda.__file__).parents[1])}
    command = [sys.executable, "-m", "xda", "cycle", "run.toml"]
    with subprocess.Popen(command, env=environment) as process:
        wait_for(lambda: Path("pids").exists() or process.poll() is not None)
        process.send_signal(signal.SIGKILL)
    wait_for(have_ended)
    Path("members/m 2/trouble").unlink()
    result = CliRunner().invoke(main, ["cycle", "run.toml"], catch_exceptions=False)
    assert "run holds 3 cycles" in result.output
    assert_allclose([each["u"] for each in restarts()], expected()[-1], atol=1e-12)
    assert not list(Path("run").glob(".xda*"))


def test_an_interruption_between_two_members_files_changes_nothing(monkeypatch):
    run("whole")
    whole, write, calls = restarts("whole"), Restarts.write, []

    def interrupted(*arguments):
        calls.append(write(*arguments))
        if len(calls) == 6:  # the trial, a cycle, and two members of the next
            raise KeyboardInterrupt

    monkeypatch.setattr(Restarts, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert [each["steps"] for each in restarts()] == [2] * 3
    run()
    assert restarts() == whole


def test_a_damaged_restart_is_named():
    run(until=2)
    Path("run/members/m 2/state.json").write_text("{}")
    with pytest.raises(xda.XdaError, match=r"damaged.*m 2/state\.json"):
        run()


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "n_workers": 2}
    options |= {"protocol": "tcp", "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def test_a_cluster_that_outlives_a_killed_command_ends_its_members(client):
    trouble("hang")
    Path("run.toml").write_text(f'{FILE}scheduler = "{client.scheduler.address}"')
    environment = os.environ | {"PYTHONPATH": str(Path(xda.__file__).parents[1])}
    code = "import xda.cli, xda.cycling.external.launching as l; l._PATIENCE = 3; xda.cli.main()"
    with subprocess.Popen(
        [sys.executable, "-c", code, "cycle", "run.toml"], env=environment
    ) as own:
        wait_for(lambda: Path("pids").exists() or own.poll() is not None)
        assert not have_ended()
        own.kill()
    wait_for(have_ended)
    assert client.submit(abs, -1).result() == 1


def test_members_run_on_a_cluster(client):
    result = run(program={"scheduler": client}, until=4)
    ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(ran.values()) == 6
    assert_allclose(result["analysis"]["u"], expected(until=4), atol=1e-12)


def test_netcdf_restarts_change_only_in_their_analysed_values():
    """Laid out as NEMO's: no mask, a time axis of one, and a numbered output."""
    lon, lat = np.meshgrid(np.arange(5.0), np.arange(4.0))
    dims, wet = ("time_counter", "nav_lev", "y", "x"), np.ones((1, 2, 4, 5), "i1")
    wet[..., 0] = 0
    mesh = {"gphit": (("t", "y", "x"), lat[None]), "glamt": (("t", "y", "x"), lon[None])}
    mesh |= {"tmask": (dims, wet), "gdept_1d": ("nav_lev", [5.0, 50.0], {"units": "m"})}
    xr.Dataset(mesh).to_netcdf("mesh.nc")
    for value, folder in zip((8, 10, 12), ("m 1", "m 2", "m 10"), strict=True):
        fields = {"tn": (dims, wet * np.float32(value)), "tb": (dims, wet * 7.0), "kt": 0.0}
        xr.Dataset(fields, attrs={"by": "a model"}).to_netcdf(f"members/{folder}/in.nc")
    model = xda.Program(
        command=[sys.executable, STAND_IN[-1], "{start}", "{length}", "in.nc", "o_{end:%H}.nc"],
        members="members/*",
        restart="in.nc",
        output="o_*.nc",
        variables="tn",
        grid="mesh.nc",
        roles={"lat": "gphit", "lon": "glamt", "depth": "gdept_1d", "mask": "tmask"},
    )
    obs = pd.DataFrame({"time": ["2020-01-01 06:00"], "lat": 1, "lon": 2, "depth": 5, "tn": 7})
    xda.cycle(model, "2020-01-01", obs, "etkf", every="6 h", store="run", obs_error=1, inflation=1)
    saved = xr.load_dataset("run/members/m 2/in.nc")
    assert_allclose(saved["tn"], 6 * wet, rtol=1e-6)  # halfway from 5 to 7
    assert_array_equal(saved["tb"], 7 * wet)
    assert (saved["kt"], saved.attrs, saved["tn"].dtype) == (21600, {"by": "a model"}, "f4")
    assert {*saved.variables} == {"tn", "tb", "kt"}


def wrf_restart(path, offset):
    lon, lat = np.meshgrid(np.arange(5.0), np.arange(4.0))
    flat, full = (
        ("Time", "south_north", "west_east"),
        ("Time", "bottom_top", "south_north", "west_east"),
    )
    ones = np.ones((1, 2, 4, 5), "f4")
    fields = {
        "Times": ("Time", [b"2020-02-28_00:00:00"]),
        "XLAT": (flat, lat[None], {"units": "degree_north"}),
        "XLONG": (flat, lon[None], {"units": "degree_east"}),
        "P": (full, 100 * ones, {"units": "Pa"}),
        "PB": (full, ones * np.reshape([89_900, 49_900], (2, 1, 1)), {"units": "Pa"}),
        "T_2": (full, ones * np.float32(np.reshape([20, 10], (2, 1, 1)) + offset)),
        "U_2": ((*full[:3], "west_east_stag"), np.full((1, 2, 4, 6), 2 * offset, "f4")),
        "TSK": (flat, 280 + 0 * lat[None]),
    }
    xr.Dataset(fields).to_netcdf(path, format="NETCDF3_64BIT", unlimited_dims="Time")


def test_restarts_laid_out_as_wrf_does_in_another_calendar():
    for offset, folder in zip((-1, 0, 1), ("m 1", "m 2", "m 10"), strict=True):
        wrf_restart(f"members/{folder}/wrfrst_2020-02-28_00:00:00", offset)
    Path("20200301.csv").write_text(
        "time,lat,lon,pressure (hPa),T_2,error\n2020-03-01,1,2,500,12,1"
    )
    Path("run.toml").write_text("""
        start = 2020-02-28
        calendar = "noleap"
        every = "1 d"
        observations = "{time:%Y%m%d}.csv"
        store = "run"
        method = "etkf"
        options = { inflation = 1 }
        [model]
        command = ["cp", "wrfrst_{start:%Y-%m-%d_%H:%M:%S}", "wrfrst_{end:%Y-%m-%d_%H:%M:%S}"]
        members = "members/*"
        restart = "wrfrst_{time:%Y-%m-%d_%H:%M:%S}"
        variables = ["T_2", "U_2"]
    """)
    result = CliRunner().invoke(main, ["cycle", "run.toml"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    (path,) = Path("run/members/m 2").glob("wrfrst*")
    saved, before = map(xr.load_dataset, (path, "members/m 2/wrfrst_2020-02-28_00:00:00"))
    assert path.name == "wrfrst_2020-03-01_00:00:00"
    assert_allclose(saved["T_2"], before["T_2"] + 1, rtol=1e-6)  # half of the innovation
    assert_allclose(saved["U_2"], 2, rtol=1e-6)
    xr.testing.assert_identical(*(each.drop_vars(["T_2", "U_2"]) for each in (saved, before)))


def test_one_member_is_analysed_by_oi():
    wrf_restart("members/m 1/in.nc", 0)
    given = {"command": ["touch", "in.nc"], "members": ["members/m 1"], "restart": "in.nc"}
    model = xda.Program(**given, variables="TSK")
    options = {"every": "1 d", "background_error": 1, "length_scale": "1 km", "obs_error": 1}
    obs = pd.DataFrame({"time": ["2020-02-29"], "lat": 1, "lon": 2, "TSK": 282.0})
    xda.cycle(model, "2020-02-28", obs, "oi", store="run", **options)
    saved = xr.load_dataset("run/members/m 1/in.nc")["TSK"].values
    assert_allclose([saved[0, 1, 2], saved[0, 3, 4]], [281, 280])
    obs = obs.rename(columns={"TSK": "P"}).assign(pressure=50_000.0)
    with pytest.raises(xda.XdaError, match="'P' would be analysed, but not written"):
        xda.cycle(model, "2020-02-28", obs, "oi", store="other", **options)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("every = 2", "evry = 2", "unknown key 'evry'. Did you mean 'every'"),
        ("every = 2", "every = ", "not TOML.*line 3"),
        ("every = 2", 'every = "2 d"', "does not suit times that are numbers"),
        ("every = 2", "every = 2\nobserve_every = 0.7", "must divide every"),
        ("every = 2", 'every = 2\nmethod = "letfk"', "Did you mean 'letkf'"),
        ("every = 2", 'every = 2\nkeep = "all"', "keep cannot be 'all'"),
        ("start = 0\n", "", "lacks 'start'"),
        ("radius", "radios", "Did you mean 'radius'"),
        ("radius = 3", "until = 3", "Move 'until' to the file's top"),
        ("radius = 3", "rotate = true", "rotate would part"),
        ("[options]", "[reading]\nrenam = 1\n[options]", "Did you mean 'rename'"),
        ("obs/", "ob/", "No file of observations matches"),
        ("members/*", "member/*", "no such folder"),
        ('restart = "state', 'restart = "stat', r"no file .*stat\.json"),
        ('restart = "', 'restart = "../', "within a member's folder"),
        ("{length}", "{lenght}", "Did you mean 'length'"),
        ("{start}", "{start:%Y}", "does not suit the value"),
        (sys.executable, "./none", "no program that can run"),
        ("ring.py:write", "ring.py:wrote", "Did you mean 'write'"),
        ("[model]", '[model]\nvariables = ["v"]', "variables names 'v'"),
        ("[model]", "[model]\ntimeout = -1", "timeout must be a positive"),
        ("[model]", "[model]\nuntil = 1", "Move it above"),
        ('store = "run"', 'store = "obs"', "no store of xda"),
    ],
)
def test_a_mistake_is_named_before_any_model_starts(old, new, words):
    Path("run.toml").write_text(FILE.replace(old, new))
    result = CliRunner().invoke(main, ["cycle", "run.toml"], catch_exceptions=False)
    assert result.exit_code == 1
    assert re.search(words, result.output), result.output
    assert not Path("run/logs").exists()


def test_a_write_that_stores_nothing_is_refused():
    with pytest.raises(xda.XdaError, match="does not come back from read"):
        run(program={"write": lambda state, path: None})


@pytest.mark.parametrize(("threshold", "passed"), [("65536", None), ("1000000", "1000000")])
def test_a_member_gets_the_users_setting_of_malloc_but_not_dasks(monkeypatch, threshold, passed):
    from xda.cycling.external.launching import _environment

    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", threshold)
    assert _environment().get("MALLOC_TRIM_THRESHOLD_") == passed
