"""H as a function of the state at each observation's own place."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Booleans, Floats
from xda.errors import XdaError
from xda.observations.derived import Operator, call
from xda.observations.innovations import Innovations

# Prefixes, among the extras, of a variable (observation, member) and its error (observation, 1).
INPUT, ERROR = "input:", "background_error:"


def _at_points(name: str, operator: Operator, inputs: Mapping[Any, Floats]) -> Floats:
    dataset = xr.Dataset({key: ("obs", values) for key, values in inputs.items()})
    with np.errstate(all="ignore"):
        return np.asarray(call(name, operator, dataset), dtype=np.float64)


def check_pointwise(name: str, operator: Any, read: Sequence[Hashable], method: str) -> None:
    """Refuse an operator whose value at a point depends on anything but its inputs there."""
    probe = {key: np.array([0.3, 0.7, 280.0, 1000.0]) + i / 50 for i, key in enumerate(read)}
    advice = (
        f"{method} needs the operator for {name!r} to be a function of variables that acts point "
        "by point, such as lambda ds: np.hypot(ds.u, ds.v), with no coordinates, selections or "
        "sums. Use an ensemble method such as letkf, or add the quantity as a variable."
    )
    try:
        together = _at_points(name, operator, probe)
        alone = [
            _at_points(name, operator, {k: v[[i]] for k, v in probe.items()}) for i in range(4)
        ]
    except Exception as error:
        raise XdaError(advice) from error
    if together.shape != (4,) or not np.allclose(together, np.ravel(alone), equal_nan=True):
        raise XdaError(advice)


@dataclass(frozen=True)
class PointOperators:
    operators: Mapping[str, Operator]
    found: Innovations

    def _extras(self, prefix: str) -> dict[str, Floats]:
        items = self.found.extras.items()
        return {key.removeprefix(prefix): each for key, each in items if key.startswith(prefix)}

    @cached_property
    def variables(self) -> list[str]:
        """Those that may change; none if no observation needs an operator."""
        return list(self._extras(ERROR))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.found), len(self.variables)

    def about(self, member: int | None) -> Callable[[Floats], Floats]:
        """H of a member, or of the mean, moved by so many background errors in each variable."""
        start = {
            name: each.mean(axis=1) if member is None else each[:, member]
            for name, each in self._extras(INPUT).items()
        }
        errors = {name: np.nan_to_num(each[:, 0]) for name, each in self._extras(ERROR).items()}

        def observe(shift: Floats) -> Floats:
            moves = zip(errors.items(), shift.T, strict=True)
            return self._observe(start | {key: start[key] + size * by for (key, size), by in moves})

        return observe

    def _observe(self, state: Mapping[str, Floats]) -> Floats:
        result = np.empty(len(self.found))
        for code in np.unique(self.found.variable):
            name, rows = self.found.names[code], self.found.variable == code
            own = {key: values[rows] for key, values in state.items()}
            derived = name in self.operators
            result[rows] = _at_points(name, self.operators[name], own) if derived else own[name]
        return result

    @property
    def seen(self) -> Booleans:
        """(observation, variable): which variables each observation reads."""
        return np.isfinite(np.hstack(list(self._extras(ERROR).values())))
