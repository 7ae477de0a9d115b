"""B: what every kind of background covariance provides, and weighted sums of them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from numbers import Real

import numpy as np
import xarray as xr

from xda.arrays import Entries, Floats, Integers
from xda.covariance.roots import Root
from xda.errors import XdaError
from xda.grids.space import Space
from xda.kernels.dense import compressed
from xda.observations.table import Observations
from xda.state.block import Block, Field, Layer
from xda.state.fields import Needs
from xda.state.space import StateSpace
from xda.state.vector import StateVector


class BackgroundCovariance(ABC):
    """It is used in two ways.

    On a state vector it is a root, which gives B Hᵀ and draws. On blocks of a grid of any size it
    is H B Hᵀ among the observations, and the product of B Hᵀ with their weights.
    """

    __array_ufunc__ = None  # so that a NumPy number times this comes to `__rmul__`

    def __mul__(self, weight: float) -> Sum:
        if not (isinstance(weight, Real) and 0 <= weight < math.inf):
            raise XdaError(f"A covariance's weight must be a number from 0 up; got {weight!r}.")
        return Sum(tuple((float(weight) * own, term) for own, term in self._terms))

    __rmul__ = __mul__

    def __add__(self, other: BackgroundCovariance) -> Sum:
        if not isinstance(other, BackgroundCovariance):
            raise XdaError(f"Only another xda.Covariance can be added to one; got {other!r}.")
        return Sum((*self._terms, *other._terms))

    @property
    def _terms(self) -> tuple[tuple[float, BackgroundCovariance], ...]:
        return ((1.0, self),)

    # On a vector

    @abstractmethod
    def _root(self, vector: StateVector, option: str) -> Root:
        """`option` is how messages call it."""

    # On blocks

    @property
    def _needs(self) -> Needs:
        return Needs()

    @property
    def _ensemble_share(self) -> float | None:
        """The weight of the part that members carry, if there is one."""
        return None

    def _static(self, background: StateSpace) -> xr.Dataset | xr.DataArray | None:
        """Those members, unless they are the background's own."""
        return None

    @abstractmethod
    def _check(self, space: Space) -> None:
        """Refuse lengths that do not suit this space."""

    @abstractmethod
    def _variance(self, observations: Observations) -> Floats:
        """The diagonal of H B Hᵀ."""

    @abstractmethod
    def _prepare(self, observations: Observations) -> Observations:
        """With the columns that the next three need, perhaps in another order."""

    @abstractmethod
    def _entries(self, observations: Observations) -> Entries:
        """H B Hᵀ."""

    @abstractmethod
    def _reach(self, space: Space, negligible: float) -> float:
        """The distance beyond which no correlation exceeds this."""

    def _points(self, observations: Observations) -> tuple[Floats, Floats]:
        """The observations' points along all axes of that distance, and the axes' periods."""
        return observations.points, observations.space.wrap

    @abstractmethod
    def _field_variance(self, field: Field) -> Floats:
        """The diagonal of B, which broadcasts to (row, column)."""

    @abstractmethod
    def _add(self, block: Block, observations: Observations, weight: float = 1.0) -> None:
        """Add weight × B Hᵀ Z to the block, where Z (observation, member) is "weights"."""

    # For the analysis error

    @abstractmethod
    def _places(self, space: Space) -> list[str]:
        """The fields' extras in which the rows of a layer must agree."""

    @abstractmethod
    def _with_values(
        self, layer: Layer, points: Floats, columns: Integers, observations: Observations
    ) -> Floats:
        """H B (observation, row or 1, column) for a variable, over each value's own deviation."""

    @property
    def _guide(self) -> BackgroundCovariance:
        """The term whose distance tells best which observations are near."""
        return self

    def _sites(self, layer: Layer, points: Floats, observations: Observations) -> Floats:
        """The columns' points along all axes of that distance."""
        return points


@dataclass(frozen=True)
class Sum(BackgroundCovariance):
    """B = Σ weight × term. On blocks, at most one term is analytic and one an ensemble's."""

    terms: tuple[tuple[float, BackgroundCovariance], ...]

    @property
    def _terms(self) -> tuple[tuple[float, BackgroundCovariance], ...]:
        return self.terms

    @property
    def _counting(self) -> list[tuple[float, BackgroundCovariance]]:
        """The members' term comes first, since it reads the anomalies that the other changes."""
        counting = [(weight, term) for weight, term in self.terms if weight]
        return sorted(counting, key=lambda each: each[1]._ensemble_share is None)

    def _root(self, vector: StateVector, option: str) -> Root:
        factors = [
            np.sqrt(weight) * term._root(vector, option).factor for weight, term in self.terms
        ]
        return Root.of_factor(compressed(np.hstack(factors)))

    @property
    def _needs(self) -> Needs:
        return reduce(Needs.__or__, (term._needs for _, term in self.terms))

    @property
    def _ensemble_share(self) -> float | None:
        return next(
            (weight for weight, term in self.terms if term._ensemble_share is not None), None
        )

    def _static(self, background: StateSpace) -> xr.Dataset | xr.DataArray | None:
        lent = (term._static(background) for _, term in self.terms)
        return next((each for each in lent if each is not None), None)

    def _check(self, space: Space) -> None:
        for _, term in self.terms:
            term._check(space)

    def _variance(self, observations: Observations) -> Floats:
        parts = (weight * term._variance(observations) for weight, term in self._counting)
        return sum(parts, np.zeros(len(observations)))

    def _prepare(self, observations: Observations) -> Observations:
        return reduce(lambda table, each: each[1]._prepare(table), self.terms, observations)

    def _entries(self, observations: Observations) -> Entries:
        terms = [(weight, term._entries(observations)) for weight, term in self._counting]
        return lambda i, j: sum(
            (weight * own(i, j) for weight, own in terms), np.zeros((len(i), len(j)))
        )

    def _reach(self, space: Space, negligible: float) -> float:
        return max((term._reach(space, negligible) for _, term in self._counting), default=0.0)

    def _field_variance(self, field: Field) -> Floats:
        return sum(
            (weight * term._field_variance(field) for weight, term in self._counting), np.zeros(())
        )

    def _add(self, block: Block, observations: Observations, weight: float = 1.0) -> None:
        for own, term in self._counting:
            term._add(block, observations, weight * own)

    def _places(self, space: Space) -> list[str]:
        return [key for _, term in self.terms for key in term._places(space)]

    def _with_values(
        self, layer: Layer, points: Floats, columns: Integers, observations: Observations
    ) -> Floats:
        ((field, rows),), total, variance = layer.parts, np.zeros(()), np.zeros(())
        own = field.at(rows, columns)
        for weight, term in self._counting:
            part = np.nan_to_num(term._field_variance(own))
            c = term._with_values(layer, points, columns, observations)
            total, variance = total + weight * np.sqrt(part) * c, variance + weight * part
        return total / np.sqrt(np.where(variance > 0, variance, 1))

    @property
    def _guide(self) -> BackgroundCovariance:
        return self._counting[-1][1] if self._counting else self
