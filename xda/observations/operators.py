"""H: the state at the observations. Interpolation is the default, and other operators wrap it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.arrays import Booleans, Floats, Integers
from xda.errors import XdaError, listing
from xda.kernels.members import mean_and_spread
from xda.labelled import Variable
from xda.observations.gaps import with_gaps
from xda.observations.interpolation import Interpolation, Sampler
from xda.observations.turning import Frames, Turned
from xda.options import chosen_names
from xda.state.copies import labels_along
from xda.state.space import Layout
from xda.state.tasks import Promise, Tasks

type Function = Callable[[xr.Dataset], Any]  # of the state, giving a field or H(x) itself
_NUDGE = 1e-4  # of a perturbation, for central differences


class Operator(ABC):
    """An observation operator that is given the observations, as for a satellite retrieval.

    Write `apply` in a subclass, and pass an instance in ``operators={name: instance}``. xda
    interpolates the state to each observation's place and time, and keeps its levels. A very large
    table may come in parts, so each row's result must not depend on the others.

    Attributes
    ----------
    variables : sequence of str, optional
        The state's variables that it reads. By default, all that have a position.
    columns : sequence of str
        The table's columns that it reads. They may have dimensions of their own, such as levels.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": (("member", "x"), [[-1.0, -1], [0, 0], [1, 1]])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> class Scaled(xda.Operator):
    ...     columns = ("gain",)
    ...
    ...     def apply(self, state, obs):
    ...         return obs["gain"] * state["t"]
    >>> table = obs.rename(columns={"t": "signal", "t_error": "signal_error"}).assign(gain=3)
    >>> ds.xda.observe(table, operators={"signal": Scaled()}).values.ravel()
    array([-3.,  0.,  3.])
    """

    variables: Sequence[str] | None = None
    columns: Sequence[str] = ()

    @abstractmethod
    def apply(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        """Predict the observations.

        Parameters
        ----------
        state : xarray.Dataset
            The variables along `obs`, with the members and the levels that they have.
        obs : xarray.Dataset
            The observations in long form, along `obs`.

        Returns
        -------
        xarray.DataArray
            H(x) along `obs` and the members. A row that is NaN is not used.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> class Total(xda.Operator):
        ...     def apply(self, state, obs):
        ...         return state["q"].sum("level")
        >>> Total().apply(xr.Dataset({"q": (("obs", "level"), [[1, 2]])}), xr.Dataset()).values
        array([3])
        """

    def locate(self, obs: xr.Dataset) -> Mapping[str, ArrayLike]:
        """Say where the observations lie, for localization and thinning.

        Parameters
        ----------
        obs : xarray.Dataset
            The observations in long form, along `obs`.

        Returns
        -------
        mapping
            Any of "pressure", "height" and "depth", along `obs`, in the units of the table's column
            of that name or else of the background's levels. By default the table's own stay.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> class Stratospheric(xda.Operator):
        ...     def apply(self, state, obs):
        ...         return state["ozone"].sel(pressure=50)
        ...
        ...     def locate(self, obs):
        ...         return {"pressure": 50.0}
        >>> Stratospheric().locate(xr.Dataset())
        {'pressure': 50.0}
        """
        return {}

    def tangent(self, state: xr.Dataset, perturbation: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        """Give the derivative of `apply` along a perturbation; by default by central differences.

        Parameters
        ----------
        state, obs : xarray.Dataset
            As in `apply`.
        perturbation : xarray.Dataset
            Some of the state's variables, of about the size of their errors.

        Returns
        -------
        xarray.DataArray
            H′(state) perturbation.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> class Square(xda.Operator):
        ...     def apply(self, state, obs):
        ...         return state["t"] ** 2
        >>> state, change = xr.Dataset({"t": ("obs", [3.0])}), xr.Dataset({"t": ("obs", [1.0])})
        >>> Square().tangent(state, change, xr.Dataset()).values.round(6)
        array([6.])
        """

        def at(step: float) -> xr.DataArray:
            own = {
                name: state.variables[name] + step * perturbation.variables[name]
                for name in perturbation
            }
            return self.apply(state.assign(own), obs)

        return (at(_NUDGE) - at(-_NUDGE)) / (2 * _NUDGE)


@dataclass(frozen=True)
class PointFunction(Operator):
    """A user's function of the state, applied to variables that were interpolated first."""

    name: str
    function: Function

    def apply(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        return call_operator(self.name, self.function, state)


def call_operator(name: str, function: Function, dataset: xr.Dataset) -> xr.DataArray:
    try:
        result = function(dataset.copy())
    except (AttributeError, KeyError) as error:
        raise XdaError(
            f"The operator for {name!r} failed with {error!r}. It is given a Dataset with "
            f"{listing(dataset.data_vars)}."
        ) from error
    if not isinstance(result, xr.DataArray):
        raise XdaError(
            f"The operator for {name!r} must return a DataArray, not {type(result).__name__}. "
            "Compute with the Dataset's variables themselves, not their .values."
        )
    return result


def operator_columns(operators: Mapping[str, Any] | None) -> list[str]:
    """The table's columns that these operators read."""
    own = (each for each in (operators or {}).values() if isinstance(each, Operator))
    return [name for each in own for name in chosen_names(each.columns) or ()]


@dataclass(frozen=True)
class DerivedField(Interpolation):
    """A function of the state that gives a field, which is then interpolated."""

    function: Function
    read: Sequence[Layout]
    known: tuple[xr.Dataset, xr.DataArray]  # a state, and the field that it gave

    @property
    def inputs(self) -> Sequence[Interpolation]:
        return [
            Interpolation(self.stencil, replace(self.layout, name=each.name)) for each in self.read
        ]

    def observe(self, sampler: Sampler) -> Promise:
        state, function = (
            sampler.state,
            partial(call_operator, str(self.layout.name), self.function),
        )
        read = [each for each in self.read if each.grid is self.layout.grid]
        # What lies below the sea floor must not enter a sum or a mean over the levels.
        for each in self.read:
            for mask in (mask for mask in each.masks.values() if set(each.rows) & set(mask.dims)):
                state = state.assign({each.name: state.variables[each.name].where(mask)})
        field = self.known[1] if state is self.known[0] else function(state)
        # A fixed field, such as the layers' thickness, has values over land too.
        names = [each.name for each in [each for each in read if each.member] or read]
        return self.sample(sampler, with_gaps(field.variable, state, names, function))


@dataclass(frozen=True)
class AtObservations:
    """An `Operator`, given variables that were first interpolated to its observations."""

    rows: Integers
    name: str
    operator: Operator
    inputs: Sequence[Interpolation]  # a variable has one for each kind of vertical position
    obs: xr.Dataset
    # The variables that keep their levels, with the dimension of those.
    profiles: Mapping[Hashable, Hashable] = field(default_factory=dict)
    parameters: Sequence[Hashable] = ()  # read too, and with no position

    def part(self, numbers: Integers) -> AtObservations:
        """As in `Stencil.part`."""
        rows, inputs = numbers[self.rows], [each.part(numbers) for each in self.inputs]
        inputs = [each for each in inputs if len(each.rows)]
        return replace(self, rows=rows[rows >= 0], inputs=inputs, obs=self.obs.isel(obs=rows >= 0))

    def observe(self, sampler: Sampler) -> Promise:
        labels = self.name, self.operator, self.obs, sampler.member
        return sampler.tasks.add("derive", apply_operator, *labels, self.state(sampler))

    def state(self, sampler: Sampler, fields: Mapping[Any, Variable] | None = None) -> Promise:
        """The Dataset that the operator is given; or one of other `fields` for its variables."""
        variables = sampler.state.variables
        read = {each.layout.name: each.layout for each in self.inputs}
        own = {
            name: (name, (fields or variables)[name]) for name in read if name in (fields or read)
        }
        for name in () if fields else self.profiles:
            moving = (each for each in read[name].levels.values() if each.by_column)
            own |= {each.kind: (name, each.coordinate) for each in moving if each.kind not in own}
        parts = [self._sampled(sampler, *each) for each in own.values()]
        parts += [_whole(sampler.tasks, variables[name]) for name in self.parameters]
        labels = labels_along(sampler.state, sampler.member, *self.profiles.values())
        return sampler.tasks.add("inputs", _as_dataset, (*own, *self.parameters), parts, labels)

    def _sampled(self, sampler: Sampler, name: Hashable, variable: Variable) -> Promise:
        """Of something that lies like the variable of this name."""
        dim, rows, parts = self.profiles.get(name), [], []
        levels = sampler.state.sizes.get(dim, 1)
        for each in (each for each in self.inputs if each.layout.name == name):
            stencil = each.stencil.take(np.flatnonzero(np.isin(each.rows, self.rows)))
            own = np.searchsorted(self.rows, stencil.rows)
            rows.append((own[:, None] * levels + np.arange(levels)).ravel())
            stencil = stencil if dim is None else stencil.on_every_level(levels)
            parts.append(sampler.interpolate(stencil, each.layout, variable))
        sizes = {"obs": len(self.rows), dim: levels}
        sizes |= {sampler.member: sampler.members} if sampler.member in variable.dims else {}
        sizes.pop(None, None)
        shape = len(self.rows) * levels, sizes.get(sampler.member, 1)
        return sampler.tasks.add(
            "label", _labelled, tuple(sizes.items()), sampler.collect(rows, parts, shape)
        )


def _whole(tasks: Tasks, variable: Variable) -> Promise:
    block = tasks.cut(variable.data.reshape(-1), ((variable.size,),)).at((0,))
    return tasks.add("label", _labelled, tuple(variable.sizes.items()), block)


def _labelled(sizes: tuple[tuple[Hashable, int], ...], values: Floats) -> Variable:
    return xr.Variable([dim for dim, _ in sizes], values.reshape([size for _, size in sizes]))


def _as_dataset(
    names: tuple[Hashable, ...], parts: list[Variable], labels: xr.Coordinates
) -> xr.Dataset:
    dims = {dim for each in parts for dim in each.dims}
    others = [key for key, each in labels.items() if key in names or each.dims[0] not in dims]
    coords = labels.to_dataset().drop_vars(others).coords
    return xr.Dataset(dict(zip(names, parts, strict=True)), coords)


def apply_operator(
    name: str, operator: Operator, obs: xr.Dataset, member: Hashable | None, state: xr.Dataset
) -> Floats:
    """H (observation, member or 1), checked."""
    function = partial(call_operator, name, lambda own: operator.apply(own, obs.copy()))
    result = function(state)
    if result.sizes.get("obs") != state.sizes["obs"] or set(result.dims) - {"obs", member}:
        raise XdaError(
            f"The operator for {name!r} gave sizes {dict(result.sizes)}. It must give one value "
            f"for each of the {state.sizes['obs']} observations along 'obs', and for each member."
        )
    read = [key for key, each in state.data_vars.items() if "obs" in each.dims]
    values = with_gaps(result.variable, state, read, function).transpose("obs", ...)
    return np.array(values, np.float64).reshape(state.sizes["obs"], -1)


@dataclass(frozen=True)
class Supplied:
    """H(x) computed elsewhere. It is known for the background alone."""

    rows: Integers
    values: Floats
    inputs: Sequence[Interpolation] = ()

    def part(self, numbers: Integers) -> Supplied:
        """As in `Stencil.part`."""
        rows = numbers[self.rows]
        return Supplied(rows[rows >= 0], self.values[rows >= 0])

    def observe(self, sampler: Sampler) -> Promise:
        return sampler.tasks.add("supplied", np.copy, self.values)


type Part = Interpolation | Turned | AtObservations | Supplied


@dataclass(frozen=True)
class ObservationOperator:
    """H of a whole table, with a part for each group of rows that are observed alike."""

    parts: Sequence[Part]
    size: int  # rows of the table
    frames: Frames = field(default_factory=Frames)

    def __call__(self, sampler: Sampler) -> Promise:
        """H(x) (row, member), NaN where there is none."""
        values = [part.observe(sampler) for part in self.parts]
        return sampler.collect(
            [part.rows for part in self.parts], values, (self.size, sampler.members)
        )

    def moments(self, sampler: Sampler) -> Promise:
        """The mean and spread (row, 2) of H(x). Plain interpolations never hold all members."""
        summary = partial(mean_and_spread, members=sampler.members)
        values = [
            part.observe(replace(sampler, summary=summary))
            if type(part) is Interpolation
            else sampler.tasks.add("moments", summary, part.observe(sampler))
            for part in self.parts
        ]
        return sampler.collect([part.rows for part in self.parts], values, (self.size, 2))

    def only(self, wanted: Callable[[Part], bool]) -> ObservationOperator:
        return replace(self, parts=list(filter(wanted, self.parts)))

    def part(self, rows: Integers) -> ObservationOperator:
        """H of a table of these rows alone, which are in order."""
        numbers = np.full(self.size, -1, np.int32)
        numbers[rows] = np.arange(len(rows))
        parts = (each.part(numbers) for each in self.parts)
        return ObservationOperator([each for each in parts if len(each.rows)], len(rows))

    def at(self, rows: Booleans) -> ObservationOperator:
        """Without the interpolations that these rows of the table do not need."""
        parts = [
            replace(each, stencil=each.stencil.take(np.flatnonzero(rows[each.rows])))
            if isinstance(each, Interpolation)
            else each
            for each in self.parts
        ]
        return replace(self, parts=[each for each in parts if len(each.rows)])

    @property
    def direct(self) -> list[Interpolation]:
        """The parts that interpolate a variable that is observed itself."""
        return [
            each
            for each in self.parts
            if isinstance(each, Interpolation) and not isinstance(each, DerivedField)
        ]

    @property
    def only_interpolates(self) -> bool:
        return len(self.direct) == len(self.parts)

    @property
    def observes_variables(self) -> bool:
        """Whether each row is of one of the state's variables, though perhaps in another frame."""
        return len(self.own) == len(self.parts)

    @property
    def own(self) -> list[Interpolation]:
        """`direct`, and the interpolation of each turned component itself."""
        return [*self.direct, *(each.inputs[-1] for each in self.parts if isinstance(each, Turned))]

    @property
    def is_supplied(self) -> bool:
        """Whether some of it holds for one state only."""
        return any(isinstance(each, Supplied) for each in self.parts)
