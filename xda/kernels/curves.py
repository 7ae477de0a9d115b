"""Piecewise functions of distance, which NumPy would need many passes for."""

from xda.arrays import Floats
from xda.kernels.compiling import kernel


@kernel
def gaspari_cohn(distance: Floats, half_width: float, out: Floats) -> None:
    """Gaspari and Cohn (1999), equation 4.10, on flat arrays. It is zero from r = 2 on."""
    for i in range(len(distance)):
        r = min(distance[i] / half_width, 2.0)
        inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
        # Factored, the outer piece cannot round to a negative weight.
        square = (2 - r) * (2 - r)
        outer = square * square * (2 * r * r + 4 * r - 1) / (24 * r)
        out[i] = inner if r < 1 else outer


@kernel
def cressman(distance: Floats, radius: float, out: Floats) -> None:
    """(R² − d²) / (R² + d²) within R, on flat arrays."""
    for i in range(len(distance)):
        d = min(distance[i], radius)
        out[i] = (radius - d) * (radius + d) / (radius * radius + d * d)
