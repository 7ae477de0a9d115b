import pytest

from xda.cycling.variational import increments


@pytest.fixture(params=["direct", "iterative"])
def solver(request, monkeypatch):
    """Small problems must also take the path of large ones."""
    if request.param == "iterative":
        monkeypatch.setattr(increments, "MOST_DIRECTIONS", 0)
