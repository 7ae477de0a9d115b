"""A second read gives the same blocks, and waits its turn, however the array's graph is written."""

import dask
import dask.array as da
import numpy as np
import pytest
from dask.task_spec import TaskRef

from xda.pipeline.graph import Graph

VALUES = np.arange(24.0).reshape(4, 6)
OPERATIONS = {
    "rechunk": lambda x: da.asarray(x).rechunk((3, 2)),
    "concatenate": lambda x: np.concatenate([x, 2 * x]),
    "stack": lambda x: np.stack([x, x + 1])[1],
    "take": lambda x: x[[3, 0, 1], ::-1],
    "reshape": lambda x: x.reshape(2, 2, 6),
    "anomaly": lambda x: x - x.mean(axis=0),
    "cumsum": lambda x: x.cumsum(axis=1),
    "pad": lambda x: np.pad(x, 1, mode="edge"),
}


def second_read(array, first=lambda: None):
    graph = Graph()
    after = graph.add("first", first)
    blocks = graph.cut(array, after=after)
    copies = {
        index: graph.add("copy", lambda block, _: block, blocks.at(index), after)
        for index in np.ndindex(array.numblocks)
    }
    return graph.join(copies, array.chunks, array.dtype).compute(scheduler="sync")


@pytest.fixture(autouse=True, params=[True, False], ids=["fused", "not fused"])
def _fusing(request):
    """Unless it fuses them, dask leaves tasks that were written as tuples as they are."""
    with dask.config.set({"optimization.fuse.active": request.param}):
        yield


@pytest.mark.parametrize("name", OPERATIONS)
def test_dasks_own_operations(name):
    array = OPERATIONS[name](da.from_array(VALUES, (2, 3)))
    np.testing.assert_array_equal(second_read(array), OPERATIONS[name](VALUES))


def test_a_graph_of_tuples_lists_aliases_and_data():
    events = []

    def read():
        events.append("read")
        return VALUES[:2]

    tasks = {
        "data": VALUES[2:],
        "read": (read,),
        "alias": "read",
        "both": ["alias", "data"],
        ("x", 0, 0): (np.concatenate, "both"),
        ("x", 1, 0): (np.vstack, ((np.negative, "read"), "data")),
        ("x", 2, 0): (lambda given, rows: given["x"][rows], {"x": TaskRef("data")}, (slice(1),)),
    }
    array = da.Array(tasks, "x", ((4, 4, 1), (6,)), dtype=float)
    found = second_read(array, lambda: events.append("first"))
    np.testing.assert_array_equal(found, np.vstack([VALUES, -VALUES[:2], VALUES[2:], VALUES[2:3]]))
    assert events == ["first", "read"]
