"""The processor's vector registers, which set the size of the blocks that kernels sum at once.

Where a register is narrower than the lanes, the hot loops run once for each part of the lanes. A
block's sums then stay in registers. No result depends on these numbers.
"""

from typing import NamedTuple

from llvmlite import binding
from numba import config

LANE_BYTES = 64


class Registers(NamedTuple):
    size: int  # bytes
    number: int

    @classmethod
    def of(cls, features: str) -> Registers:
        """From LLVM's list, such as "+avx,-avx512f"."""
        known = {"+avx512f": cls(64, 32), "+avx": cls(32, 16), "+neon": cls(16, 32)}
        return next(
            (each for key, each in known.items() if key in features.split(",")), cls(16, 16)
        )

    @property
    def parts(self) -> int:
        """How many of them the lanes fill."""
        return LANE_BYTES // self.size

    @property
    def block(self) -> tuple[int, int]:
        """Rows and columns of sums that fit beside a factor for each row, and one more."""
        return (5, 5) if self.number >= 32 else (3, 4)


def _features() -> str:
    """Those that numba compiles for."""
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on this system
        return ""


REGISTERS = Registers.of(_features())
PARTS = REGISTERS.parts
