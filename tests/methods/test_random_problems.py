"""Every method against the oracle on problems drawn by Hypothesis."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies

from tests import problems

# Values and errors are drawn apart, so they need not agree.
# Both are true of some random problems.
pytestmark = pytest.mark.filterwarnings("ignore:The spread is too small", "ignore:With this radius")
seeded = settings(derandomize=True, deadline=None, max_examples=15, database=None)

radii = strategies.floats(30, 3000)
inflations = strategies.sampled_from([1, 1.05, 2])
tapers = strategies.sampled_from(["gaspari_cohn", "gaussian", "boxcar"])
caps = strategies.none() | strategies.integers(1, 40)
seeds = strategies.integers(0, 2**31)


@strategies.composite
def cases(draw, ensemble=True):
    """A background anywhere on Earth, and observations of it."""
    south, west = draw(strategies.integers(-90, 80)), draw(strategies.integers(-180, 340))
    grid = {
        "lat": np.linspace(south, south + 10, draw(strategies.integers(3, 9))),
        "lon": np.linspace(west, west + 15, draw(strategies.integers(3, 11))),
    }
    members = draw(strategies.integers(2, 45)) if ensemble else None
    rows = draw(strategies.sampled_from([1, 2, 7, 60])) if ensemble else 1
    levels = {"height": np.linspace(0, 5000, rows)} if rows > 1 else {}
    seed, count = draw(seeds), draw(strategies.integers(1, 120))
    error = draw(strategies.sampled_from([0.5, 20, 0.03, 1e-3]))
    prior = problems.background(grid, members, seed=seed, **levels)
    return prior, problems.observations(prior, count, error=error, seed=seed + 1)


@seeded
@given(cases(ensemble=False), strategies.lists(radii, min_size=1, max_size=3))
def test_cressman(case, radius):
    problems.check(*case, "cressman", radius=radius)


@seeded
@given(cases(ensemble=False), radii, strategies.integers(1, 3), strategies.floats(0.2, 1))
def test_barnes(case, radius, passes, gamma):
    problems.check(*case, "barnes", radius=radius, passes=passes, gamma=gamma)


@seeded
@given(
    cases(ensemble=False),
    strategies.sampled_from(["gaussian", "exponential", "soar", "toar", "matern", "gaspari_cohn"]),
    strategies.floats(20, 300),
    caps,
)
def test_oi(case, correlation, length_scale, max_obs):
    options = {"correlation": correlation, "length_scale": length_scale, "max_obs": max_obs}
    problems.check(*case, "oi", background_error=1, **options)


@seeded
@given(cases(), inflations)
def test_etkf(case, inflation):
    problems.check(*case, "etkf", inflation=inflation)


@seeded
@given(cases(), radii, tapers, inflations, caps)
def test_letkf(case, radius, taper, inflation, max_obs):
    problems.check(*case, "letkf", radius=radius, taper=taper, inflation=inflation, max_obs=max_obs)


@seeded
@given(cases(), strategies.none() | radii, strategies.sampled_from("RB"), inflations, seeds)
def test_enkf(case, radius, localization, inflation, seed):
    options = {"radius": radius, "localization": localization, "inflation": inflation}
    problems.check(*case, "enkf", seed=seed, **options)
