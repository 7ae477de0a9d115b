"""Rows of results, their verdicts, and the table that shows them."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from benchmarks.timings import Timing
from benchmarks.workloads import Workload

# Shares of the spread, which is 1. gridpp computes in float32, positions included.
TOLERANCES = {"float64": 1e-6, "float32": 1e-4, "gridpp": 1e-3}


@dataclass(frozen=True)
class Row:
    name: str
    measured: float
    unit: str = "×"
    must_reach: float | None = None
    aim: float | None = None
    at_most: bool = False
    disagreement: float | None = None
    tolerance: float = TOLERANCES["float64"]
    detail: str = ""

    def reaches(self, target: float) -> bool:
        return self.measured <= target if self.at_most else self.measured >= target

    @property
    def verdict(self) -> str:
        """In capitals when the row fails."""
        if np.isnan(self.measured):
            return "FAILED"
        if self.disagreement is not None and not self.disagreement <= self.tolerance:
            return "ANSWERS DISAGREE"
        if self.must_reach is None:
            return ""
        if not self.reaches(self.must_reach):
            return "MISSED"
        return "aim reached" if self.aim is not None and self.reaches(self.aim) else "reached"

    @property
    def failed(self) -> bool:
        return self.verdict.isupper()

    def cells(self) -> list[str]:
        sign = "≤ " if self.at_most else "≥ "
        limits = (self.must_reach, self.aim)
        targets = ["" if limit is None else f"{sign}{limit:g}{self.unit}" for limit in limits]
        difference = "" if self.disagreement is None else f"{self.disagreement:.0e}"
        measured = f"{self.measured:,.2f}{self.unit}"
        return [self.name, measured, *targets, self.verdict, difference, self.detail]


def disagreement(ours: Timing, reference: Timing) -> float:
    """The largest difference wherever the reference has an answer; NaN if ours has none there."""
    return float(np.abs(ours.answer - reference.answer)[np.isfinite(reference.answer)].max())


def by_column(timing: Timing, workload: Workload) -> str:
    return f"{1e6 * timing.seconds / workload.columns:,.1f} µs a column"


def cost(timing: Timing, workload: Workload) -> str:
    return f"{by_column(timing, workload)}, {timing.peak_bytes / 1e9:.2f} GB"


def show(rows: Sequence[Row]) -> None:
    headers = (
        "whole call",
        "measured",
        "must reach",
        "aim",
        "verdict",
        "answers differ by",
        "detail",
    )
    table = Table(*headers, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*row.cells(), style="bold red" if row.failed else None)
    Console(markup=False, width=None if sys.stdout.isatty() else 250).print(table)
