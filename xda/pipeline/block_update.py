"""Updating one block of columns: the task that does the work."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.arrays import Array, Floats
from xda.covariance.transforms import chosen_transforms
from xda.kernels.sweep import in_parallel
from xda.methods import Method
from xda.methods.block import Block, Diagnosis, Field, Workload
from xda.observations.ranges import checked_limits, limits_in
from xda.pipeline.patches import Patch, Window
from xda.pipeline.screening import Case
from xda.pipeline.targets import check_not_negative
from xda.pipeline.tasks import available_threads, joined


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
        _WorkingCopy(job, piece, members, static, masks, extras, threads)
        for piece, (members, static, masks, extras) in zip(job.pieces, inputs, strict=True)
    ]
    together: dict[tuple[int, Case, Workload], list[Field]] = defaultdict(list)
    for copy in copies:
        for step, case in enumerate(copy.piece.cases):
            together[step % len(patch.points), case, copy.piece.workload].append(copy.field(step))
    for (step, case, workload), fields in together.items():
        where = patch.points[step], job.window.shape, patch.space
        block = Block(fields, *where, workload, threads, patch.lattices[step], copies[0].static)
        job.method._update(block, patch.evidence_for(case))
    return [copy.finish() for copy in copies]


class _WorkingCopy:
    """A piece in the layout that methods need: (case, member, row, column)."""

    def __init__(
        self,
        job: Job,
        piece: Piece,
        members: Sequence[Array],
        static: Sequence[Array],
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
        lent = [member for part in static for member in np.asarray(part)]
        self.sources, self.static = self.originals + lent, len(lent)
        self.work = np.empty((len(piece.cases), len(self.sources), rows, self.columns), precision)
        self.everyone = self.work.swapaxes(0, 1).reshape(len(self.sources), *self.shape)
        self.values = self.everyone[: len(self.originals)]
        self.transform = chosen_transforms(job.method.transforms).get(piece.name)
        workers = threads if self.work.size > 1_000_000 else 1
        in_parallel(self._copy_member, range(len(self.sources)), workers)
        self.extras = {key: joined(each) for key, each in zip(piece.extras, extras, strict=True)}
        if job.diagnosed:
            self.n_obs = np.zeros((len(piece.cases), self.columns), np.int32)
            self.dfs = np.zeros(self.n_obs.shape)
            self.error = np.full(self.work[:, 0].shape, np.nan)

    def _copy_member(self, member: int) -> None:
        self.everyone[member] = self._on_scale(self.sources[member])

    def _on_scale(self, values: Array) -> Array:
        if self.transform is None:
            return values
        with np.errstate(all="ignore"):
            return self.transform.forward(values.astype(np.float64)).astype(self.work.dtype)  # type: ignore[no-any-return]

    def _transform_back(self) -> None:
        """Values that did not move, or have no transform, keep their bits."""
        assert self.transform is not None
        for values, original in zip(self.values, self.originals, strict=True):
            moved = np.isfinite(values) & (values != self._on_scale(original))
            with np.errstate(over="ignore"):
                values[...] = np.where(
                    moved, self.transform.backward(values.astype(np.float64)), original
                )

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
        if key in ("background_error", "inflation"):
            check_not_negative(key, extra)
        split = len(shape) - len(self.job.window.shape)
        rows = shape[:split] if math.prod(extra.shape[:split]) > 1 else extra.shape[:split]
        columns = shape[split:] if math.prod(extra.shape[split:]) > 1 else extra.shape[split:]
        return np.broadcast_to(extra, rows + columns).reshape(math.prod(rows), -1)

    def finish(self) -> dict[str, Array]:
        result = {}
        if self.transform is not None:
            self._transform_back()
        bounds = checked_limits(self.job.method.bounds or {}, "bounds").get(self.piece.name)
        if bounds is not None:
            result["bounded"] = self._bound(*bounds)
        for mask in self.masks:
            for values, original in zip(self.values, self.originals, strict=True):
                np.copyto(values, original, where=~mask[0])
        if self.job.diagnosed:
            result |= self._diagnostics()
        return {"values": self.values.astype(self.dtype, copy=self.static > 0), **result}

    def _bound(self, low: float, high: float) -> Array:
        """Clip, and count the members moved at each point."""
        ends = limits_in(self.values.dtype, low, high)
        moved = ((self.values < ends[0]) | (self.values > ends[1])).sum(axis=0, dtype=np.int32)
        np.clip(self.values, *ends, out=self.values)
        for mask in self.masks:
            moved *= mask[0]
        return moved  # type: ignore[no-any-return]

    def _diagnostics(self) -> dict[str, Array]:
        with np.errstate(invalid="ignore"):
            mean, error = _moments(self.values)
            before, spread = _moments(self.originals)
            if self.static:
                spread = _moments(self.sources[-self.static :])[1]
            if "background_error" in self.extras and not self.job.method._ensemble:
                spread = self.extras["background_error"][0]
            if self.static or not self.job.method._ensemble:
                error = self.error.reshape(self.shape)
            increment = mean - before
        error, spread = (np.where(np.isfinite(mean), each, np.nan) for each in (error, spread))
        by_time = (self.shape[0], *self.job.window.shape)
        columns = (len(self.n_obs), *self.job.window.shape)
        return {
            "increment": increment.astype(self.work.dtype),
            "error": error.astype(self.work.dtype),
            "background_error": spread.astype(self.work.dtype),
            "n_obs": np.broadcast_to(self.n_obs.reshape(columns), by_time).copy(),
            "dfs": np.broadcast_to(self.dfs.reshape(columns), by_time).copy(),
        }


def _moments(members: Sequence[Array] | Array) -> tuple[Floats, Floats]:
    """Mean and spread in float64, one member at a time: the same bits in a block of any shape."""
    mean = sum((member.astype(np.float64) for member in members), np.zeros(())) / len(members)
    squares = sum(((member - mean) ** 2 for member in members), np.zeros(()))
    return mean, np.sqrt(squares / (len(members) - 1 or np.nan))
