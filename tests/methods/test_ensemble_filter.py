"""A user's own `EnsembleFilter`, which must get every shared option for its algebra."""

from dataclasses import dataclass

import numpy as np
import pytest

import xda
from tests.scene import (
    CORRELATED,
    VALUES,
    Call,
    Scene,
    analysis,
    close,
    labelled,
    square_root,
    weights,
)
from xda.methods import base

SCENE, LOCAL = Scene(), {"radius": 3.0, "vertical_radius": 180.0, "influence": {"u": ["u"]}}


@pytest.fixture
def textbook(monkeypatch):
    monkeypatch.setattr(base, "_REGISTRY", dict(base._REGISTRY))

    @dataclass(frozen=True, kw_only=True)
    class Textbook(xda.EnsembleFilter):
        name = "textbook"
        trust: float = 1.0

        def transform(self, S, d):
            return square_root(self.trust * S, self.trust * d)

    return Textbook


@pytest.mark.parametrize("use", ["analyze", "cycle"])
@pytest.mark.parametrize("chunks", [None, {"x": 2}], ids=["memory", "dask"])
def test_it_is_given_each_columns_problem(textbook, use, chunks):
    call = Call(textbook, use)
    state = call.state(SCENE).chunk(chunks) if chunks else call.state(SCENE)
    result = call.run(SCENE, state, **LOCAL, inflation=1.2, obs_correlation=CORRELATED, trust=0.5)
    rho = weights(VALUES, SCENE.table, **LOCAL)
    close(analysis(result), SCENE.widened(1.2).local(rho / 4, correlated=True))


@pytest.mark.parametrize(
    "options",
    [
        {"radius": None},
        {"radius": 3.0, "stride": 2},
        {"radius": 3.0, "max_obs": 2, "rtps": 0.5, "rotate": True, "additive": 0.2},
        {"radius": 3.0, "transforms": {"u": "log"}, "bounds": {"v": (9, 11)}, "qc": True},
    ],
)
def test_with_the_algebra_of_the_letkf_it_is_the_letkf(textbook, options):
    state = labelled(SCENE.X)
    ours, theirs = (state.xda.assimilate(SCENE.table, m, **options) for m in ("textbook", "letkf"))
    close(analysis(ours), analysis(theirs))
    close(ours["diagnostics"]["dfs"], theirs["diagnostics"]["dfs"])


def test_in_cross_validation(textbook):
    folds = np.arange(6) % 2
    result = labelled(SCENE.X).xda.cross_validate(SCENE.table, textbook(radius=3.0), folds=folds)
    for fold in (0, 1):
        rest = Scene(table=SCENE.table[folds != fold])
        x = rest.local(weights(VALUES, rest.table, radius=3.0)).mean(axis=1)
        close(result["analysis"][folds == fold], SCENE.H[folds == fold] @ x)


def test_a_transform_of_the_wrong_shape_is_refused(textbook, monkeypatch):
    monkeypatch.setattr(textbook, "transform", lambda self, S, d: S)
    with pytest.raises(xda.XdaError, match="finite array of 24 × 24"):
        labelled(SCENE.X).xda.analyze(SCENE.table, "textbook", radius=3.0)
