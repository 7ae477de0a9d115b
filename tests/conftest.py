import gc
from pathlib import Path

import pytest

import xda  # noqa: F401 (adds ds.xda)

REAL = Path(__file__).parents[2] / "shared" / "real"


def pytest_collection_finish():
    """Walking the objects of all imports and tests again and again would take much of the run."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture
def real():
    """The folder of other people's files, which is no part of the project."""
    if not REAL.is_dir():
        pytest.skip("the real files are not here")
    return REAL


@pytest.fixture(params=["direct", "iterative"])
def either_solver(request, monkeypatch):
    """Small problems through both solvers, the iterative one with most panels not kept."""
    if request.param == "iterative":
        monkeypatch.setattr("xda.solvers.linear.MOST_DIRECT", 0)
        monkeypatch.setattr("xda.solvers.panels._NEIGHBOURS", 2)
        monkeypatch.setattr("xda.solvers.panels._MOST_KEPT", 5000)
    return request.param
