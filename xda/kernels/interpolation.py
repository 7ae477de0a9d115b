"""Weighted means of scattered values of a field, for all members."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from xda.arrays import Array, Booleans, Floats, Integers
from xda.kernels.compiling import kernel

# NetCDF's default fill value, which nothing masks when a file does not declare it.
_FILL = 9.9e36


@kernel
def _interpolate(
    memory: Floats,
    stride: int,
    order: Integers,
    offsets: Integers,
    weights: Floats,
    values: Floats,
    out: Floats,
) -> None:
    for i in order:
        result, total = out[i], 0.0
        for corner in range(offsets.shape[1]):
            weight, valid = weights[i, corner], True
            if weight <= 0:
                continue
            for m in range(len(values)):
                values[m] = memory[np.uint64(offsets[i, corner] + m * stride)]
                valid &= abs(values[m]) < _FILL
            if valid:
                total += weight
                for m in range(len(values)):
                    result[m] += weight * values[m]
        for m in range(len(values)):
            result[m] = result[m] / total if total > 1e-9 else np.nan


def interpolate(field: Array, index: tuple[Integers, ...], weights: Floats) -> Floats:
    """Σ w field[:, *index] / Σ w over the corners where no member is missing: (n, member).

    The indices broadcast to `weights` (n, corner). The field is read in place, in any layout.
    """
    if field.dtype not in (np.float32, np.float64) or min(field.strides) < 0:
        field = field.astype(np.float64, order="C")
    if not field.flags.aligned or any(stride % field.itemsize for stride in field.strides):
        field = field.copy()
    steps = [stride // field.itemsize for stride in field.strides]
    span = 1 + sum((size - 1) * step for size, step in zip(field.shape, steps, strict=True))
    memory = as_strided(field, (span,), (field.itemsize,), writeable=False)
    offsets = np.zeros(weights.shape, np.int64)
    for each, step in zip(index, steps[1:], strict=True):
        offsets += each * np.int64(step)
    out, weights = np.zeros((len(weights), len(field))), np.ascontiguousarray(weights)
    order = np.argsort(offsets[:, 0])  # memory serves neighbours several times as fast
    _interpolate(memory, steps[0], order, offsets, weights, np.empty(len(field)), out)
    return out


@kernel
def _between_levels(
    values: Floats,
    valid: Booleans,
    levels: Floats,
    column: Integers,
    targets: Floats,
    slack: float,
    out: Floats,
) -> None:
    for i in range(len(out)):
        c = column[i]
        for m in range(out.shape[1]):
            own, target = levels[c, min(m, levels.shape[1] - 1)], targets[i, m]
            out[i, m] = before = np.nan
            for k in range(len(own)):
                after = 0.0 if abs(own[k] - target) <= slack * abs(target) else own[k] - target
                if before * after <= 0:
                    first, second = (abs(after), abs(before)) if before or after else (1.0, 1.0)
                    first, second = first * valid[c, k - 1], second * valid[c, k]
                    total = first * values[c, m, k - 1] if first else 0.0
                    total += second * values[c, m, k] if second else 0.0
                    out[i, m] = total / (first + second)
                    break
                before = after


def between_levels(
    values: Floats, valid: Booleans, levels: Floats, column: Integers, targets: Floats, slack: float
) -> Floats:
    """(n, member): linear between the first two levels that enclose a target, as far as `valid`.

    `values` are (column, member, level), as are `levels`, though they may have one member for all.
    `targets` is (n, member or 1). One within this share `slack` of a level lies on it.
    """
    out = np.empty((len(column), values.shape[1]))
    values, levels, targets = (
        np.ascontiguousarray(each, np.float64)
        for each in (values, levels, np.broadcast_to(targets, out.shape).copy())
    )
    _between_levels(values, np.ascontiguousarray(valid), levels, column, targets, slack, out)
    return out
