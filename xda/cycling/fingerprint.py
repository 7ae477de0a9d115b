"""Telling whether a store was begun with the same input."""

import hashlib
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.problem import Problem
from xda.cycling.steps import Step
from xda.methods import Method


class Fingerprint:
    """Of the options, the initial state, and the steps so far: later ones may be added."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._observations = problem, hashlib.sha256()
        method = problem.method
        self._fixed = {
            "method or options": _digest([method.name, method._shown, method.model_error]),
            "initial state": _digest(problem.initial),
        }

    def add(self, steps: Sequence[Step]) -> None:
        observer = self._problem.observer
        matched = observer.matched
        for step in steps:
            names = [matched.names[code] for code in matched.variable[step.rows]]
            columns = (matched.value, matched.error, matched.status, *observer.positions)
            _enter(
                self._observations,
                [step.elapsed, str(names), [each[step.rows] for each in columns]],
            )

    def parts(self) -> dict[str, str]:
        return {**self._fixed, "times or observations": self._observations.hexdigest()}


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
        digest.update((value.astype(str) if value.dtype == object else value).tobytes())
    elif isinstance(value, Method):  # so that a later release may add options
        _enter(digest, {name: getattr(value, name) for name in value._chosen()})
    elif is_dataclass(value) and not isinstance(value, type):
        _enter(digest, {each.name: getattr(value, each.name) for each in fields(value)})
    elif isinstance(value, Mapping):
        _enter(digest, sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        for each in value:
            _enter(digest, each)
    elif isinstance(value, numbers.Real):  # 12 is 12.0
        digest.update(f"{float(value)};".encode())
    else:
        digest.update(b"function;" if callable(value) else f"{value};".encode())
