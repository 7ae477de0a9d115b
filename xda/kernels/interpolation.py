"""Weighted means of scattered values of a field, for all members."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from xda.arrays import Array, Floats, Integers
from xda.kernels.compiling import kernel

# NetCDF's default fill value, which nothing masks when a file does not declare it.
_FILL = 9.9e36


@kernel
def _interpolate(
    memory: Floats, stride: int, offsets: Integers, weights: Floats, values: Floats, out: Floats
) -> None:
    for i in range(len(out)):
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
    _interpolate(memory, steps[0], offsets, weights, np.empty(len(field)), out)
    return out
