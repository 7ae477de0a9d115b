import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xda.io import opening
from xda.pipeline import splitting

SHAPE = (4, 3, 24, 10)  # member, level, lat, lon


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(splitting, "_MOST_BYTES", 4000)
    monkeypatch.setattr(opening, "_BLOCK_BYTES", 4000)


@pytest.fixture
def members(tmp_path):
    values = np.random.default_rng(0).normal(size=SHAPE)
    coords = {"depth": [0.0, 10, 20], "lat": np.arange(24.0), "lon": np.arange(10.0)}
    for number, each in enumerate(values):
        fields = {"t": (tuple(coords), each), "top": (("lat", "lon"), each[0])}
        xr.Dataset(fields, coords).to_netcdf(tmp_path / f"{number}.nc")
    paths = sorted(tmp_path.glob("*.nc"))
    with xr.open_mfdataset(paths, combine="nested", concat_dim="member") as dataset:
        yield dataset


STEPS = {
    "as opened": lambda ds: ds,
    "selected": lambda ds: ds.isel(lat=slice(3, 21), member=slice(1, None)),
    "reversed": lambda ds: ds.isel(lat=slice(None, None, -1)),
    "converted": lambda ds: np.exp(ds * 0.1 - 1).astype("float32"),
    "transposed": lambda ds: ds.transpose("depth", "member", ...),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_members_files_are_analysed_in_small_blocks_to_the_same_bits(members, small_blocks, step):
    background = step(members)
    table = pd.DataFrame({"lat": [5.5, 12.2], "lon": [3.0, 6.1], "top": 1.0, "top_error": 1.0})
    analysis = background.xda.analyze(table, radius=900, vertical_radius=None)
    assert analysis.t.data.blocks[0, 0, 0, 0].nbytes <= 4000
    expected = background.compute().xda.analyze(table, radius=900, vertical_radius=None)
    xr.testing.assert_identical(analysis.compute(), expected)


class Counted:
    """A source that notes the size of each read."""

    def __init__(self, values):
        self.values, self.reads = values, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, index):
        self.reads.append(self.values[index].nbytes)
        return self.values[index]


def test_no_member_is_read_whole_nor_any_value_twice(small_blocks):
    sources = [Counted(each) for each in np.random.default_rng(0).normal(size=SHAPE)]
    stacked = da.stack([da.from_array(each, -1, name=False) for each in sources])
    dataset = xr.Dataset({"t": (("member", "level", "y", "x"), stacked)})
    split = splitting.in_bounded_blocks(dataset).compute(scheduler="synchronous")
    np.testing.assert_array_equal(split.t, [each.values for each in sources])
    assert max(sources[0].reads) <= 4000 / len(sources)
    assert sum(sources[0].reads) == sources[0].values.nbytes


def test_a_step_that_depends_on_the_chunks_is_left_as_it_is(members, small_blocks):
    centred = members.copy(
        data={name: e.data.map_blocks(lambda x: x - x.mean()) for name, e in members.items()}
    )
    xr.testing.assert_identical(splitting.in_bounded_blocks(centred).compute(), centred.compute())
