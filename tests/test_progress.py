"""What a terminal and a notebook show."""

import html
import io
import sys
import threading

import pandas as pd
import pytest
import xarray as xr

import xda
from xda import progress


class Terminal(io.StringIO):
    """Lets a test wait until some words have been drawn."""

    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, words):
        with self.changed:
            return self.changed.wait_for(lambda: words in self.getvalue(), timeout=30)


@pytest.fixture
def terminal(monkeypatch):
    """Called inside the test, since pytest sets the streams anew after the fixtures."""

    def attached(stream=None):
        monkeypatch.setattr(sys, "stderr", stream := stream or Terminal())
        return stream

    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0.001)
    monkeypatch.delenv("XDA_PROGRESS", raising=False)
    return attached


def test_a_cycle_counts_and_the_line_is_cleared_even_after_a_failure(terminal):
    stream, threads = terminal(), threading.active_count()

    def model(state, t0, t1):
        if t0 == 2:
            assert stream.shows("xda: Cycling: 2 of 3 done")
            raise KeyboardInterrupt
        return state

    initial = xr.Dataset({"u": ("member", [-1.0, 0, 1])}, {"time": 0})
    with pytest.raises(KeyboardInterrupt):
        xda.cycle(model, initial, pd.DataFrame({"time": [1, 2, 3], "u": 1, "u_error": 1}), "etkf")
    assert stream.getvalue().split("\r")[-2].isspace()
    assert threading.active_count() == threads


def test_inner_calls_add_to_the_outer_line(terminal):
    stream = terminal()
    with progress.working("Outer"), progress.working("Inner"):
        for number in progress.counted([1, 2], "fold"):
            assert stream.shows(f"xda: Outer: fold {number} of 2 (")
    assert "Inner" not in stream.getvalue()


@pytest.mark.parametrize("reason", ["pipe", "switched off", "not wanted"])
def test_nothing_is_drawn_unless_somebody_watches(terminal, monkeypatch, reason):
    terminal(io.StringIO() if reason == "pipe" else None)
    monkeypatch.setenv("XDA_PROGRESS", "0" if reason == "switched off" else "")
    threads = threading.active_count()
    with progress.working("Task", shown=reason != "not wanted"):
        assert threading.active_count() == threads


def test_a_method_prints_its_options_as_text_and_fields_by_their_shape():
    field = xr.DataArray([[1.0] * 50] * 40, dims=("y", "x"))
    method = xda.OI(background_error={"<b>t": field}, max_obs=20)
    assert repr(method) == "OI(background_error={'<b>t': <DataArray (y: 40, x: 50)>}, max_obs=20)"
    shown, _, folded = method._repr_html_().partition("<details>")
    assert "&lt;b&gt;t" in shown and "length_scale" in shown and "to be estimated" in shown
    assert "seed" in folded and "seed" not in shown


def test_a_notebook_gets_the_report_in_a_frame():
    table = xr.Dataset({name: ("obs", [1.0]) for name in ("value", "background", "analysis")})
    page = xda.diagnostics.report(table)
    assert html.unescape(page._repr_html_().split('srcdoc="')[1].split('"')[0]) == page
