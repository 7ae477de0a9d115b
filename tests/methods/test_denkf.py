"""The deterministic EnKF against its gain written out."""

import pytest

from tests.methods.dense_ensemble import FEW_AND_MANY_ROWS, centred, dense, gains


@FEW_AND_MANY_ROWS
@pytest.mark.parametrize(("radius", "localization"), [(None, "R"), (350, "R"), (350, "B")])
def test_denkf_gives_the_anomalies_half_the_gain(levels, radius, localization):
    case = dense(**levels)
    innovations = (case.y - case.Y.mean(axis=1))[:, None] - centred(case.Y) / 2
    expected = case.X + gains(case, radius, localization) @ innovations
    case.check(expected, method="denkf", radius=radius, localization=localization)
