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
from xda import XdaError, cycle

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
