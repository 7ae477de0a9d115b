"""Linear models, on which the Kalman filter is exact."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from xda.arrays import Floats
from xda.errors import XdaError
from xda.models.base import FieldModel, check_finite
from xda.models.conversion import whole_steps
from xda.options import check_count, check_number


@dataclass(frozen=True, eq=False)
class Linear(FieldModel):
    """u ← matrix @ u + offset, once for each `step` of time.

    The variable `u` lies at x = 0, 1, ... `model(state, t0, t1)` gives the state at t1.

    Parameters
    ----------
    matrix : array_like
        A square matrix.
    offset : float or array_like
        A number, or one for each row.
    step : float
        The time that one product takes. A run must last a whole number of steps.
    time_unit : str or timedelta, optional
        How long one unit of the model's time is, as in "1 day", for states whose times are dates.

    Examples
    --------
    >>> from xda.models import Linear
    >>> model = Linear([[2, 0], [0, 1]], offset=[0, 1])
    >>> model(model.initial([1, 0]), 0, 3)["u"].values
    array([8., 3.])
    """

    _periodic: ClassVar[bool] = False

    matrix: Any
    _: KW_ONLY
    offset: Any = 0.0
    step: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number(self.step, "step", "the time that one product with the matrix takes")
        advice = "matrix must be square and finite, and offset a number or one for each row."
        try:
            matrix = np.array(self.matrix, np.float64, ndmin=2)
            offset = np.broadcast_to(np.array(self.offset, np.float64), len(matrix))
        except (TypeError, ValueError) as error:
            raise XdaError(advice) from error
        if matrix.shape != offset.shape * 2 or not np.isfinite(matrix + offset).all():
            raise XdaError(advice)
        object.__setattr__(self, "matrix", matrix)
        object.__setattr__(self, "offset", offset)

    def _sizes(self) -> Mapping[str, int]:
        return {"x": len(self.matrix)}

    def _start(self) -> ArrayLike:
        return 0.0

    def _repeat(self, u: Floats, matrix: Floats, offset: Any, span: float) -> Floats:
        u = u.copy()
        for _ in range(whole_steps(span, self.step)):
            u = u @ matrix.T + offset
        return u

    def _advance(self, u: Floats, forcing: Any, span: float) -> Floats:
        return self._repeat(u, self.matrix, self.offset, span)

    def _tangent(self, u: Floats, forcing: Any, span: float, du: Floats, dF: Any) -> Floats:
        return self._repeat(du, self.matrix, 0.0, span)

    def _adjoint(self, u: Floats, forcing: Any, span: float, end: Floats) -> tuple[Floats, Any]:
        return self._repeat(end, self.matrix.T, 0.0, span), None


@dataclass(frozen=True, kw_only=True, eq=False)
class Advection(FieldModel):
    """∂u/∂t + speed ∂u/∂x = 0 on a ring of unit cells, solved by turning each wave's phase.

    That is exact, except that the wave of two cells fades in a move by part of a cell.
    `model(state, t0, t1)` gives the state at t1.

    Parameters
    ----------
    size : int
        The number of cells.
    speed : float
        Cells for each unit of time.
    time_unit : str or timedelta, optional
        How long one unit of the model's time is, as in "1 day", for states whose times are dates.

    Examples
    --------
    >>> from xda.models import Advection
    >>> model = Advection(size=4)
    >>> model(model.initial([1, 2, 3, 4]), 0, 1)["u"].values.round(6)
    array([4., 1., 2., 3.])
    """

    size: int = 100
    speed: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.size, "size", least=2)
        check_finite(self.speed, "speed")

    def _sizes(self) -> Mapping[str, int]:
        return {"x": self.size}

    def _start(self) -> ArrayLike:
        return np.sin(2 * np.pi * np.arange(self.size) / self.size)

    def _advance(self, u: Floats, forcing: Any, span: float) -> Floats:
        turn = np.exp(-2j * np.pi * np.fft.rfftfreq(self.size) * self.speed * span)
        return np.fft.irfft(np.fft.rfft(u) * turn, self.size)

    def _tangent(self, u: Floats, forcing: Any, span: float, du: Floats, dF: Any) -> Floats:
        return self._advance(du, None, span)

    def _adjoint(self, u: Floats, forcing: Any, span: float, end: Floats) -> tuple[Floats, Any]:
        return self._advance(end, None, -span), None
