"""Regular windows: observations at their own times and by date, gradual increments, and `keep`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xda
from xda.cli import main

X = np.random.default_rng(1).normal(size=(5, 6))
INITIAL = xr.Dataset({"u": (("member", "x"), X)}, {"x": np.arange(6.0), "time": 0})
OBS = pd.DataFrame({"time": [1, 2.5, 4], "x": [0.0, 2, 5], "u": [1, -1, 0.5], "u_error": 0.7})


def turning(state, t0, t1):
    return state.roll(x=t1 - t0) * 0.9 ** (t1 - t0)


def predicted(members):
    """H of each at the times of OBS, from the start."""
    at = [np.roll(members, step, axis=-1) * 0.9**step for step in range(5)]
    return np.array([at[1][..., 0], (at[2][..., 2] + at[3][..., 2]) / 2, at[4][..., 5]]), at[4]


@pytest.mark.parametrize("method", ["etkf", "letkf", "eakf"])
@pytest.mark.parametrize("inflation", [1, 1.3])
def test_own_times_give_the_kalman_answer_of_the_whole_window(method, inflation):
    options = {"every": 4, "observe_every": 1, "inflation": inflation}
    options |= {} if method == "etkf" else {"radius": None}
    result = xda.cycle(turning, INITIAL, OBS, method, **options)
    Y, end = predicted(X)
    P = inflation**2 * np.cov(np.vstack([Y, end.T]))
    gain = P[3:, :3] @ np.linalg.inv(P[:3, :3] + 0.49 * np.eye(3))
    members = result["analysis"]["u"].values[0]
    assert_allclose(members.mean(0), end.mean(0) + gain @ (OBS["u"] - Y.mean(1)), atol=1e-10)
    assert_allclose(np.cov(members.T), P[3:, 3:] - gain @ P[:3, 3:], atol=1e-10)


def test_one_state_takes_its_first_guess_at_the_appropriate_time():
    one, options = INITIAL.isel(member=0), {"background_error": 1.0, "length_scale": 0.01}
    result = xda.cycle(turning, one, OBS, "oi", every=4, observe_every=1, **options)
    Y, end = predicted(X[0])
    end[[0, 2, 5]] += (OBS["u"] - Y) / 1.49
    assert_allclose(result["analysis"]["u"][0], end, atol=1e-8)


def test_own_times_beat_the_analysis_time_on_a_twin():
    model = xda.models.Lorenz96()
    start = model(model.initial(), 0, 5).assign_coords(time=0.0)
    twin = xda.models.Twin(model, start, 0.05 * np.arange(1, 81))
    ensemble, errors = xda.models.perturb(start, 1.0, members=15), []
    for options in ({"observe_every": 0.05}, {"window": 1.0, "obs_error": 2.0}):
        result = xda.cycle(model, ensemble, twin.observations, every=0.2, **options)
        mean = result["analysis"]["u"].mean("member")[5:]
        truth = twin.truth["u"].sel(time=mean["time"], method="nearest")
        errors.append(float(np.sqrt(np.mean((mean.values - truth.values) ** 2))))
    assert errors[0] < 0.5 * errors[1]


def test_an_increment_is_fed_in_equal_shares():
    options = {"every": 4, "inflation": 1}
    plain = xda.cycle(turning, INITIAL, OBS, "etkf", **options)
    share = (plain["analysis"]["u"] - plain["forecast"]["u"]).values[0] / 2
    result = xda.cycle(turning, INITIAL, OBS, "etkf", increment_every=2, **options)
    state = X
    for _ in range(2):
        state = np.roll(state, 2, axis=1) * 0.81 + share
    assert_allclose(result["analysis"]["u"][0], state, atol=1e-12)


@pytest.fixture
def days(tmp_path, monkeypatch):
    """Daily files. The second variable comes first in some, and one day has no file."""
    monkeypatch.chdir(tmp_path)
    random, tables = np.random.default_rng(2), []
    for day in pd.date_range("2020-02-27", periods=7).delete([3]):
        times = day + pd.to_timedelta([0, 9, 20], "h")
        table = pd.DataFrame({"time": times, "x": [1.0, 3, 4], "value": random.normal(size=3)})
        names = ["v", "u", "v"] if day.day % 2 else "u"
        tables.append(table.assign(variable=names, error=1.0))
        (folder := Path(f"obs/{day:%Y}")).mkdir(parents=True, exist_ok=True)
        tables[-1].to_csv(folder / f"a_{day:%Y%m%d}.csv", index=False)
    return pd.concat(tables).query("'2020-02-27' < time <= '2020-03-04'")


def daily(obs="obs/{time:%Y}/*_{time:%Y%m%d}.csv", **options):
    initial = INITIAL.assign(v=INITIAL["u"] ** 2).assign_coords(time=np.datetime64("2020-02-27"))

    def model(state, t0, t1):
        return state.roll(x=1)

    return xda.cycle(model, initial, obs, **{"every": "12 h", "radius": 2} | options)


def test_files_by_date_give_what_one_table_gives(days):
    whole, result = daily(days, until="2020-03-04 12:00"), daily(store="run", until="2020-03-04")
    assert_allclose(result["analysis"]["u"], whole["analysis"]["u"][:-1], atol=1e-12)
    for name in ("n_obs", "innovation_rms", "innovation_ratio"):
        ours, theirs = xr.align(result["diagnostics"][name], whole["diagnostics"][name])
        assert_allclose(ours, theirs)
    saved = [xr.load_dataset(each) for each in sorted(Path("run/observations").iterdir())]
    assert_allclose(np.concatenate([each["value"] for each in saved]), days["value"])
    assert result["observations"].sizes["obs"] == 2


def test_a_run_carries_on_when_files_arrive_and_old_ones_are_gone(days):
    whole, files = daily(store="whole"), sorted(Path("obs/2020").iterdir())
    late = {path: path.read_bytes() for path in files[3:]}
    for path in late:
        path.unlink()
    assert daily(store="run")["analysis"]["time"][-1] == np.datetime64("2020-02-29T12")
    files[0].unlink()
    for path, content in late.items():
        path.write_bytes(content)
    xr.testing.assert_equal(daily(store="run"), whole)


@pytest.mark.parametrize("keep", ["mean", "latest"])
def test_a_store_keeps_what_is_chosen(days, keep):
    whole = daily(store="whole")["analysis"]["u"]
    daily(store="run", keep=keep, until="2020-02-29")
    kept = daily(store="run", keep=keep)["analysis"]
    if keep == "mean":
        assert_allclose(kept["u"], whole.mean("member"), atol=1e-12)
        assert_allclose(kept["u_spread"], whole.std("member", ddof=1), atol=1e-12)
    else:
        assert_array_equal(kept["u"], whole[-1:])
        assert len(list(Path("run/analysis").iterdir())) == 1
    with pytest.raises(xda.XdaError, match="other keep"):
        daily(store="run")


@pytest.mark.parametrize("keep", ["members", "mean"])
def test_increments_are_written_out(tmp_path, keep):
    result = xda.cycle(turning, INITIAL, OBS, every=2, store=tmp_path, keep=keep, increments=True)
    saved = xr.load_dataset(tmp_path / "increments" / "000001.nc")
    assert_array_equal(saved["u"], (result["analysis"]["u"] - result["forecast"]["u"])[1:])
    assert abs(saved["u"]).max() > 0.01


def test_the_report_of_a_store_shows_each_cycle(days):
    pytest.importorskip("matplotlib")
    result = daily(store="run")
    done = CliRunner().invoke(main, ["report", "run", "-o", "run.html"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    page, first = Path("run.html").read_text(), days.iloc[0]
    misfit = first["value"] - float(result["forecast"]["u"][0, :, 3].mean())
    row = f"<td>2020-02-27 12:00:00</td><td>1</td><td>0</td><td>{misfit:.4g}</td>"
    assert row in page
    assert page.count("<img") == 6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"observe_every": 1}, "must divide every"),
        ({"every": 2, "at": [2]}, "not both"),
        ({"every": 9}, "0 whole cycles"),
        ({"every": 1e-9}, "1 to 999,999"),
        ({"keep": "mean"}, "needs store="),
        ({"every": 2, "observe_every": 1, "method": "pf"}, "analyses fields"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(xda.XdaError, match=words):
        xda.cycle(turning, INITIAL, OBS, **options)
