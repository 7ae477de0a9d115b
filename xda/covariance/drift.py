"""A part of B of low rank, F Λ Fᵀ: errors that follow a bias, the background itself, or a field.

F   (observation, term) the terms at the observations, each less its centre
Λ   the variances of the terms' coefficients β
A   the rest of H B Hᵀ, and R

β = (Fᵀ A⁻¹ F + Λ⁻¹)⁻¹ Fᵀ A⁻¹ d, and the rest of B analyses d − F β. Together that is the analysis
with the whole of B. On the grid the drift keeps to the range that it has at the observations, and
the whole increment fades with the distance from them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.arrays import Entries, Floats, Integers
from xda.errors import XdaError
from xda.kernels.dense import cholesky, one_blas_thread, solve_factored
from xda.kernels.tiles import is_placed
from xda.observations.intermittence import is_intermittent
from xda.observations.table import Observations
from xda.options import check_number
from xda.state.block import Field
from xda.state.fields import OWN_MEAN, Needs

type DriftOption = Mapping[str, Any] | Sequence[str] | str | None
type Sizes = Mapping[str, float | None]  # by term
BIAS, BACKGROUND = "bias", "background"
# β comes from so many observations at most, in groups that are taken to be independent.
_MOST, _GROUP = 4000, 2000
# The drift holds in full as far out as an observation typically has this share of the others around
# it, and ends at three times that distance.
_SHARE, _FEWEST, _FADING = 0.03, 4, 3.0


def column_of(term: str) -> str:
    """Of a field, among the observations' columns and a block's extras."""
    return f"drift {term}"


def terms_at(table: Observations, terms: Sequence[str]) -> tuple[Floats, Floats]:
    """F for observations of one variable, and the centres that were taken from it."""
    own = (np.ones(len(table)) if each == BIAS else table[column_of(each)] for each in terms)
    F = np.column_stack(list(own))
    centres = np.where(np.equal(terms, BIAS), 0.0, F.mean(axis=0))
    if BACKGROUND in terms and is_intermittent(table.value):
        centres[terms.index(BACKGROUND)] = table.value.min()  # a factor, so that dry stays dry
    return F - centres, centres


@dataclass(frozen=True)
class Drift:
    """The option, by variable; the key None stands for every observed variable."""

    sizes: Mapping[str | None, Sizes]

    @classmethod
    def of(cls, option: DriftOption) -> Drift:
        values = option.values() if isinstance(option, Mapping) else ()
        if values and all(isinstance(each, Mapping | list | tuple) for each in values):
            assert isinstance(option, Mapping)
            return cls({name: _sizes(each) for name, each in option.items()})
        return cls({None: _sizes(option)} if option else {})

    def __bool__(self) -> bool:
        return bool(self.sizes)

    def of_variable(self, name: str) -> Sizes:
        return self.sizes.get(name, self.sizes.get(None, {}))

    @property
    def needs(self) -> Needs:
        terms = (term for own in self.sizes.values() for term in own)
        # The background is sampled too, since H may move it to a station's height.
        fields = {column_of(e): OWN_MEAN if e == BACKGROUND else e for e in terms if e != BIAS}
        names = {"drift": [name for name in self.sizes if name is not None]}
        return Needs(fields, list(fields), names=names)

    def _posed(self, name: str, table: Observations) -> tuple[Floats, Floats, Floats]:
        """F, its centres, and the diagonal of Λ. A term with no size may explain all of d."""
        sizes = self.of_variable(name)
        F, centres = terms_at(table, list(sizes))
        squares = np.mean(F**2, axis=0)
        vague = np.mean(table.departure**2) / np.where(squares > 0, squares, np.inf)
        stated = np.array([np.nan if each is None else each for each in sizes.values()])
        return F, centres, np.where(np.isnan(stated), vague, stated**2)

    def variance(self, table: Observations) -> Floats:
        """Its part of the diagonal of H B Hᵀ."""
        variance = np.zeros(len(table))
        for name, rows in table.by_variable():
            own = rows[np.isfinite(table.departure[rows])] if self.of_variable(name) else rows[:0]
            if len(own):
                F, _, prior = self._posed(name, table.take(own))
                variance[own] = np.nan_to_num(F) ** 2 @ np.nan_to_num(prior)
        return variance * np.nan_to_num(table.columns.get("to_units", 1.0)) ** 2  # type: ignore[no-any-return]

    def fitted(
        self, table: Observations, D: Floats, entries: Entries
    ) -> tuple[Floats, dict[str, Trend]]:
        """What is left of the innovations D (observation, member), and each variable's trend.

        The table is in spatial order, and `entries` gives those of A.
        """
        D, trends = D.copy(), {}
        for name, rows in table.by_variable():
            if not (sizes := self.of_variable(name)):
                continue
            F, centres, prior = self._posed(name, table.take(rows))
            sample = np.arange(0, len(rows), -(-len(rows) // _MOST))
            own = entries, rows[sample], F[sample] * np.sqrt(prior), D[rows[sample]]
            beta, doubt = _coefficients(*own)
            beta, doubt = np.sqrt(prior)[:, None] * beta, doubt * np.sqrt(np.outer(prior, prior))
            fit = _product(F, beta)
            D[rows] -= fit
            reach = Reach.around(table.points[rows[sample]], table.space.period)
            limits = fit.min(axis=0), fit.max(axis=0)
            trends[name] = Trend(list(sizes), centres, beta, limits, prior, doubt, reach)
        return D, trends


def _sizes(option: object) -> Sizes:
    if isinstance(option, str):
        option = [option]
    sizes = dict.fromkeys(option) if isinstance(option, list | tuple) else option
    if not isinstance(sizes, Mapping) or not all(isinstance(each, str) for each in sizes):
        raise XdaError(
            'drift names its terms, as in ["bias", "background", "orography"], or maps them to '
            f"the standard deviations of their coefficients; got {option!r}."
        )
    for size in (each for each in sizes.values() if each is not None):
        check_number(size, "A size in drift", "a standard deviation")
    return sizes


def _coefficients(A: Entries, rows: Integers, F: Floats, D: Floats) -> tuple[Floats, Floats]:
    """β (term, member) and its covariance, where Λ is the identity."""
    precision, evidence = np.eye(F.shape[1]), np.zeros((F.shape[1], D.shape[1]))
    with one_blas_thread():
        for own in np.array_split(np.arange(len(rows)), -(-len(rows) // _GROUP)):
            index = rows[own]
            factor = cholesky(len(own), lambda part, index=index: A(index[part], index))  # type: ignore[misc]
            weighted = solve_factored(factor, F[own])
            precision += F[own].T @ weighted
            evidence += weighted.T @ D[own]
        return np.linalg.solve(precision, evidence), np.linalg.inv(precision)


def _product(F: Floats, beta: Floats) -> Floats:
    """F β, term by term, so that no bit depends on how many rows there are."""
    return sum((F[..., [k]] * beta[k] for k in range(len(beta))), np.zeros(()))


@dataclass(frozen=True)
class Reach:
    """One among the observations, and falling smoothly to zero away from them."""

    tree: Any
    full: float

    @classmethod
    def around(cls, points: Floats, period: Sequence[float]) -> Reach:
        from scipy.spatial import KDTree

        places = np.unique(points, axis=0)
        tree = KDTree(places, boxsize=period if any(period) else None)
        rank = min(max(round(_SHARE * len(places)), _FEWEST) + 1, len(places))
        spacing = np.median(tree.query(places, [rank])[0]) if len(places) > _FEWEST else 0.0
        return cls(tree, float(spacing))

    def __call__(self, points: Floats, least: float) -> Floats:
        """`least` stands in for the distance of full effect if observations are too few for it."""
        full, placed = self.full or least, is_placed(points)
        distance = np.full(len(points), np.inf)
        distance[placed] = self.tree.query(points[placed], distance_upper_bound=_FADING * full)[0]
        beyond = np.clip((distance / full - 1) / (_FADING - 1), 0, 1)
        return 1 - beyond**2 * (3 - 2 * beyond)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Trend:
    """One variable's drift, as the observations show it."""

    terms: Sequence[str]
    centres: Floats
    beta: Floats  # (term, member)
    limits: tuple[Floats, Floats]  # of F β at the observations, for each member
    prior: Floats  # the diagonal of Λ
    doubt: Floats  # the covariance of β
    reach: Reach

    def _terms_on(self, field: Field) -> Floats:
        """F (row, column, term)."""
        shape = field.values.shape[1:]
        F = [np.ones(1) if each == BIAS else field.extras[column_of(each)] for each in self.terms]
        return np.nan_to_num(np.stack([np.broadcast_to(e, shape) for e in F], -1) - self.centres)

    def add(self, field: Field, background: Floats, weight: Floats, stated: bool) -> None:
        """After the rest of B, which may have `stated` its errors. `weight` is the `reach`.

        The two parts make up for each other at the observations, so they must fade together.
        """
        F = self._terms_on(field)
        change = np.moveaxis(np.clip(_product(F, self.beta), *self.limits), -1, 0)
        field.values[:] = background + weight * (field.values - background + change)
        if (found := field.diagnosis) is None or not stated:
            return
        # Near the observations the rest of B makes up for an error in β, as it does for its own.
        with np.errstate(invalid="ignore"):
            left = np.nan_to_num(found.error / found.background_error) ** 2
        before = found.background_error**2 + _product(F**2, self.prior[:, None])[..., 0]
        after = found.error**2 + np.sum(F * _product(F, self.doubt), axis=-1) * left**2
        found.error[:] = np.sqrt(after + (1 - weight) ** 2 * (before - after))
        found.background_error[:] = np.sqrt(before)
