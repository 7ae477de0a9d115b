"""The EnKF's groups and perturbations."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests import oracle
from tests.methods.dense_ensemble import FEW_AND_MANY_ROWS, dense, gains


@FEW_AND_MANY_ROWS
@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize(("radius", "localization"), [(None, "R"), (350, "R"), (350, "B")])
def test_each_group_is_updated_with_the_others_covariance(levels, groups, radius, localization):
    case = dense(**levels)
    innovations = case.y[:, None] + oracle.perturbations(case.error, case.N, 4) - case.Y
    expected = case.X.copy()
    for own in np.array_split(np.arange(case.N), groups):
        others = np.setdiff1d(np.arange(case.N), own)
        expected[:, own] += gains(case, radius, localization, others) @ innovations[:, own]
    case.check(
        expected, method="enkf", groups=groups, radius=radius, localization=localization, seed=4
    )


def test_groups_must_leave_two_other_members():
    case = dense(members=3)
    with pytest.raises(xda.XdaError, match="fewer groups"):
        case.prior.xda.analyze(case.table, "enkf", groups=2, radius=300)


@pytest.mark.parametrize("factor", [1, 1.5])
def test_perturbations_have_the_stated_size(factor):
    """One observed value: the analysis is x + K (y + ε − x), which gives ε back."""
    x = np.random.default_rng(0).normal(size=4000)
    prior = xr.Dataset({"u": (("member", "x"), np.column_stack([x, x]))}, {"x": [0.0, 1]})
    table = xr.Dataset({"x": ("obs", [0.0]), "u": ("obs", [1.0]), "u_error": ("obs", [2.0])})
    found = prior.xda.analyze(table, "enkf", radius=None, perturbation=factor, seed=5)
    gain = x.var(ddof=1) / (x.var(ddof=1) + 4)
    noise = (found["u"].values[:, 0] - x) / gain - (1 - x)
    assert abs(noise.mean()) < 1e-9
    assert noise.std() == pytest.approx(2 * factor, rel=0.04)
