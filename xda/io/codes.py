"""Numbering the different cells of a long column of text."""

import numpy as np
import pandas as pd

from xda.arrays import Array, Integers


def factorized(cells: Array) -> tuple[Integers, Array]:
    """Each cell's place among the different ones, and those in the order of their appearance."""
    if cells.dtype.kind == "S" and cells.size and not cells.itemsize % 8:
        # A hash of their words spares a Python object for each cell. It is checked below.
        words = np.ascontiguousarray(cells).view(np.uint64).reshape(cells.size, -1)
        weights = np.full(words.shape[1], 0x9E3779B97F4A7C15, np.uint64).cumprod()
        codes, hashes = pd.factorize(words @ weights, size_hint=1024)
        examples = np.empty(len(hashes), np.intp)
        examples[codes] = np.arange(cells.size)
        found = words[examples]
        pieces = (slice(start, start + 20_000) for start in range(0, cells.size, 20_000))
        if all(np.array_equal(found.take(codes[each], 0), words[each]) for each in pieces):
            return codes, cells[examples]
    return pd.factorize(cells.astype(object, copy=False), use_na_sentinel=False)
