"""Every method on every kind of grid, against the oracle."""

import numpy as np
import pytest

import xda
from tests import oracle, problems
from tests.problems import METHODS

every_method = pytest.mark.parametrize("options", METHODS.values(), ids=METHODS)


def stretched(options, factor):
    """The same options with every length multiplied."""
    lengths = [name for name in ("radius", "length_scale") if options.get(name)]
    return options | {name: np.multiply(options[name], factor).tolist() for name in lengths}


@every_method
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("grid", [problems.LINE, problems.PLANE], ids=["line", "plane"])
def test_cartesian(options, grid, periodic):
    prior = problems.background(grid, members=6)
    whole_period = {name: (0, len(nodes)) for name, nodes in grid.items() if periodic}
    table = problems.observations(prior, **whole_period)
    problems.check(prior, table, periodic=periodic, **stretched(options, 0.01))


@pytest.mark.parametrize("name", ["cressman", "letkf"])
def test_a_radius_beyond_half_the_period_counts_each_observation_once(name):
    prior = problems.background(problems.LINE)
    problems.check(prior, problems.observations(prior), name, periodic=True, radius=33)


@every_method
def test_the_globe_with_its_poles_and_seam(options):
    prior = problems.background(problems.GLOBE, members=6)
    table = problems.observations(prior, 80, lon=(-180, 180))
    problems.check(prior, table, **stretched(options, 12))


@every_method
def test_descending_latitude_and_members_last(options):
    prior = problems.background().isel(lat=slice(None, None, -1)).transpose("lon", "lat", "member")
    problems.check(prior, problems.observations(prior), **options)


@every_method
def test_a_mask(options):
    prior = problems.background(members=6)
    prior.temperature[:, 2:6, 4:9] = np.nan
    with pytest.warns(xda.XdaWarning, match="7 masked"):
        problems.check(prior, problems.observations(prior, 60), **options)


def test_h_wraps_round_the_globe_and_renormalizes_beside_a_mask():
    prior = problems.background(problems.GLOBE)
    prior.temperature[:, 4:8, :3] = np.nan
    table = problems.observations(prior, 200, lon=(-60, 80))
    observed = prior.xda.observe(table).transpose("obs", "member")
    np.testing.assert_allclose(observed, oracle.observe(prior, table), rtol=1e-10)
