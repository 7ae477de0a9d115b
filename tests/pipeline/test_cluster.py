"""On separate processes, which talk over loopback."""

import os
import signal

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from tests import problems
from xda.cli import main
from xda.kernels.sweep import available_threads

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as running:
        yield running


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        yield connected


@pytest.fixture
def problem():
    prior = problems.background(members=12)
    table = problems.observations(prior, 60)
    return prior, table, prior.xda.analyze(table, radius=300)


def member_files(prior, folder):
    paths = [folder / f"member{number:02}.nc" for number in range(prior.sizes["member"])]
    for number, path in enumerate(paths):
        prior.isel(member=number).to_netcdf(path)
    return paths


def test_an_active_client_gives_the_same_bits_also_from_persisted_blocks(client, problem):
    prior, table, expected = problem
    chunked = prior.chunk(lat=4, lon=7)
    for state in (chunked, chunked.persist(), (chunked.persist() * 1).chunk(member=5)):
        xr.testing.assert_equal(state.xda.analyze(table, radius=300).compute(), expected)
    assert client.submit(available_threads).result() == 1


def test_many_netcdf_files_in_and_one_out(client, problem, tmp_path):
    prior, table, expected = problem
    options = {"combine": "nested", "concat_dim": "member", "data_vars": "all", "engine": "netcdf4"}
    with xr.open_mfdataset(member_files(prior, tmp_path), chunks={"lat": 3}, **options) as files:
        writing = files.xda.analyze(table, radius=300).to_netcdf(tmp_path / "out.nc", compute=False)
        client.compute(writing).result(timeout=120)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc", engine="netcdf4"), expected)


def test_the_command_line_uses_a_scheduler(cluster, problem, tmp_path):
    prior, table, expected = problem
    table.to_csv(tmp_path / "obs.csv", index=False)
    arguments = ["analyze", *member_files(prior, tmp_path), "--obs", tmp_path / "obs.csv"]
    arguments += [
        "-o",
        tmp_path / "out.nc",
        "--radius",
        "300",
        "--scheduler",
        cluster.scheduler_address,
    ]
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "out.nc", engine="netcdf4"), expected, atol=1e-9
    )


def test_a_worker_killed_midway_changes_nothing(client, problem, tmp_path):
    prior, table, _ = problem
    here, mark = os.getpid(), tmp_path / "killed"

    def fatal_once(share):
        if os.getpid() != here and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return np.cos(np.pi * share / 2)

    result = prior.chunk(lat=3, lon=5).xda.analyze(table, radius=300, taper=fatal_once).compute()
    assert mark.exists()
    xr.testing.assert_equal(result, prior.xda.analyze(table, radius=300, taper=fatal_once))
