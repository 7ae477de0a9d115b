"""Impacts on the next forecast, against leaving observations out."""

import numpy as np
import pandas as pd
import pytest

import xda
from tests import oracle, problems
from xda.diagnostics import impacts


def misfit(forecast, table):
    mean = oracle.observe(forecast, table.drop(columns="time")).mean(axis=1)
    return float((((mean - table["value"]) / table["error"]) ** 2).sum())


def two_cycles(prior, **ranges):
    table = problems.observations(prior, 24, **ranges)
    return table.assign(time=[1, 2] * 12)


def test_on_a_linear_model_the_impacts_sum_to_what_the_analysis_did():
    prior = problems.background(problems.LINE)
    table = two_cycles(prior).assign(kind=list("aabbcc" * 4))

    def model(state, *_):
        return 1 + 0.9 * state.roll(x=1)

    found = impacts(xda.cycle(model, prior.assign_coords(time=1), table, "etkf"), by="kind")
    first, second = table[table["time"] == 1], table[table["time"] == 2]
    analysis = oracle.analyze(prior, first.drop(columns="time"), "etkf")
    expected = misfit(model(analysis), second) - misfit(model(prior), second)
    assert found["impact"].sum() == pytest.approx(expected)
    assert list(found["count"]) == [4, 4, 4]
    quiet = first.drop(columns="time")
    quiet["value"] = quiet["value"].where(
        quiet["kind"] != "b", oracle.observe(prior, quiet).mean(1)
    )
    without = misfit(model(oracle.analyze(prior, quiet, "etkf")), second)
    assert found["marginal"].sel(kind="b") == pytest.approx(
        misfit(model(analysis), second) - without
    )


def test_an_observation_out_of_reach_of_the_next_ones_has_no_impact():
    prior = problems.background(problems.LINE).assign_coords(time=0)
    table = pd.DataFrame({"time": [1, 1, 2], "x": [5, 30, 6], "kind": ["near", "far", "near"]})
    table = table.assign(temperature=12.0, temperature_error=1.0)
    found = impacts(xda.cycle(lambda state, *_: state, prior, table, radius=8), by="kind")
    assert found["impact"].sel(kind="far") == 0 and found["impact"].sel(kind="near") < 0


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")  # of the noisy kind
@pytest.mark.parametrize("options", [{"inflation": 1.1}, {"rtps": 0.7}])
def test_kinds_rank_as_when_each_is_left_out_of_a_chaotic_run(options):
    model, options = xda.models.Lorenz96(), options | {"radius": 12}
    start = model(model.initial(), 0, 5).assign_coords(time=0.0)
    twin = xda.models.Twin(model, start, 0.1 * np.arange(1, 25))
    table = xda.read_observations(twin.observations).to_dataframe()
    is_noisy = table["x"] % 4 == 3
    table["kind"] = np.select([is_noisy, table["x"] >= 30], ["noisy", "few"], "many")
    table["value"] += is_noisy * np.random.default_rng(0).normal(0, 3, len(table))
    run = xda.cycle(model, xda.models.perturb(start, 1.0, members=20), table, **options)
    forecasts, times = run["forecast"].to_dataset(), run["forecast"]["time"].values
    at = [table[np.isclose(table["time"], each)] for each in times]
    lost = pd.Series(0.0, ["many", "few", "noisy"])
    for now in range(len(times) - 1):
        for kind in lost.index:
            rest = at[now][at[now]["kind"] != kind].drop(columns="time")
            analysis = forecasts.isel(time=now).xda.analyze(rest, **options)
            pair = forecasts.isel(time=now + 1), model(analysis, *times[now : now + 2])
            with_it, without = (
                (
                    (
                        each.xda.observe(at[now + 1].drop(columns="time")).mean("member").values
                        - at[now + 1]["value"]
                    )
                    ** 2
                ).sum()
                for each in pair
            )
            lost[kind] += with_it - without
    found = impacts(run, by="kind").to_dataframe()
    assert lost["many"] < lost["few"] < 0 < lost["noisy"]
    for name in "impact", "marginal":
        assert list(found[name].sort_values().index) == list(lost.index)
    assert found["marginal"]["many"] < 0 < found["marginal"]["noisy"]


def test_runs_that_cannot_tell_are_refused(tmp_path):
    prior = problems.background(problems.LINE).assign_coords(time=0)
    table = two_cycles(prior)

    def run(rows=table, method="etkf", **options):
        return xda.cycle(lambda state, *_: state, prior, rows, method, **options)

    for result, words in [
        (run(method="cressman", radius=3), "ensemble Kalman filter"),
        (run(table.assign(time=1)), "two cycles"),
        (run(store=tmp_path / "run", keep="mean"), 'keep="members"'),
        (run(transforms={"temperature": "log"}), "cannot follow transforms"),
    ]:
        with pytest.raises(xda.XdaError, match=words):
            impacts(result)
    with pytest.raises(xda.XdaError, match="no column 'kind'"):
        impacts(run(), by="kind")
