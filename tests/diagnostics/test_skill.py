"""The report's headline, and what it says of the options."""

import html
import os
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from tests import oracle, problems
from xda import diagnostics
from xda.cli import main
from xda.diagnostics import page

OI = {"length_scale": 150, "background_error": 1.0}


@pytest.fixture(autouse=True)
def _no_images(monkeypatch, tmp_path):
    monkeypatch.setattr(page, "image", lambda description, *_: f"[{description}]")
    monkeypatch.chdir(tmp_path)


def words(text):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", text)).split())


def is_green(text):
    return 'class="box skill good"' in text


def smooth(prior, count):
    table = problems.observations(prior, count)
    return table.assign(value=11.5 + np.sin(table["lon"] / 3))


def by_the_oracle(prior, table, method, **options):
    """The RMS misfit of rows withheld one by one."""
    misfits = []
    for row in table.index:
        analysis = oracle.analyze(prior, table.drop(row), method, **options)
        misfits.append(table["value"][row] - oracle.observe(analysis, table.loc[[row]]).mean())
    return np.sqrt(np.mean(np.square(misfits)))


def test_a_single_field_is_judged_on_withheld_sites_from_its_result_alone():
    prior = problems.background(members=None)
    table = smooth(prior, 5)  # so each is a fold
    text = diagnostics.report(prior.xda.assimilate(table, "oi", **OI))
    assert f"→ {by_the_oracle(prior, table, 'oi', **OI):.3g} at 5 withheld" in words(text)
    assert "may be chance" in text and not is_green(text)


def test_the_command_judges_an_ensemble_and_leaves_only_its_outputs():
    prior = problems.background()
    prior.to_netcdf("in.nc")
    (table := smooth(prior, 5)).to_csv("obs.csv", index=False)
    line = "analyze in.nc --obs obs.csv -o out.nc --radius 600 --report r.html"
    run = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    expected = f"→ {by_the_oracle(prior, table, 'letkf', radius=600):.3g} at 5 withheld"
    with open("r.html", encoding="utf-8") as file:
        assert expected in words(file.read())
    assert expected in run.output and run.output.endswith("Wrote out.nc, r.html\n")
    assert sorted(os.listdir()) == ["in.nc", "obs.csv", "out.nc", "r.html"]
    for name, refusal in ("obs.csv", "overwrite an input"), ("out.nc", "same path"):
        assert refusal in CliRunner().invoke(main, line.replace("r.html", name).split()).output


def test_a_close_fit_to_noise_is_not_passed_off_as_skill():
    prior = problems.background(members=None) * 0
    noise = np.random.default_rng(0).standard_normal(150)
    table = problems.observations(prior, 150, error=0.05).assign(value=noise)
    text = diagnostics.report(prior.xda.assimilate(table, "oi", **OI))
    assert "worse than the background" in text and not is_green(text)
    assert is_green(diagnostics.report((prior + 11).xda.assimilate(smooth(prior, 60), "oi", **OI)))


@pytest.mark.parametrize("kind", ["levels", "platform", "track"])
def test_reports_that_share_their_errors_are_withheld_together(kind):
    """Each group has an error of its own, which only its own reports could predict."""
    prior = problems.background({"lat": np.arange(30.0), "lon": np.arange(40.0)}, None) * 0
    group, step = np.divmod(np.arange(120), 10)
    table = pd.DataFrame({"lat": 3.0 + group // 4 * 10, "lon": 3.0 + group % 4 * 10})
    table = table.assign(temperature=(-1.0) ** group, temperature_error=0.3)
    table["lon"] += step * 0.05 * (kind != "levels")
    if kind == "platform":
        table["platform"] = [f"float {each}" for each in group]
    if kind == "track":
        table["time"] = np.datetime64("2020-01-01") + (group * 6000 + step).astype("m8[s]")
    assert "1 → 1 at 120 withheld" in words(diagnostics.report(prior.xda.assimilate(table, **OI)))


def test_an_ensemble_is_called_a_fit_unless_predictions_are_given():
    prior = problems.background()
    table = smooth(prior, 6)
    result = prior.xda.assimilate(table, radius=600)
    assert "This is only a fit" in diagnostics.report(result)
    withheld = prior.xda.cross_validate(table, radius=600, folds="loo")
    expected = f"→ {by_the_oracle(prior, table, 'letkf', radius=600):.3g} at 6 withheld"
    assert expected in diagnostics.report(result, withheld=withheld)
    assert expected in diagnostics.report(withheld)
    for wrong in withheld.isel(obs=slice(None, None, -1)), result["observations"].to_dataset():
        with pytest.raises(xda.XdaError, match="same observations"):
            diagnostics.report(result, withheld=wrong)


@pytest.mark.parametrize(
    "options",
    [
        {"background_error": xda.Covariance(1.0, length_scale=150)},
        OI | {"background_error": xr.DataArray(np.linspace(1, 2, 14), dims="lon")},
        OI | {"correlation": lambda r: np.exp(-r)},
    ],
)
def test_options_that_a_result_does_not_hold_are_not_guessed(options):
    prior = problems.background(members=None)
    result = prior.xda.assimilate(smooth(prior, 10), "oi", **options)
    assert "This is only a fit" in diagnostics.report(result)


def test_estimates_are_told_from_what_was_set():
    prior = problems.background(members=None)
    result = prior.xda.assimilate(smooth(prior, 25), "oi", max_obs=20)
    text = words(diagnostics.report(result))
    assert f"length_scale {result.attrs['xda_length_scale']:g} km estimated" in text
    assert "max_obs 20 set" in text and "at 25 withheld" in text


def test_copies_of_a_few_sites_are_no_more_evidence_than_those_sites():
    prior = problems.background(members=None) * 0 + 11
    table = pd.concat([smooth(prior, 8)] * 10)
    assert "may be chance" in diagnostics.report(prior.xda.assimilate(table, "oi", **OI))


@pytest.mark.parametrize("keep", ["members", "mean", "latest"])
def test_a_cycled_run_is_judged_by_its_forecasts(keep):
    initial = xr.Dataset({"u": (("member", "x"), [[-1.0] * 2, [0] * 2, [1] * 2])}, {"x": [0, 1]})
    obs = pd.DataFrame({"time": [1, 2], "x": 0, "u": 4.0, "u_error": 1.0})
    start = initial.assign_coords(time=0)
    result = xda.cycle(lambda state, *_: state, start, obs, "etkf", store="run", keep=keep)
    text = words(diagnostics.report(result))  # the forecasts are 0 and 2
    assert f"RMS misfit {10**0.5:.3g} at 2 observations, and 2 in the second half" in text
    _, increment, reduction = diagnostics.plot_maps(result).axes
    np.testing.assert_allclose(increment.lines[0].get_ydata(), 2 / 3)
    np.testing.assert_allclose(reduction.lines[0].get_ydata(), 100 * (1 - (2 / 3) ** 0.5))
