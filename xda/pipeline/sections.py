"""A table whose H(x) is too large for one process, in sections that each cover a compact region.

Each section is observed, screened and prepared by tasks of its own, and a block takes what it needs
from those near it. Only numbers without members ever come together: for the checks that compare
observations with each other, and for the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import getitem
from typing import Any

import numpy as np

from xda.arrays import Array, Floats, Integers
from xda.observations.plausibility import report_dropped
from xda.observations.screening import Screening
from xda.observations.table import Observations, joined_tables
from xda.pipeline.plan import Plan
from xda.state.tasks import Index, Promise, Tasks, first_of

_SAMPLE = 100_000  # rows that warnings are drawn from
_SLACK = 0.01  # of a section's extent: a superobservation on a sphere lies a little outside


@dataclass(frozen=True)
class Section:
    plan: Plan  # of these rows alone
    rows: Integers | None = None  # among the whole table's; None for all

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        """Centre and half-widths; NaN if it has no usable row."""
        table = self.plan.observations
        points = table.points[table.used] if table.used.any() else np.full((1, 3), np.nan)
        low, high = points.min(axis=0), points.max(axis=0)
        return (low + high) / 2, (high - low) / 2 + _SLACK * np.linalg.norm(high - low)

    def may_reach(self, low: Floats, high: Floats) -> bool:
        """Whether its observations can count for points in this box."""
        (centre, half), space = self._box, self.plan.background.space
        apart = np.abs(centre - (low + high) / 2)
        gap = np.maximum(np.minimum(apart, space.wrap - apart) - half - (high - low) / 2, 0)
        return bool(np.linalg.norm(gap) <= self.plan.method._localization._reach(space) * 1.001)


@dataclass(frozen=True)
class Sections:
    """Promises come in lists, with one for each section."""

    tasks: Tasks
    plan: Plan
    each: Sequence[Section]

    @classmethod
    def of(cls, tasks: Tasks, plan: Plan) -> Sections:
        if not (tasks.lazy and "section" in plan.table):
            return cls(tasks, plan, [Section(plan)])
        labels = plan.table["section"]
        groups = (np.flatnonzero(labels == each) for each in np.unique(labels))
        return cls(tasks, plan, [Section(plan.part(rows), rows) for rows in groups])

    @property
    def is_whole(self) -> bool:
        return self.each[0].rows is None

    @cached_property
    def _rows(self) -> list[Promise]:
        return [self.tasks.share(each.rows) for each in self.each]

    def screen(
        self, observed: list[Promise], earlier: list[Promise] | None
    ) -> tuple[list[Promise], list[Promise]]:
        """All rows with their verdicts, and those to use. A later pass keeps `earlier` verdicts."""
        if self.is_whole:
            verdicts, used = screen(self.tasks, self.plan, observed[0], earlier and earlier[0])
            return [verdicts], [used]
        tasks, screening = self.tasks, self.plan.screening
        checked = self._checked(observed)
        both = [
            tasks.add("screen", _screened, screening, *own)
            for own in zip(observed, checked, self._rows, strict=True)
        ]
        verdicts, used = ([tasks.add("verdicts", getitem, own, i) for own in both] for i in (0, 1))
        warned = self._warned(observed, verdicts)
        return verdicts, [tasks.add("used", first_of, each, warned) for each in used]

    def _checked(self, observed: list[Promise]) -> list[Promise]:
        tasks, screening = self.tasks, self.plan.screening
        if not screening.checks.keys() - {"superob"}:
            return [None] * len(observed)
        whole = self.table([tasks.add("summary", screening.summary, each) for each in observed])
        checked = tasks.add("check", screening.checked, whole)
        return [tasks.add("checked", Observations.take, checked, rows) for rows in self._rows]

    def _warned(self, observed: list[Promise], verdicts: list[Promise]) -> Promise:
        """Done once the warnings are out, for all sections together."""
        tasks, table = self.tasks, self.plan.table
        step, status = 1 + len(table) // _SAMPLE, self._column(verdicts, "status")
        samples = [tasks.add("sample", _sampled, each, step) for each in observed]
        return tasks.add("warn", _warn, self.plan.screening, samples, status, table.status)

    def table(self, tables: list[Promise]) -> Promise:
        """The sections' tables as one, in the order of the whole."""
        return (
            tables[0] if self.is_whole else self.tasks.add("table", _in_order, tables, self._rows)
        )

    def values(self, parts: list[Promise]) -> Promise:
        """The same for arrays."""
        if self.is_whole:
            return parts[0]
        return self.tasks.add("values", _placed, parts, self._rows)

    def _column(self, parts: list[Promise], key: Any) -> Promise:
        return self.values([self.tasks.add("column", getitem, each, key) for each in parts])

    def column(self, parts: list[Promise], key: Any, dtype: Any) -> Any:
        """An entry of each part, as one array along the observations."""
        chunks = ((len(self.plan.observations),),)
        return self.tasks.join({(0,): self._column(parts, key)}, chunks, dtype)

    def members(self, parts: list[Promise]) -> Any:
        """One array (observation, member), in about as many chunks as there are sections."""
        tasks, count, size = self.tasks, len(self.plan.observations), self.plan.background.members
        if self.is_whole:
            return tasks.join({(0, 0): parts[0]}, ((count,), (size,)), float)
        ends = np.append(np.arange(0, count, -(-count // len(parts))), count)  # even, as Zarr needs
        blocks: dict[Index, Promise] = {}
        cuts = [np.searchsorted(each.rows, ends) for each in self.each]  # type: ignore[arg-type]
        for number in range(len(ends) - 1):
            spans = [slice(*each[number : number + 2]) for each in cuts]
            values, rows = (
                [tasks.add("span", _span, *own) for own in zip(each, spans, strict=True)]
                for each in (parts, self._rows)
            )
            blocks[number, 0] = tasks.add("chunk", _placed, values, rows)
        return tasks.join(blocks, (tuple(np.diff(ends).tolist()), (size,)), float)


def screen(
    tasks: Tasks, plan: Plan, observed: Promise, earlier: Promise
) -> tuple[Promise, Promise]:
    """All rows with their verdicts, and those to use. A later pass keeps the `earlier` verdicts."""
    status = None if earlier is None else tasks.add("status", getitem, earlier, "status")
    both = tasks.add("screen", Screening.__call__, plan.screening, observed, status)
    verdicts = tasks.add("verdicts", getitem, both, 0) if earlier is None else earlier
    return verdicts, tasks.add("used", getitem, both, 1)


def _screened(
    screening: Screening, table: Observations, checked: Observations | None, rows: Integers
) -> tuple[Observations, Observations]:
    given = (table.status, None) if checked is None else (checked.status, checked.error)
    verdicts, used = screening(table, *given)
    return verdicts, used.assign(row=rows[used.row]).sharing(averaging=None)


def _sampled(table: Observations, step: int) -> Observations:
    return table.take(np.arange(0, len(table), step))


def _warn(
    screening: Screening, samples: list[Observations], status: Integers, before: Integers
) -> None:
    report_dropped(status, before)
    sample = joined_tables(samples)
    replace(screening, checks={}, counts=False)(sample.part(np.arange(len(sample))))


def _span(values: Array, span: slice) -> Array:
    return values[span].copy()


def _placed(parts: list[Array], rows: list[Integers]) -> Array:
    """The rows are those of one run, in any order."""
    place = np.concatenate(rows)
    whole = np.empty((len(place), *parts[0].shape[1:]), parts[0].dtype)
    whole[place - place.min()] = np.concatenate(parts)
    return whole


def _in_order(tables: list[Observations], rows: list[Integers]) -> Observations:
    columns = {key: _placed([each[key] for each in tables], rows) for key in tables[0].columns}
    return tables[0].assign(**columns | {"row": np.arange(len(columns["row"]))})
