"""Members may be labelled by a MultiIndex. With equal errors, their mean goes halfway."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

OBS = pd.DataFrame({"x": 0.0, "t": [2.0, 2.0], "error": 1.0, "time": [1.0, 2.0]})
READING = OBS[:1].rename(columns={"t": "reading"})


@pytest.fixture
def stacked():
    values = np.array([[-3.0, -1], [1, 3]])[..., None].repeat(2, axis=2) / np.sqrt(20 / 3)
    labels = {"model": ["a", "b"], "run": [1, 2], "x": [0.0, 1]}
    return xr.Dataset({"t": (list(labels), values)}, labels).stack(member=["model", "run"])


class Same(xda.Operator):
    def apply(self, state, obs):
        return state["t"]


def test_operators_and_supplied_values_keep_the_labels(stacked):
    supplied = stacked.xda.observe(OBS[:1]).isel(member=[3, 1, 0, 2])
    for operator in (supplied, Same()):
        analysis = stacked.xda.analyze(READING, "etkf", operators={"reading": operator})
        np.testing.assert_allclose(analysis.t.unstack().mean(["model", "run"]), 1)


def test_a_store_resumes(stacked, tmp_path):
    for obs in (OBS[:1], OBS):
        initial = stacked.assign_coords(time=0.0)
        options = {"inflation": 1.0, "store": tmp_path / "run"}
        run = xda.cycle(lambda state, *_: state, initial, obs, "etkf", **options)
    means = run["analysis"].to_dataset().t.sel(x=0).unstack().mean(["model", "run"])
    np.testing.assert_allclose(means, [1, 4 / 3])


def test_an_inversion_matches_predictions_by_label(stacked):
    def forward(members):
        return members.t.sel(x=[0]).isel(member=slice(None, None, -1)).rename(x="obs")

    run = xda.invert(forward, stacked, OBS[:1], "ies")
    plain = xda.invert(
        lambda members: members.t.sel(x=[0]).rename(x="obs"),
        stacked.reset_index("member", drop=True),
        OBS[:1],
        "ies",
    )
    np.testing.assert_allclose(run["analysis"]["t"].values, plain["analysis"]["t"].values)
