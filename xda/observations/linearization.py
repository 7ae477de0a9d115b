"""The derivative of H: at each observation's own place, or as a matrix on a state vector."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Array, Booleans, Floats, Integers
from xda.errors import XdaError
from xda.labelled import Variable
from xda.observations.interpolation import Interpolation, Sampler
from xda.observations.operators import (
    AtObservations,
    DerivedField,
    ObservationOperator,
    Operator,
    Part,
    PointFunction,
    apply_operator,
    call_operator,
)
from xda.observations.turning import Direction, Turned
from xda.state.tasks import Promise
from xda.state.transforms import Transform, deviation_in_units
from xda.state.vector import StateVector


@dataclass(frozen=True)
class _Inputs:
    """What one operator reads at its observations."""

    rows: Integers
    name: str
    operator: Operator
    obs: xr.Dataset
    state: xr.Dataset
    errors: xr.Dataset  # the background error of each variable that may change


@dataclass(frozen=True)
class LocalOperator:
    """H as a function of a shift (observation, variable), in background errors at each place.

    Shifts and results are on the scales of the transforms.
    """

    parts: Sequence[_Inputs]
    size: int
    member: Hashable | None
    transforms: Mapping[Hashable, Transform]

    @classmethod
    def of(
        cls,
        H: ObservationOperator,
        sampler: Sampler,
        errors: Mapping[Hashable, Variable],
        transforms: Mapping[Hashable, Transform],
    ) -> Promise:
        parts = []
        for part in map(_at_observations, H.parts):
            state, own = part.state(sampler), replace(part, parameters=()).state(sampler, errors)
            parts.append(
                sampler.tasks.add(
                    "linearize", _Inputs, part.rows, part.name, part.operator, part.obs, state, own
                )
            )
        return sampler.tasks.add("local", cls, parts, H.size, sampler.member, transforms)

    @cached_property
    def variables(self) -> list[Hashable]:
        """Those that may change."""
        return list(dict.fromkeys(name for part in self.parts for name in part.errors))

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, len(self.variables)

    @property
    def reads(self) -> Booleans:
        """(observation, variable)."""
        reads = np.zeros(self.shape, bool)
        for part in self.parts:
            reads[part.rows] = [name in part.errors for name in self.variables]
        return reads

    def take(self, rows: Integers) -> LocalOperator:
        place, parts = np.full(self.size, -1), []
        place[rows] = np.arange(len(rows))
        for part in self.parts:
            kept = {"obs": np.flatnonzero(place[part.rows] >= 0)}
            own = (
                each.isel(kept, missing_dims="ignore")
                for each in (part.obs, part.state, part.errors)
            )
            parts.append(_Inputs(place[part.rows[kept["obs"]]], part.name, part.operator, *own))
        return replace(self, parts=parts, size=len(rows))

    def about(self, member: int | None) -> LocalOperator:
        """For one member, or for the mean."""

        def single(state: xr.Dataset) -> xr.Dataset:
            if self.member not in state.dims:
                return state
            return (
                state.mean([self.member], skipna=False)
                if member is None
                else state.isel({self.member: member}, drop=True)
            )

        return replace(self, parts=[replace(each, state=single(each.state)) for each in self.parts])

    def __call__(self, shift: Floats) -> Floats:
        values = np.full(self.size, np.nan)
        with np.errstate(all="ignore"):
            for part, state in self._shifted(shift):
                own, transform = self._values(part, state), self.transforms.get(part.name)
                values[part.rows] = self._fitted(part).forward(own) if transform else own
        return values

    def sensitivities(self, shift: Floats | None = None) -> Floats:
        """G (observation, variable): the derivative by the shift."""
        G = np.zeros(self.shape)
        with np.errstate(all="ignore"):
            for part, state in self._shifted(np.zeros(self.shape) if shift is None else shift):
                for name, error in part.errors.fillna(0).data_vars.items():
                    own = deviation_in_units(self.transforms.get(name), error, state[name])  # type: ignore[arg-type]
                    change = part.operator.tangent(state, xr.Dataset({name: own}), part.obs)
                    G[part.rows, self.variables.index(name)] = change.values
                if part.name in self.transforms:
                    changes, at = G[part.rows], self._values(part, state)[:, None]
                    sizes = self._fitted(part).deviation_on_scale(np.abs(changes).T, at.T).T
                    G[part.rows] = np.sign(changes) * sizes
        return G

    def _shifted(self, shift: Floats) -> Iterator[tuple[_Inputs, xr.Dataset]]:
        for part in (each for each in self.parts if len(each.rows)):
            moved = {}
            for name in part.errors:
                by = xr.Variable("obs", shift[part.rows, self.variables.index(name)])
                start = part.state.variables[name]
                change = part.errors.variables[name].fillna(0) * by
                transform = self.transforms.get(name)
                transform = transform and transform.fitted([start])
                moved[name] = (
                    transform.backward(transform.forward(start) + change)
                    if transform
                    else start + change
                )
            yield part, part.state.assign(moved)

    def _fitted(self, part: _Inputs) -> Transform:
        """That of the observed quantity, for its value in the background."""
        return self.transforms[part.name].fitted([self._values(part, part.state)])

    def _values(self, part: _Inputs, state: xr.Dataset) -> Floats:
        return apply_operator(part.name, part.operator, part.obs, None, state)[:, 0]


class _WeightedSum(Operator):
    """Of the variables, each by the observations' column of its name."""

    def apply(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        first, second = (state[name] * obs[name] for name in obs)
        return first + second


def _at_observations(part: Part) -> AtObservations:
    if isinstance(part, AtObservations):
        return part
    if isinstance(part, Turned):
        shares = xr.Dataset({name: ("obs", each) for name, each in part.shares().items()})
        return AtObservations(part.rows, part.name, _WeightedSum(), part.inputs, shares)
    if isinstance(part, Direction):
        raise XdaError(
            f"{part.layout.name!r} is a direction, which an analytic covariance cannot take "
            "together with operators or turned vectors. Analyse it in a call of its own."
        )
    assert isinstance(part, Interpolation)  # the plan refuses to linearize supplied values
    name = str(part.layout.name)
    function = part.function if isinstance(part, DerivedField) else itemgetter(name)
    return AtObservations(part.rows, name, PointFunction(name, function), part.inputs, xr.Dataset())


def check_derivative(G: Floats) -> Floats:
    if not np.isfinite(G).all():
        raise XdaError(
            "An operator has no finite derivative at some observations. Keep it defined around "
            "the state, as by clipping the argument of a root or a logarithm."
        )
    return G


def check_pointwise(name: str, function: Any, read: Sequence[Hashable], method: str) -> None:
    """Refuse a function whose value at a point depends on anything but its inputs there."""
    probe = {
        key: ("obs", np.array([0.3, 0.7, 280.0, 1000.0]) + i / 50) for i, key in enumerate(read)
    }
    advice = (
        f"{method} needs the operator for {name!r} to be a function of variables that acts point "
        "by point, such as lambda ds: np.hypot(ds.u, ds.v), with no coordinates, selections or "
        "sums. Write it as an xda.Operator, use an ensemble method such as letkf, or add the "
        "quantity as a variable."
    )
    try:
        state = xr.Dataset(probe)
        with np.errstate(all="ignore"):
            together = call_operator(name, function, state).values
            alone = [call_operator(name, function, state.isel(obs=[i])).values for i in range(4)]
    except Exception as error:
        raise XdaError(advice) from error
    if together.shape != (4,) or not np.allclose(together, np.ravel(alone), equal_nan=True):
        raise XdaError(advice)


def as_matrix(H: ObservationOperator, vector: StateVector) -> tuple[Any, Floats] | None:
    """H as a sparse matrix and 0 or NaN to add, if it only interpolates within the vector."""
    from scipy.sparse import csr_array

    if not vector.is_plain or any(type(each) not in (Interpolation, Turned) for each in H.parts):
        return None
    read = (each for part in H.parts for each in part.inputs)
    if any(each.stencil.levels or each.layout.name not in vector.names for each in read):
        return None
    parts = [_entries(each, vector) for each in H.direct]
    parts += [_turned_entries(each, vector) for each in H.parts if isinstance(each, Turned)]
    empty = np.arange(0), np.arange(0), np.empty(0)
    rows, columns, weights = (np.concatenate(each) for each in zip(empty, *parts, strict=True))
    matrix = csr_array((weights, (rows, columns)), shape=(H.size, vector.size))
    return matrix, np.where(np.isin(np.arange(H.size), rows), 0.0, np.nan)


def _turned_entries(part: Turned, vector: StateVector) -> tuple[Integers, Integers, Floats]:
    """As in `Turned`, a row needs some corner of each component."""
    entries, totals = [], np.zeros((2, len(part.rows)))
    for term in part.terms:
        apart = replace(term.corners.stencil, rows=np.arange(len(term.weight)))
        corner, columns, weight = _entries(replace(term.corners, stencil=apart), vector)
        place = np.searchsorted(part.rows, term.corners.rows[corner])
        side, weight = int(term.whole.layout.name == part.name), weight * term.weight[corner]
        np.add.at(totals[side], place, weight)
        entries.append((np.full(len(place), side), place, columns, weight * term.share[corner]))
    sides, place, columns, weight = map(np.concatenate, zip(*entries, strict=True))
    kept = totals.min(axis=0)[place] > 1e-9
    return part.rows[place[kept]], columns[kept], weight[kept] / totals[sides, place][kept]


def _entries(part: Interpolation, vector: StateVector) -> tuple[Integers, Integers, Floats]:
    """The weights of the corners that have a value are scaled to sum to one."""
    places: Variable = vector.places(part.layout.name)
    array = part.layout.arranged(places)[0]
    levels = array.shape[1] if part.layout.rows else 1
    time, level, node, weight = part.stencil.terms()
    index = np.broadcast_to(array.reshape(len(array), levels, -1)[time, level, node], weight.shape)
    index, weight = (each.reshape(len(part.rows), -1) for each in (index, weight))
    weight = np.where(index >= 0, weight, 0)
    total = weight.sum(axis=1, keepdims=True)
    row, corner = np.nonzero((weight > 0) & (total > 1e-9))
    columns: Array = index[row, corner]
    return part.rows[row], columns, weight[row, corner] / total[row, 0]
