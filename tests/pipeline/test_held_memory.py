"""What an analysis on dask lets go of."""

import weakref

import dask.array as da
import numpy as np
from dask.callbacks import Callback

import xda
from tests import oracle, problems
from xda.pipeline import results
from xda.pipeline.analysis import analyze

METHOD = xda.LETKF(radius=300)


def test_a_block_that_was_read_is_freed_before_the_solves(monkeypatch):
    prior, read, alive = problems.background(), [], []
    values, update = prior["temperature"].values, xda.LETKF._update

    def fresh():
        read.append(weakref.ref(block := values.copy()))
        return block

    def watched(*arguments):
        alive.append(sum(each() is not None for each in read))
        update(*arguments)

    monkeypatch.setattr(xda.LETKF, "_update", watched)
    blocks = da.map_blocks(fresh, chunks=tuple((size,) for size in values.shape), meta=values)
    lazy = prior.copy(data={"temperature": blocks})
    lazy.xda.analyze(problems.observations(prior, 20), METHOD).compute(scheduler="synchronous")
    assert (len(read), alive) == (2, [0])


def test_blocks_give_the_moments_of_the_analysis_without_its_members():
    prior, widths = problems.background(), set()
    table = problems.observations(prior, 60)
    run = analyze(prior.chunk(lat=4, lon=5), table, METHOD)

    def note(key, result, *_):
        if key[0].startswith("xda-gather") and len(result) == len(table):
            widths.add((key[0], result.shape[1]))

    with Callback(posttask=note):
        actual = results.analysis_observations(run).compute(scheduler="synchronous")
    members = oracle.observe(oracle.analyze(prior, table, "letkf", radius=300), table)
    np.testing.assert_allclose(actual["analysis"], members.mean(axis=1), rtol=0, atol=1e-6)
    np.testing.assert_allclose(actual["analysis_spread"], members.std(axis=1, ddof=1), atol=1e-6)
    assert sorted(width for _, width in widths) == [2, prior.sizes["member"]]
