import threading
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import problems

METHODS = problems.METHODS | {
    "stride": {"method": "letkf", "radius": 300, "stride": 3},
    "nearest": {"method": "letkf", "radius": 400, "max_obs": 5, "vertical_radius": 300},
    "eakf": {"method": "eakf", "radius": 300, "rtps": 0.5, "inflation": 1.1},
}


def problem(dtype=float):
    prior = problems.background(members=6, dtype=dtype, height=[0.0, 200, 500])
    prior["surface"] = problems.background(members=6, dtype=dtype, seed=4)["temperature"]
    prior["temperature"][2, :2, 3:5, 6] = np.nan
    tables = [problems.observations(prior, 25, name, seed=len(name)) for name in prior]
    return prior, problems.joined(*tables)


def refuse(*_, **__):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("name", METHODS)
def test_chunked_in_gives_lazy_out_with_the_same_bits(name):
    prior, table = problem()
    chunked = prior.chunk(member=4, height=2, lat=(2, 7), lon=5)
    with dask.config.set(scheduler=refuse):
        lazy = chunked.xda.assimilate(table, **METHODS[name])
        observed = chunked.xda.observe(table)
    for dim in ("lat", "lon"):
        assert lazy["analysis"].dataset.chunksizes[dim] == chunked.chunksizes[dim]
    xr.testing.assert_identical(lazy.compute(), prior.xda.assimilate(table, **METHODS[name]))
    xr.testing.assert_identical(observed.compute(), prior.xda.observe(table))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    st.fixed_dictionaries(
        {dim: st.integers(1 + 2 * (dim[0] == "l"), 9) for dim in ("member", "height", "lat", "lon")}
    ),
    st.sampled_from(sorted(METHODS)),
    st.sampled_from([np.float64, np.float32]),
    st.permutations(["member", "height", "lat", "lon"]),
)
def test_no_chunking_or_order_of_dimensions_changes_a_bit(chunks, name, dtype, order):
    prior, table = problem(dtype)
    expected = prior.xda.analyze(table, **METHODS[name]).transpose(*order)
    stored = prior.transpose(*order).map(lambda field: field.copy(data=field.values.copy()))
    xr.testing.assert_equal(stored.chunk(chunks).xda.analyze(table, **METHODS[name]), expected)


def test_variables_may_differ_in_their_chunks_or_have_none():
    prior, table = problem()
    mixed = prior.assign(temperature=prior["temperature"].chunk(lon=4))
    xr.testing.assert_identical(
        mixed.xda.assimilate(table, radius=300).compute(), prior.xda.assimilate(table, radius=300)
    )


def test_threads_do_not_change_a_bit(monkeypatch):
    prior = problems.background({"y": np.arange(60.0), "x": np.arange(70.0)}, members=12)
    table = problems.observations(prior, 200)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr("xda.pipeline.blocks.available_threads", lambda n=threads: n)
        results.append(prior.xda.analyze(table, radius=9))
    xr.testing.assert_identical(*results)


def test_the_estimated_radius_does_not_depend_on_chunks():
    prior, table = problem()
    lazy = prior.chunk(member=2, lat=4).xda.analyze(table)
    assert lazy["temperature"].chunks is not None
    xr.testing.assert_identical(lazy.compute(), prior.xda.analyze(table))


def test_one_file_for_each_member(tmp_path):
    prior, table = problem()
    paths = [tmp_path / f"{number}.nc" for number in range(6)]
    for number, path in enumerate(paths):
        prior.isel(member=number).to_netcdf(path)
    with xr.open_mfdataset(
        paths, combine="nested", concat_dim="member", data_vars="all", engine="netcdf4"
    ) as files:
        xr.testing.assert_equal(
            files.xda.analyze(table, radius=300), prior.xda.analyze(table, radius=300)
        )


class Recorder:
    """An array that notes which blocks are read, and when."""

    def __init__(self, values):
        self.values, self.events, self.lock = values, [], threading.Lock()
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, key):
        block = self.values[key]
        if block.size:
            with self.lock:
                self.events.append(key[-2].start)
        return block


def test_the_background_is_read_twice_and_not_again_before_h_is_whole():
    prior = problems.background(members=6)
    source = Recorder(prior["temperature"].values)
    data = da.from_array(source, chunks=(6, 1, 14), name=False, meta=np.empty((0, 0, 0)))
    table = problems.observations(prior, 200)
    prior.copy(data={"temperature": data}).xda.assimilate(table, radius=300).compute()
    assert Counter(source.events) == dict.fromkeys(range(9), 2)
    assert sorted(source.events[:9]) == list(range(9))


def test_the_graph_grows_with_blocks_and_not_with_observations():
    prior = problems.background(members=6).chunk(lat=3, lon=5)
    sizes = [
        len(prior.xda.analyze(problems.observations(prior, count), radius=300).__dask_graph__())
        for count in (200, 5000)
    ]
    assert sizes[0] == sizes[1] < 9 * 15
