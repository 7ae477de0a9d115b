import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import xda
from benchmarks import radius
from tests.tuning.fields import misfit, stations, zeros
from xda.cli import tuning


def narrowed(ensemble, factor):
    mean = ensemble["u"].mean("member")
    return ensemble.assign(u=ensemble["u"].copy(data=(ensemble["u"] - mean) / factor + mean))


def test_tuning_restores_a_spread_that_is_too_small():
    ensemble, table, truth = radius.problem(4.0, 20, 300, 0.5, seed=0)
    ensemble = narrowed(ensemble, 4)
    tuned = ensemble.xda.tune(table)
    assert isinstance(tuned, xda.LETKF)
    missed = np.mean((ensemble["u"].mean("member").values - truth) ** 2)
    needed = np.sqrt(missed / ensemble["u"].var("member", ddof=1).mean().item())
    assert tuned.inflation == pytest.approx(needed, rel=0.3)

    def error(**options):
        analysis = ensemble.xda.analyze(table, **options)["u"].mean("member")
        return np.sqrt(np.mean((analysis.values - truth) ** 2))

    assert error(method=tuned) < 1.05 * min(error(radius=r, inflation=4) for r in (8, 11, 16))


def test_given_options_stay_fixed_even_at_their_defaults():
    ensemble, table, _ = radius.problem(4.0, 10, 100, 0.5, seed=0)
    ensemble = narrowed(ensemble, 3)
    assert ensemble.xda.tune(table, inflation=1.0).inflation == 1.0
    tuned = ensemble.xda.tune(table, xda.LETKF(radius=9))
    assert tuned.radius == 9
    assert tuned.inflation > 2


def test_an_ensemble_method_gets_observation_errors_too():
    ensemble, table, _ = radius.problem(4.0, 10, 600, 0.5, seed=0)
    tuned = ensemble.xda.tune(table.drop(columns="u_error"), radius=10, inflation=1.0)
    assert tuned.obs_error["u"] == pytest.approx(0.5, rel=0.15)


def test_a_static_ensemble_is_tuned():
    ensemble, table, _ = radius.problem(4.0, 20, 200, 0.5, seed=0)
    single = ensemble.mean("member", keep_attrs=True)
    tuned = single.xda.tune(table, "enoi", ensemble=narrowed(ensemble, 3))
    assert tuned.inflation == pytest.approx(3, rel=0.35)
    assert 6 < tuned.radius < 25


def test_a_hybrid_leans_away_from_an_ensemble_of_the_wrong_scale():
    _, table, _ = radius.problem(5.0, 10, 120, 0.3, seed=0)
    weights = []
    for scale, static in ((1.0, 5.0), (5.0, 1.0)):
        ensemble = radius.problem(scale, 30, 1, 0.3, seed=1)[0]
        given = {"length_scale": static, "background_error": 1.0, "radius": 25}
        weights.append(ensemble.xda.tune(table, "hybrid", **given).ensemble_weight)
    assert weights[0] < 0.4 < 0.6 < weights[1]


@pytest.fixture
def files(tmp_path):
    zeros("t").to_netcdf(tmp_path / "background.nc")
    stations(60, scale=20.0).to_csv(tmp_path / "obs.csv", index=False)
    return [str(tmp_path / "background.nc"), "--obs", str(tmp_path / "obs.csv"), "--method", "oi"]


def test_the_commands_agree_with_python(files, tmp_path):
    printed = CliRunner().invoke(tuning.tune, files, catch_exceptions=False).stdout
    output = tmp_path / "predictions.csv"
    arguments = [*files, *shlex.split(printed), "--folds", "loo", "-o", str(output)]
    run = CliRunner().invoke(tuning.cross_validate, arguments, catch_exceptions=False)
    tuned = zeros("t").xda.tune(files[2], "oi")
    expected = zeros("t").xda.cross_validate(files[2], tuned, folds="loo")
    np.testing.assert_allclose(pd.read_csv(output)["analysis"], expected["analysis"])
    assert f"{misfit(expected):.4g} after" in run.stdout


def test_the_output_may_not_replace_an_input(files):
    run = CliRunner().invoke(tuning.cross_validate, [*files, "-o", files[2]])
    assert run.exit_code == 1
    assert "overwrite an input" in run.output
