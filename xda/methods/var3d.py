"""Three-dimensional variational analysis, in the symbols of `xda.covariance.analytic`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from xda.arrays import Floats, Linear
from xda.covariance.analytic import Covariance
from xda.covariance.observation_errors import ObservationErrors
from xda.errors import warn
from xda.kernels.dense import one_blas_thread
from xda.methods.dual import DualMethod
from xda.observations.linearization import LocalOperator, check_derivative
from xda.observations.table import Observations
from xda.options import check_count
from xda.solvers.gauss_newton import Linearization, gauss_newton
from xda.solvers.linear import PRECISION, Solution
from xda.solvers.panels import PanelMatrix


@dataclass(frozen=True, kw_only=True)
class Var3D(DualMethod):
    """Three-dimensional variational analysis.

    It finds the minimum of ½ δxᵀ B⁻¹ δx + ½ (y − H(x + δx))ᵀ R⁻¹ (y − H(x + δx)) in observation
    space (Courtier 1997), which needs no inverse or root of B.

    Parameters
    ----------
    outer_loops : int
        How often, at most, nonlinear operators are linearized anew. That takes an analytic B.

    Examples
    --------
    >>> import pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": ("x", [0.0, 0.0])}, {"x": [0, 1]})
    >>> obs = pd.DataFrame({"x": [0], "t": [2.0], "t_error": [1.0]})
    >>> ds.xda.analyze(obs, xda.Var3D(length_scale=1, background_error=1)).t.values.round(3)
    array([1.   , 0.607])
    """

    name: ClassVar[str] = "3dvar"
    _reasons: ClassVar[Mapping[str, str]] = {
        "max_obs": 'it solves for all observations at once. Use "oi".'
    }
    _reports_iterations: ClassVar[bool] = True

    outer_loops: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.outer_loops, "outer_loops")

    def _prepare(self, observations: Observations) -> Observations:
        B = self._covariance
        if observations.shared.get("local_operator") is None or not isinstance(B, Covariance):
            return super()._prepare(observations)
        table, R = self._posed(observations)
        limits = table.shared["reach"], table.shared["negligible"]
        correlate = PanelMatrix(B._correlations(table), *B._points(table), *limits)
        with one_blas_thread():
            fits = (
                self._fit(table, R, correlate, member) for member in range(table.predicted.shape[1])
            )
            alpha, G, solution = next(fits)  # the history and the diagnosis are the first member's
            control = np.stack([alpha, *(each[0] for each in fits)], axis=2)
        return self._solved(table.assign(G=G, control=control), R, solution)

    def _fit(
        self, table: Observations, R: ObservationErrors, correlate: Linear, member: int
    ) -> tuple[Floats, Floats, Solution]:
        """One member's α, with the last G and the solve with it."""
        H = table.shared["local_operator"].about(member)
        # The operator gives the change; the background's H stays the pipeline's own.
        target = table.value - table.predicted[:, member] + H(np.zeros(H.shape))

        def solve(G: Floats, d: Floats) -> Solution:
            return self._solve(table.assign(G=G), R, d[:, None], tolerance=PRECISION / 20)

        cost = _Cost(H, target, R.whiten, correlate, solve)
        (alpha, _), history = gauss_newton(
            (np.zeros(H.shape), np.zeros(H.shape)), cost.linearize, self.outer_loops
        )
        if not history.converged:
            warn(
                f"The outer loops have not converged after {self.outer_loops}: the last asked for "
                f"a step of {history.gradient_norm[-1]:.2g} background errors. Raise outer_loops, "
                "or smooth the operator."
            )
        G, solution = cost.latest
        histories = np.array(history.cost), np.array(history.gradient_norm)
        return alpha, G, solution._replace(cost=histories[0], gradient_norm=histories[1])


type _Point = tuple[Floats, Floats]  # α, and the shift C α


@dataclass
class _Cost:
    """½ αᵀ C α + ½ |R^(−1/2) (target − H(C α))|², for outer loops (Courtier et al. 1994)."""

    H: LocalOperator
    target: Floats
    whiten: Linear
    correlate: Linear
    solve: Callable[[Floats, Floats], Solution]  # the linear analysis, for G and d
    latest: tuple[Floats, Solution] = field(init=False)

    def __call__(self, alpha: Floats, shift: Floats) -> float:
        value = (
            float(np.sum(alpha * shift) + np.sum(self.whiten(self.target - self.H(shift)) ** 2)) / 2
        )
        return value if np.isfinite(value) else np.inf

    def linearize(self, point: _Point) -> Linearization[_Point]:
        """The gradient's norm is in the inverse Hessian, so it bounds the step everywhere."""
        alpha, shift = point
        G = check_derivative(self.H.sensitivities(shift))
        self.latest = G, self.solve(G, self.target - self.H(shift) + np.sum(G * shift, axis=1))
        step = G * self.latest[1].weights - alpha
        move = self.correlate(step)
        squared = abs(np.sum(step * move) + np.sum(self.whiten(np.sum(G * move, axis=1)) ** 2))

        def take() -> _Point:
            length = self._length(point, step, move)
            # Near the minimum costs differ only by rounding, but the slope shows an overshoot.
            if (rise := self._slope(shift + length * move, step, move)) > 0:
                length *= squared / (squared + rise)
            return alpha + length * step, shift + length * move

        norm = float(np.sqrt(squared))
        return Linearization(self(alpha, shift), norm, lambda _: norm <= PRECISION / 2, take)

    def _slope(self, shift: Floats, step: Floats, move: Floats) -> float:
        change = np.sum(check_derivative(self.H.sensitivities(shift)) * move, axis=1)
        return float(
            np.sum(step * shift)
            - np.sum(self.whiten(change) * self.whiten(self.target - self.H(shift)))
        )

    def _length(self, point: _Point, step: Floats, move: Floats) -> float:
        """Halve the step until it lowers the cost, and while that helps beyond rounding."""
        alpha, shift = point
        start, length, best = self(alpha, shift), 1.0, self(alpha + step, shift + move)
        while length > 1e-9:
            shorter = self(alpha + length / 2 * step, shift + length / 2 * move)
            if best <= min(start, shorter) + 1e-13 * (1 + start):
                return length
            length, best = length / 2, shorter
        return 0.0
