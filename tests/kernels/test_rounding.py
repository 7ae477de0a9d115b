"""float32 keeps its promised accuracy where the rounding of like terms adds up."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import xda  # noqa: F401
from tests.kernels.test_solvers import expected
from xda.kernels.rounding import like_terms
from xda.kernels.weights import Weights

COLUMNS, MEMBERS = 8, 20


def test_a_term_counts_as_often_as_its_column_has_likes():
    strength = np.float32([1, 1.5, 1.001, 1, 3])
    weights = np.zeros((5, 16), np.float32)
    weights[:, 0], weights[:, 1] = 1, [0.5, 1, 0, 0.25, 0]
    found = like_terms(Weights.plain(np.array([0, 5]), np.arange(5), weights), strength)
    assert found[0, :3] == pytest.approx([3 * 3.001 + 1.5 + 3, 2 * 0.75 + 1.5, 0])


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")  # of the repeats
@pytest.mark.parametrize("rows", [1, 2, 8, 30])  # one for each solver
@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 3000), st.floats(1, 1000), st.sampled_from([0, 1e-3]))
@example(0, 3000, 300, 0)
def test_repeated_and_crowded_reports(rows, seed, count, trace, scatter):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, MEMBERS, COLUMNS)).astype(np.float32)
    coords = {"z": np.arange(rows, dtype=float), "x": np.arange(COLUMNS, dtype=float)}
    prior = xr.Dataset({"t": (("z", "member", "x"), x)}, coords)
    share, error = scatter * random.random(count), np.sqrt(count / trace)
    table = pd.DataFrame({"x": 3 + share, "z": 0.0, "t": 0.5, "t_error": error})
    actual = prior.xda.analyze(table, "letkf", radius=20, taper="cressman").t

    x = x.astype(np.float64)
    seen = np.outer(1 - share, x[0, :, 3]) + np.outer(share, x[0, :, 4])
    scale, mean = error * np.sqrt(MEMBERS - 1), seen.mean(axis=1)
    squares = (3 + share[:, None] - coords["x"]) ** 2
    weights, anomalies = (400 - squares) / (400 + squares), x - x.mean(axis=1, keepdims=True)
    change = expected((seen - mean[:, None]) / scale, (0.5 - mean) / scale, weights, anomalies)
    np.testing.assert_allclose(actual, x + change, rtol=0, atol=1e-4)
