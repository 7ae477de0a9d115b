"""Assimilating observations one after another, in the symbols of `xda.kernels.ensemble`.

With v = |s|² for an observation's row s of S at its turn, any x changes by ρ (x · s) z, where ρ is
the taper and z = d / (1 + v) − s / (√(1 + v) (1 + √(1 + v))).
"""

import math

from xda.arrays import Floats, Integers
from xda.kernels.compiling import kernel
from xda.kernels.lanes import filled, fused, load, store


@kernel
def advance_observations(
    turns: Integers,
    starts: Integers,
    index: Integers,
    weights: Floats,
    S: Floats,
    d: Floats,
    Z: Floats,
    source: Integers,
    link: Floats,
) -> None:
    """Give these observations their turns, and update those listed for each, which come later.

    One that repeats a later `source` takes its s and d from there, by a factor and an offset.
    """
    members = S.shape[1]
    for turn in range(len(turns)):
        own = turns[turn]
        if source[own] != own:
            d[own] = link[own, 0] * d[source[own]] + link[own, 1]
            for m in range(members):
                S[own, m] = link[own, 0] * S[source[own], m]
        s, v = S[own], 0.0
        for m in range(members):
            v += s[m] * s[m]
        shift, shrink = d[turns[turn]] / (1 + v), -1 / (math.sqrt(1 + v) + 1 + v)
        for m in range(members):
            Z[turns[turn], m] = shift + shrink * s[m]
        for j in range(starts[turn], starts[turn + 1]):
            other, regression = S[index[j]], 0.0
            for m in range(members):
                regression += other[m] * s[m]
            d[index[j]] -= weights[j] * regression * shift
            for m in range(members):
                other[m] += weights[j] * regression * shrink * s[m]


@kernel
def advance_rows(
    starts: Integers, index: Integers, weights: Floats, S: Floats, Z: Floats, rows: Floats
) -> None:
    """Update `rows` (tile, row, member, lane), with each tile's observations in their turns."""
    for tile in range(len(rows)):
        for row in range(rows.shape[1]):
            x = rows[tile, row]
            for j in range(starts[tile], starts[tile + 1]):
                s, z, regression = S[index[j]], Z[index[j]], filled(x, 0.0)
                for m in range(len(x)):
                    regression = fused(load(x, m), s[m], regression)
                regression *= load(weights, j)
                for m in range(len(x)):
                    store(x, m, fused(regression, z[m], load(x, m)))
