import pytest


@pytest.fixture(params=["direct", "iterative"])
def solver(request, monkeypatch):
    """Small problems of 4D-Var must also take the path of large ones."""
    if request.param == "iterative":
        monkeypatch.setattr("xda.methods.var4d_cost.MOST_DIRECTIONS", 0)
