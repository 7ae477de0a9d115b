"""Telling whether a store was begun with the same input."""

import hashlib
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.observation_errors import ErrorCorrelation
from xda.cycling.learning import SPREAD_OPTIONS
from xda.cycling.problem import CycleProblem
from xda.methods.base import Method
from xda.methods.in_time import Step
from xda.observations.operators import Operator, operator_columns
from xda.tuning.localization import LOCALIZATION_OPTIONS
from xda.tuning.scales import SCALE_OPTIONS


class Fingerprint:
    """Of the options, the initial state, and the steps so far: later ones may be added."""

    def __init__(self, problem: CycleProblem, keep: str) -> None:
        self._problem, self._observations = problem, hashlib.sha256()
        method = problem.asked
        self._fixed = {
            "method or options": _digest([method.name, method._shown, method.model_error]),
            "initial state": _digest(problem.initial),
        } | ({"call": "smooth"} if problem.use == "smooth" else {})
        timing = problem.timing
        for name, value in {
            "keep": keep * (keep != "members"),
            "observe_every": timing.stops,
            "increment_every": timing.shares,
            "kind of model": problem.members is not None,
            "sources of observations": problem.is_dated and [problem.method.window],
        }.items():
            self._fixed |= {name: _digest(value)} if value else {}

    def add(self, steps: Sequence[Step]) -> None:
        if self._problem.is_dated:  # past files are not read again, and need not be there
            _enter(self._observations, [step.elapsed for step in steps])
            return
        observer = self._problem.observer
        table = observer.table
        for step in steps:
            names = [table.names[code] for code in table.variable[step.rows]]
            columns = (table.value, table.error, table.status, *observer.positions)
            rows = [each[step.rows] for each in columns]
            _enter(self._observations, [step.elapsed, str(names), rows])
            if self._problem.timing.stops:
                _enter(self._observations, self._problem.timing.since_start(table.take(step.rows)))
            if read := operator_columns(observer.operators):
                own = table.take(step.rows).as_dataset().variables
                _enter(self._observations, [own.get(name) for name in read])

    def parts(self) -> dict[str, str]:
        parts = {**self._fixed, "times or observations": self._observations.hexdigest()}
        if self._problem.learning.goes_on:  # naming a default keeps it from being estimated
            asked = self._problem.asked._shown
            named = asked._given & {
                *["bounds"] * (asked.bounds is None),
                *SPREAD_OPTIONS,
                *LOCALIZATION_OPTIONS[1:],
                *SCALE_OPTIONS,
            }
            parts["options left out"] = _digest(sorted(named))
        return parts


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    _enter(digest, value)
    return digest.hexdigest()


def _enter(digest: Any, value: Any) -> None:
    """Functions count only by being there: their code cannot be compared."""
    if isinstance(value, xr.Dataset):
        _enter(digest, dict(value.variables))
    elif isinstance(value, xr.DataArray | xr.Variable):
        for part in value if value.chunks and value.ndim > 2 else [value]:  # not all at once
            _enter(digest, part.values)
    elif isinstance(value, np.ndarray):
        texts = np.array([*map(str, value.flat)]) if value.dtype == object else value
        digest.update(texts.tobytes())
    elif isinstance(value, Method):  # so that a later release may add options
        _enter(digest, value._chosen())
    elif isinstance(value, Operator):
        digest.update(b"function;")
    elif is_dataclass(value) and not isinstance(value, type):
        # What is None may have been added since format 1, except in an ErrorCorrelation.
        own = {each.name: getattr(value, each.name) for each in fields(value)}
        keeps_none = isinstance(value, ErrorCorrelation)
        _enter(digest, {key: each for key, each in own.items() if each is not None or keeps_none})
    elif isinstance(value, Mapping):
        _enter(digest, sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        for each in value:
            _enter(digest, each)
    elif isinstance(value, numbers.Real):  # 12 is 12.0
        digest.update(f"{float(value)};".encode())
    else:
        digest.update(b"function;" if callable(value) else f"{value};".encode())
