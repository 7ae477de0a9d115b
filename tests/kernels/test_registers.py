"""The kernels that are written out for other processors' registers give the same bits."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.kernels.test_solvers import SOLVERS, expected, posed, solved
from xda.kernels.registers import REGISTERS, Registers

FEATURES = {
    "+sse2,+avx,+avx2,+avx512f": (64, 32),
    "+sse2,+avx,+avx2,-avx512f": (32, 16),
    "+fp-armv8,+neon": (16, 32),
    "+sse2,-avx,-avx512f": (16, 16),
    "": (16, 16),
}
# LLVM compiles loops of any shape for this processor, only less well.
PROGRAM = """
import sys
import numpy as np
from xda.kernels import registers
registers.REGISTERS = registers.Registers(*map(int, sys.argv[2:]))
registers.PARTS = registers.REGISTERS.parts
from tests.kernels.test_registers import answers
np.save(sys.argv[1], answers())
"""


def cases():
    for members, count in [(2, 3), (5, 30), (13, 7), (40, 200)]:
        S, d, weights, x = posed(members, members, count, 7)
        units = np.eye(members)[:, :, None].repeat(8, axis=2)
        yield from ((solver, S, d, weights, x) for solver in SOLVERS)
        yield "_reduce_units", S, d, weights, units


def answers():
    return np.concatenate([solved(*each).ravel() for each in cases()])


@pytest.mark.parametrize("features", FEATURES)
def test_registers_follow_the_features(features):
    assert Registers.of(features) == FEATURES[features]


@pytest.mark.slow
@pytest.mark.parametrize("registers", sorted({*FEATURES.values()} - {REGISTERS}))
def test_no_bit_depends_on_the_registers(registers, tmp_path):
    subprocess.run(
        [sys.executable, "-c", PROGRAM, tmp_path / "found.npy", *map(str, registers)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        check=True,
    )
    found = np.load(tmp_path / "found.npy")
    formulas = np.concatenate([expected(*each[1:]).ravel() for each in cases()])
    np.testing.assert_allclose(found, formulas, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(found, answers())
