"""A table that is taken in sections gives the analysis of the whole."""

import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xda
from tests import oracle, problems
from xda.observations.table import Observations

COUNT, SECTION = 240, 32
CHUNKS = {"lat": 4, "lon": 5}
pytestmark = pytest.mark.filterwarnings("ignore:(Dropped|With this radius):xda.XdaWarning")


def in_sections(monkeypatch):
    monkeypatch.setattr("xda.pipeline.plan.SECTION_VALUES", 10 * SECTION)


def rough_table(prior):
    """With gross errors, repeats, and rows off the grid."""
    table = problems.observations(prior, COUNT, lon=(-1, 13))
    table.loc[::23, "value"] += 9
    return problems.joined(table, table[5:12])


class Scaled(xda.Operator):
    columns = ("gain",)

    def apply(self, state, obs):
        return obs["gain"] * state["temperature"].mean("height")


@pytest.mark.parametrize("grid", [problems.REGION, problems.GLOBE])
def test_the_oracle_agrees(monkeypatch, grid):
    in_sections(monkeypatch)
    prior, radius = problems.background(grid), 200 if grid is problems.REGION else 4000
    table = problems.observations(prior, COUNT)
    actual = prior.chunk(CHUNKS).xda.analyze(table, "letkf", radius=radius).compute()
    problems.assert_close(actual, oracle.analyze(prior, table, "letkf", radius=radius), prior)


def test_across_a_periodic_edge(monkeypatch):
    in_sections(monkeypatch)
    prior = problems.background(problems.LINE)
    table, ring = problems.observations(prior, COUNT), prior.xda.assign_roles(x="x", periodic=True)
    actual = ring.chunk(x=4).xda.analyze(table, "letkf", radius=3).compute()
    expected = oracle.analyze(prior, table, "letkf", radius=3, periodic=True)
    problems.assert_close(actual, expected, prior)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "denkf", "inflation": 1.1},
        {"qc": True},
        {"qc": ["soften", {"thin": 60}]},
        {"qc": ["buddy", {"superob": 150}]},
        {"qc": ["background", "soften"], "transforms": {"temperature": "log"}},
        {"max_obs": 5, "radius": None},
        {"stride": 2},
        {"vertical_radius": 700},
        {"operators": {"doubled": Scaled()}},
    ],
    ids="+".join,
)
def test_sections_change_rounding_alone_and_chunks_no_bit(monkeypatch, options):
    prior = problems.background(height=[0.0, 500.0])
    table, options = rough_table(prior), {"method": "letkf", "radius": 250} | options
    if "operators" in options:
        table = table.assign(gain=2.0)
        table.loc[::2, ["variable", "value"]] = "doubled", 20.0
    whole = prior.xda.assimilate(table, **options)
    in_sections(monkeypatch)
    lazy = prior.chunk(CHUNKS).xda.assimilate(table, **options)
    assert len(lazy["observations/members"]["analysis"].chunksizes["obs"]) > 4
    xr.testing.assert_identical(lazy := lazy.compute(), prior.xda.assimilate(table, **options))
    for node in lazy.subtree:
        xr.testing.assert_allclose(node.to_dataset(), whole[node.path].to_dataset(), atol=1e-6)


def test_winds_at_the_pole_and_heights_of_stations(monkeypatch):
    prior = problems.background(problems.GLOBE, variables=("u", "v", "t2m")) - problems.MEAN
    prior["orography"] = 100 * abs(prior.u.isel(member=0, drop=True))
    names = {"u": "eastward_wind", "v": "northward_wind", "t2m": "air_temperature"}
    for name, meaning in (names | {"orography": "surface_altitude"}).items():
        prior[name].attrs["standard_name"] = meaning
    parts = (problems.observations(prior, 60, name, lat=(60, 90)) for name in names)
    table = problems.joined(*parts).eval("value = value - 10").assign(elevation=np.arange(180.0))
    options = {"method": "letkf", "radius": 3000, "lapse_rate": 6.5}
    whole = prior.xda.analyze(table, **options)
    in_sections(monkeypatch)
    xr.testing.assert_allclose(prior.chunk(CHUNKS).xda.analyze(table, **options), whole, atol=1e-6)


def test_no_task_holds_the_members_of_half_the_observations(monkeypatch):
    def rows_with_members(result):
        if isinstance(result, Observations):
            return max(map(rows_with_members, result.columns.values()))
        if isinstance(result, np.ndarray):
            return len(result) if result.shape[1:] == (10,) else 0
        result = getattr(result, "observations", result)
        parts = result.values() if isinstance(result, dict) else result
        return (
            max(map(rows_with_members, parts), default=0) if isinstance(result, dict | tuple) else 0
        )

    in_sections(monkeypatch)
    monkeypatch.setattr("xda.observations.marks._SAMPLE", 8)  # as small a share as it really is
    monkeypatch.setattr("xda.pipeline.graph._is_on_cluster", lambda: True)  # every step a task
    prior, held = problems.background(), []
    lazy = prior.chunk(lat=2, lon=2).xda.assimilate(rough_table(prior), "letkf", radius=80, qc=True)
    with Callback(posttask=lambda key, result, *_: held.append(rows_with_members(result))):
        lazy.persist(scheduler="synchronous")
    assert SECTION <= max(held) < COUNT / 2


def test_each_warning_comes_once(monkeypatch):
    in_sections(monkeypatch)
    prior = problems.background() + 273.15
    prior = prior.where(prior.lon > 2)
    lazy = prior.chunk(CHUNKS).xda.analyze(problems.observations(prior, COUNT), "letkf", radius=99)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lazy.compute(scheduler="synchronous")
    dropped, units = (str(each.message) for each in caught)
    masked = (problems.observations(prior, COUNT).lon <= 2).sum()
    assert f"Dropped {masked} of {COUNT}" in dropped and "°C against K" in units


def test_a_table_tells_a_worker_its_size():
    table = Observations({"row": np.arange(1000), "predicted": np.ones((1000, 40))}, (), None)
    assert sys.getsizeof(table) > 41 * 8000
