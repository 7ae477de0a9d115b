"""Updating one block of columns: the task that does the work."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.analysis.patches import Patch, Window
from xda.analysis.screening import Case
from xda.analysis.targets import check_not_negative
from xda.analysis.tasks import available_threads, joined
from xda.arrays import Array, Floats
from xda.methods import Method
from xda.methods.block import Block, Diagnosis, Field, Workload
from xda.methods.sweep import in_parallel
from xda.observations.ranges import checked_limits


@dataclass(frozen=True)
class Piece:
    """Some levels of a variable, with all their members."""

    name: str
    cases: tuple[Case, ...]  # one for each of its times, or one for all
    extras: tuple[str, ...]
    workload: Workload


@dataclass(frozen=True)
class Job:
    method: Method
    window: Window
    pieces: tuple[Piece, ...]
    diagnosed: bool
    siblings: int  # jobs that share the machine's cores


def update_block(job: Job, patch: Patch, inputs: list[list[Any]]) -> list[dict[str, Array]]:
    """For each piece the new "values" and the diagnostics, from its members, masks and extras."""
    threads = max(available_threads() // job.siblings, 1)
    copies = [
        _WorkingCopy(job, piece, members, masks, extras, threads)
        for piece, (members, masks, extras) in zip(job.pieces, inputs, strict=True)
    ]
    together: dict[tuple[int, Case, Workload], list[Field]] = defaultdict(list)
    for copy in copies:
        for step, case in enumerate(copy.piece.cases):
            together[step % len(patch.points), case, copy.piece.workload].append(copy.field(step))
    for (step, case, workload), fields in together.items():
        where = patch.points[step], job.window.shape, patch.space
        block = Block(fields, *where, workload, threads, patch.lattices[step])
        job.method._update(block, patch.evidence_for(case))
    return [copy.finish() for copy in copies]


class _WorkingCopy:
    """A piece in the layout that methods need: (case, member, row, column)."""

    def __init__(
        self,
        job: Job,
        piece: Piece,
        members: Sequence[Array],
        masks: Sequence[list[Array]],
        extras: Sequence[list[Array]],
        threads: int,
    ) -> None:
        self.job, self.piece, self.masks = job, piece, [joined(mask) for mask in masks]
        self.originals = [member for part in members for member in np.asarray(part)]
        self.dtype, self.shape = self.originals[0].dtype, self.originals[0].shape
        self.columns = math.prod(job.window.shape)
        precision = np.float32 if self.dtype.itemsize <= 4 else np.float64
        rows = math.prod(self.shape) // len(piece.cases) // self.columns
        self.work = np.empty((len(piece.cases), len(self.originals), rows, self.columns), precision)
        self.values = self.work.swapaxes(0, 1).reshape(len(self.originals), *self.shape)
        workers = threads if self.work.size > 1_000_000 else 1
        in_parallel(self._copy_member, range(len(self.originals)), workers)
        self.extras = {key: joined(each) for key, each in zip(piece.extras, extras, strict=True)}
        if job.diagnosed:
            self.before = self.values.mean(axis=0, dtype=np.float64)
            self.n_obs = np.zeros((len(piece.cases), self.columns), np.int32)
            self.dfs = np.zeros(self.n_obs.shape)
            self.error = np.full(self.work[:, 0].shape, np.nan)

    def _copy_member(self, member: int) -> None:
        self.values[member] = self.originals[member]

    def field(self, step: int) -> Field:
        extras = {key: self._for_case(key, step) for key in self.extras}
        diagnosis = None
        if self.job.diagnosed:
            diagnosis = Diagnosis(self.n_obs[step], self.dfs[step], self.error[step])
        return Field(self.piece.name, self.work[step], extras, diagnosis)

    def _for_case(self, key: str, step: int) -> Floats:
        """(row or 1, column or 1)."""
        extra, shape = self.extras[key][0].astype(np.float64, copy=False), self.shape
        if len(self.piece.cases) > 1:
            extra, shape = extra[step % len(extra)][None], (1, *shape[1:])
        if key in self.job.method._fields():
            check_not_negative(key, extra)
        split = len(shape) - len(self.job.window.shape)
        rows = shape[:split] if math.prod(extra.shape[:split]) > 1 else extra.shape[:split]
        columns = shape[split:] if math.prod(extra.shape[split:]) > 1 else extra.shape[split:]
        return np.broadcast_to(extra, rows + columns).reshape(math.prod(rows), -1)

    def finish(self) -> dict[str, Array]:
        result = {}
        bounds = checked_limits(self.job.method.bounds or {}, "bounds").get(self.piece.name)
        if bounds is not None:
            result["bounded"] = self._bound(*bounds)
        for mask in self.masks:
            for values, original in zip(self.values, self.originals, strict=True):
                np.copyto(values, original, where=~mask[0])
        if self.job.diagnosed:
            result |= self._diagnostics()
        return {"values": self.values.astype(self.dtype, copy=False), **result}

    def _bound(self, low: float, high: float) -> Array:
        """Clip, and count the members moved at each point."""
        ends = np.array([low, high]).astype(self.values.dtype)
        # Rounded to float32, a limit must not fall outside the range.
        ends = np.where(
            [ends[0] < np.float64(low), ends[1] > np.float64(high)],
            np.nextafter(ends, ends[::-1]),
            ends,
        )
        moved = ((self.values < ends[0]) | (self.values > ends[1])).sum(axis=0, dtype=np.int32)
        np.clip(self.values, *ends, out=self.values)
        for mask in self.masks:
            moved *= mask[0]
        return moved  # type: ignore[no-any-return]

    def _diagnostics(self) -> dict[str, Array]:
        mean = self.values.mean(axis=0, dtype=np.float64)
        with np.errstate(invalid="ignore"):
            increment, error = mean - self.before, self.error.reshape(self.shape)
            if self.job.method._ensemble:
                squares = sum((member - mean) ** 2 for member in self.values)
                error = np.sqrt(squares / (len(self.values) - 1))
        error = np.where(np.isfinite(mean), error, np.nan)
        by_time = (self.shape[0], *self.job.window.shape)
        columns = (len(self.n_obs), *self.job.window.shape)
        return {
            "increment": increment.astype(self.work.dtype),
            "error": error.astype(self.work.dtype),
            "n_obs": np.broadcast_to(self.n_obs.reshape(columns), by_time).copy(),
            "dfs": np.broadcast_to(self.dfs.reshape(columns), by_time).copy(),
        }
