"""Runs that are written as they go, and resumed."""

import gc
import json
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests import problems
from tests.cycling.linear import Linear
from tests.scene import Persistence, Scene
from tests.scene import calls as for_calls
from xda import XdaError, cycle, smooth

PROBLEM = Linear()
CASES = {
    "enkf": (6, {"method": "enkf", "inflation": "adaptive"}),
    "kf": (None, {"method": "kf", "background_error": PROBLEM.B}),
}
TRIALS = 5  # of a model that is to get members: three states alone, one again, and all together


def run(case="kf", model=PROBLEM.model, obs=PROBLEM.obs, **more):
    members, options = CASES[case]
    return cycle(model, PROBLEM.initial(members), obs, **PROBLEM.options(**options | more))


def counting(calls):
    def model(state, t0, t1):
        calls.append(t1)
        return PROBLEM.model(state, t0, t1)

    return model


@pytest.mark.parametrize("case", CASES)
def test_a_run_stopped_while_writing_resumes_to_the_same_bits(case, tmp_path, monkeypatch):
    replace, calls = Path.replace, []

    def stop_at_the_fourth(draft, target):
        if json.loads(draft.read_text())["steps"] == 4:
            (tmp_path / "analysis" / "000003.nc").write_bytes(b"half a file")
            raise KeyboardInterrupt
        return replace(draft, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stop_at_the_fourth)
        run(case, store=tmp_path)
    resumed = run(case, counting(calls), store=tmp_path)
    assert calls == [4] * TRIALS * (case == "kf") + [4, 5]
    xr.testing.assert_identical(resumed.compute(), run(case))
    with xr.open_mfdataset(sorted(tmp_path.glob("analysis/*.nc"))) as files:
        xr.testing.assert_equal(files, resumed["analysis"].to_dataset())


def test_later_observations_extend_a_store_and_other_input_is_refused(tmp_path):
    obs, calls = PROBLEM.obs, []
    run(obs=obs[obs["time"] < 4], at=[1, 2, 3], store=tmp_path)
    for change, message in [
        ({"inflation": 1.1}, "options"),
        ({"obs": obs.assign(u=0.0)}, "observations"),
    ]:
        with pytest.raises(XdaError, match=f"other .*{message}"):
            run(store=tmp_path, **change)
    xr.testing.assert_identical(run(model=counting(calls), store=tmp_path).compute(), run())
    assert calls == [4] * TRIALS + [4, 5]


def test_a_folder_of_other_files_or_another_format_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(XdaError, match="no store"):
        run(store=tmp_path)
    (tmp_path / "run.json").write_text('{"xda_store_version": 99}')
    with pytest.raises(XdaError, match="format 99"):
        run(store=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


def test_finished_cycles_leave_the_memory(tmp_path, monkeypatch):
    from xda.cycling.store import Store

    keep, fields, alive = Store.keep, [], []

    def watch(store, report):
        fields.append(weakref.ref(report.analysis["u"].values))
        gc.collect(1)
        alive.append(sum(each() is not None for each in fields))
        keep(store, report)

    monkeypatch.setattr(Store, "keep", watch)
    run("enkf", store=tmp_path)
    assert len(alive) == 5 and max(alive) <= 3  # the first, the last and this one


def test_a_chunked_state_with_dates_resumes(tmp_path):
    state = problems.background(members=4, dtype=np.float32).chunk(lon=7)
    state = state.assign_coords(time=np.datetime64("2020-01-01", "ns")).assign_attrs(odd=None)
    table = problems.observations(state.compute(), count=5)
    obs = pd.concat([table.assign(time=pd.Timestamp(2020, 1, day)) for day in (2, 3)])
    inputs = (lambda state, t0, t1: state * 0.99), state
    cycle(*inputs, obs[:5], radius=300, store=tmp_path)
    resumed = cycle(*inputs, obs, radius=300, store=tmp_path)
    xr.testing.assert_identical(resumed.compute(), cycle(*inputs, obs, radius=300).compute())


def test_a_store_in_use_is_refused_and_free_again_after_a_failure(tmp_path):
    def model(state, t0, t1):
        with pytest.raises(XdaError, match="Another run is using"):
            run(store=tmp_path)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(model=model, store=tmp_path)
    xr.testing.assert_equal(run(store=tmp_path)["analysis"], run()["analysis"])


@pytest.mark.parametrize("harm", ["cut", "emptied", "changed", "deleted"])
@pytest.mark.parametrize("pattern", ["analysis/*1.nc", "errors/*", "figures/*", "memory/*/*"])
def test_a_damaged_file_is_named(tmp_path, pattern, harm):
    run(store=tmp_path)
    path = min(tmp_path.glob(pattern))
    content, half = path.read_bytes(), path.stat().st_size // 2
    flipped = content[:half] + bytes(255 - each for each in content[half : half + 200])
    left = {"cut": content[:half], "emptied": b"", "changed": flipped + content[half + 200 :]}
    path.unlink() if harm == "deleted" else path.write_bytes(left[harm])
    with pytest.raises(XdaError, match=f"damaged.*{path.name}"):
        run(store=tmp_path)


def test_a_full_disk_is_explained_and_the_run_resumes(tmp_path):
    resource = pytest.importorskip("resource")
    expected, limits = run()["analysis"], resource.getrlimit(resource.RLIMIT_FSIZE)

    def filling(state, t0, t1):
        if (tmp_path / "memory").exists():
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        return PROBLEM.model(state, t0, t1)

    try:
        with pytest.raises(XdaError, match=r"Cannot write to the store .* MB free"):
            run(model=filling, store=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    xr.testing.assert_allclose(run(store=tmp_path)["analysis"].dataset, expected.dataset)


def test_a_name_with_a_slash_is_refused_before_the_model_runs(tmp_path):
    initial = xr.Dataset({"NO/NO2": ("member", [1.0, 2, 3])}, {"time": 0})
    obs = pd.DataFrame({"time": [1], "variable": "NO/NO2", "value": 1.0, "error": 1.0})
    with pytest.raises(XdaError, match="NO/NO2"):
        cycle(counting(calls := []), initial, obs, "etkf", store=tmp_path)
    assert not calls


@pytest.mark.parametrize("chunks", [None, {"lon": 7}])
@pytest.mark.parametrize("options", [{"method": "es"}, {"lag": 1, "model_error": 0.1}])
def test_an_ensemble_smoother_resumes_with_no_forecast_made_twice(options, chunks, tmp_path):
    state = problems.background(members=4, dtype=np.float32)
    state = state.assign_coords(time=np.datetime64("2020-01-01", "ns"))
    table, days = problems.observations(state, count=5), []
    obs = pd.concat([table.assign(time=pd.Timestamp(2020, 1, day)) for day in (2, 3, 4)])

    def model(state, t0, t1):
        days.append(pd.Timestamp(t1).day)
        if days == [2, 3, 4]:
            raise KeyboardInterrupt
        return state * 0.99

    inputs = model, state.chunk(chunks) if chunks else state, obs
    with pytest.raises(KeyboardInterrupt):
        smooth(*inputs, radius=300, store=tmp_path, **options)
    with pytest.raises(XdaError, match="forecasts of a run with other method or options"):
        smooth(*inputs, radius=400, store=tmp_path, **options)
    resumed = smooth(*inputs, radius=300, store=tmp_path, **options)
    assert days == [2, 3, 4, 4] and not (tmp_path / "memory" / "0").exists()
    xr.testing.assert_identical(resumed.compute(), smooth(*inputs, radius=300, **options).compute())


@for_calls(where=lambda call: call.use == "smooth")
def test_a_smoother_fills_a_store_and_reads_it_again(call, tmp_path):
    scene, options = Scene(), {"at": [0.8, 1.2], "store": tmp_path}

    class Stopping(Persistence):
        def __call__(self, state, t0, t1):
            if t1 > 1:
                raise KeyboardInterrupt
            return state

    with pytest.raises(KeyboardInterrupt):
        call.run(scene, model=Stopping(), **options)
    expected = call.run(scene, at=options["at"])
    xr.testing.assert_equal(call.run(scene, **options), expected)
    written = [path.stat().st_mtime_ns for path in sorted(tmp_path.glob("analysis/*"))]
    xr.testing.assert_equal(call.run(scene, **options), expected)
    assert written == [path.stat().st_mtime_ns for path in sorted(tmp_path.glob("analysis/*"))]
    with pytest.raises(XdaError, match="other times or observations"):
        call.run(scene, **options | {"at": [0.8, 1.2, 2.0]})
