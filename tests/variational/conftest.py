import pytest

from xda.covariance import panels, solver


@pytest.fixture(params=["direct", "iterative"])
def either_solver(request, monkeypatch):
    """Small problems through both solvers, the iterative one with most panels not kept."""
    if request.param == "iterative":
        monkeypatch.setattr(solver, "MOST_DIRECT", 0)
        monkeypatch.setattr(panels, "_NEIGHBOURS", 2)
        monkeypatch.setattr(panels, "_MOST_KEPT", 5000)
    return request.param
