"""What OI, 3D-Var and the hybrid share: Z = (H B Hᵀ + R)⁻¹ d once, then B Hᵀ Z on the grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats
from xda.covariance.analytic import Covariance
from xda.covariance.axes import CovariateScale
from xda.covariance.base import BackgroundCovariance
from xda.covariance.correlations import Curve
from xda.covariance.drift import Drift, DriftOption
from xda.covariance.ensemble import EnsembleCovariance
from xda.covariance.localization import NO_LOCALIZATION, Localization
from xda.covariance.observation_errors import ObservationErrors, error_correlation
from xda.covariance.posterior import Posterior
from xda.covariance.stated import Uncertainty, as_covariance, for_blocks, is_whole
from xda.errors import XdaError, listing, warn
from xda.methods.families import AnalysisMethod, Weighted
from xda.observations.table import Observations
from xda.options import AUTO, check_field, is_auto
from xda.solvers.linear import (
    MOST_DIRECT,
    Solution,
    factored_dfs,
    negligible_correlation,
    solve_innovations,
)
from xda.state.block import Block
from xda.state.fields import Needs

_FLAT = (
    "length_scale",
    "correlation",
    "smoothness",
    "vertical_length_scale",
    "time_scale",
    "covariate",
    "covariate_scale",
    "anisotropy",
    "long_scale",
    "long_share",
)
# What a fit adds to B where withheld observations show that it pays.
EXTENSIONS = ("drift", "covariate_scale", "anisotropy", "long_scale")

_NO_LIMIT = 1e30  # stands in for the scale of a covariate that is named


_LEAST_SPREAD = 1 / 3
_ACCURACY = "error_accuracy"
_ROUGH = 1e-3  # a solve's tolerance, whose square bounds its error in an explained share
_DOUBTFUL = 0.2


@dataclass(frozen=True, kw_only=True)
class DualMethod(Weighted, AnalysisMethod):
    """A method with a stated covariance, which it solves for in observation space.

    Parameters
    ----------
    length_scale : float or str
        The horizontal scale of the correlation C in B = D^½ C D^½, such as "100 km". "auto"
        estimates it.
    background_error : float, str, xarray.DataArray, mapping or Covariance
        The standard deviation D^½: a number or a field, or one for each variable. "auto" estimates
        it. A `Covariance`, a matrix or an ensemble gives all of B, in place of the other options.
    correlation : str or callable
        C as a function of r = distance / length_scale, as in `Covariance`. With a length_scale
        given, it is "gaussian" unless named.
    smoothness : float
        ν of the "matern" correlation.
    vertical_length_scale : float or str, optional
        In height or depth, such as "500 m", or a number in log pressure. "auto" estimates it, as
        does leaving it out together with the length_scale.
    time_scale : float or str, optional
        The same in time, such as "6 h".
    covariate : str or xarray.DataArray, optional
        A variable or a field, such as elevation, whose differences decorrelate too. Observations
        take the table's column of its name, or else the field at their place.
    covariate_scale : float, str or mapping, optional
        The difference in the covariate, in its units, that counts as one length scale, or a mapping
        from several covariates to theirs. "auto" estimates it, and with no covariate named tries
        the terrain and the land-sea mask.
    drift : sequence, mapping or str, optional
        Adds errors that follow "bias", "background" (its own value) or a variable, such as the
        terrain. A mapping gives the standard deviations of their coefficients, and may go by
        observed variable. "auto" chooses the terms.
    anisotropy : mapping or str, optional
        The "ratio" and "azimuth" of a longer direction, as in `Covariance`, or "auto".
    long_scale : float or str, optional
        A second, longer scale, or "auto". Like the three options before it, it is tried when it is
        left out together with the length_scale.
    long_share : float
        The share of the variance that has the long_scale.
    """

    _reasons: ClassVar[Mapping[str, str]] = {
        "localization": "its covariance sets its reach. Give length_scale, vertical_length_scale "
        "or time_scale.",
        "inflation": "its covariance is stated, and owes nothing to members. Raise "
        'background_error, or use "hybrid".',
    }
    _always_localized: ClassVar[bool] = True

    length_scale: lengths.Length = AUTO
    background_error: Uncertainty = AUTO
    correlation: str | Curve = AUTO
    smoothness: float = 1.5
    vertical_length_scale: lengths.Length | None = None
    time_scale: lengths.Duration | None = None
    covariate: str | xr.DataArray | None = None
    covariate_scale: CovariateScale = None
    drift: DriftOption = None
    anisotropy: Mapping[str, float] | str | None = None
    long_scale: lengths.Length | None = None
    long_share: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._is_whole and (flat := [name for name in _FLAT if name in self._chosen()]):
            raise XdaError(
                "background_error is a whole covariance, so it leaves no room for "
                f"{listing(flat)}. Put that in an xda.Covariance."
            )
        if not self._is_whole:
            check_field(self.background_error, "background_error", "a standard deviation")
        if not is_auto(self.length_scale) and is_auto(self.correlation):
            object.__setattr__(self, "correlation", "gaussian")
        self._covariance, self._drift  # noqa: B018  (building them checks them)
        if self.drift is not None and self.operators:
            raise XdaError(
                "drift needs each observation to be of one variable, so it cannot go with "
                "operators. Add the quantity to the Dataset as a variable, or leave drift out."
            )

    @cached_property
    def _is_whole(self) -> bool:
        return is_whole(self.background_error)

    def _unknowns(self) -> list[str]:
        return [name for name in super()._unknowns() if not (self._is_whole and name in _FLAT)]

    @property
    def _is_untuned(self) -> bool:
        return is_auto(self.length_scale) and not self._is_whole and super()._is_untuned

    @property
    def _gives_scales(self) -> bool:
        return not self._is_untuned

    def _implied(self) -> list[str]:
        options = ["vertical_length_scale", "time_scale"]
        if is_auto(self.background_error) and not self.operators:
            options += [*EXTENSIONS, "transforms"]
        return [*super()._implied(), *self._left_out(*options)]

    def _known(self, option: str) -> Any:
        value = getattr(self, option)
        return self._stand_in(option) if is_auto(value) else value

    def _stand_in(self, option: str) -> Any:
        is_named = option == "covariate_scale" and self.covariate is not None
        return _NO_LIMIT if is_named else super()._stand_in(option)

    @cached_property
    def _drift(self) -> Drift:
        return Drift.of(self._known("drift"))

    @cached_property
    def _needs(self) -> Needs:
        return super()._needs | self._drift.needs

    def _variance(self, observations: Observations) -> Floats:
        return self._covariance._variance(observations) + self._drift.variance(observations)

    @property
    def _stated(self) -> BackgroundCovariance:
        if self._is_whole:
            return for_blocks(as_covariance(self.background_error))
        return Covariance(
            self._known("background_error"), **{name: self._known(name) for name in _FLAT}
        )

    @cached_property
    def _covariance(self) -> BackgroundCovariance:
        return self._stated

    @cached_property
    def _localization(self) -> Localization:
        tapered = (
            term for _, term in self._covariance._terms if isinstance(term, EnsembleCovariance)
        )
        return next((term.localization for term in tapered), NO_LOCALIZATION)

    @property
    def _analytic(self) -> Covariance | None:
        return next(
            (term for _, term in self._covariance._terms if isinstance(term, Covariance)), None
        )

    @property
    def _joint(self) -> bool:
        return self._ensemble or bool(self.operators)

    @property
    def _states_errors(self) -> bool:
        return True

    @property
    def _solves_at_once(self) -> bool:
        return True

    def _innovations(self, observations: Observations) -> Floats:
        """(observation, member): each member is analysed alone."""
        return observations.value[:, None] - observations.predicted

    def _advise(self, observations: Observations) -> None:
        """Members that all see the same values keep (I − K H) of their spread, not its root."""
        if observations.predicted.shape[1] < 2 or not len(observations):
            return
        B, R = self._covariance._variance(observations), observations.error**2
        share = float(np.median(np.sqrt(R / (B + R))))
        if share < _LEAST_SPREAD and np.ptp(observations.predicted, axis=1).any():
            warn(
                f"{self.name} draws every member to the same observations, so their spread there "
                f"ends at {share:.0%} of the analysis error or less. To keep an ensemble, use "
                '"hybrid" or "letkf"; for one field, analyse the mean.'
            )

    def _posed(self, observations: Observations) -> tuple[Observations, ObservationErrors]:
        """In their final order, with what B needs of them; and R."""
        table = self._covariance._prepare(observations)
        R = ObservationErrors.of(self.obs_correlation, table)
        negligible = negligible_correlation(self._covariance._variance(table), R)
        return table.sharing(
            negligible=negligible, reach=self._covariance._reach(table.space, negligible)
        ), R

    def _prepare(self, observations: Observations) -> Observations:
        table, R = self._posed(observations)
        table, D = self._detrended(table)
        return self._solved(table, R, self._solve(table, R, D))

    def _detrended(self, table: Observations) -> tuple[Observations, Floats]:
        """The prepared table with each variable's trend, and the innovations less those."""
        if not self._drift:
            return table, self._innovations(table)
        HBH, error = self._covariance._entries(table), table.error
        R = ObservationErrors(error, error_correlation(self.obs_correlation, table))
        D, trends = self._drift.fitted(
            table, self._innovations(table), lambda i, j: HBH(i, j) + R.entries(i, j)
        )
        return table.sharing(trends=trends), D

    def _solve(
        self, table: Observations, R: ObservationErrors, D: Floats, **options: Any
    ) -> Solution:
        B = self._covariance
        return solve_innovations(
            B._entries(table), R, D, *B._points(table), table.shared["reach"], **options
        )

    def _solved(
        self, table: Observations, R: ObservationErrors, solution: Solution
    ) -> Observations:
        """With Z as "weights", and what a diagnosis needs."""
        shared: dict[str, Any] = {
            "cost": solution.cost,
            "gradient_norm": solution.gradient_norm,
            "local_operator": None,
        }
        if table.shared.get("diagnosed") and solution.factor is not None:
            shared["dfs"] = factored_dfs(solution.factor, R)
        if table.shared.get("diagnosed") and self._states_errors:
            shared |= self._posterior(table.sharing(local_operator=None), R, solution.factor)
        kept = table.only(
            "G", "reads", "heights", "control", "anomalies", *self._localization._columns
        )
        return kept.assign(weights=solution.weights).sharing(**shared)

    def _posterior(
        self, table: Observations, R: ObservationErrors, factor: Floats | None
    ) -> dict[str, Any]:
        """What gives the analysis error, and how far off that is."""
        if factor is not None:
            return {"posterior": Posterior(self._covariance, table, R, factor), _ACCURACY: [0.0]}
        posterior = Posterior.estimated(self._covariance, table, R)
        off = posterior.deviation(
            table, lambda c: self._solve(table, R, c, tolerance=_ROUGH).weights
        )
        if off > _DOUBTFUL:
            warn(
                f"The analysis error is estimated for these {len(table):,} observations, and is "
                f"off by up to {off:.0%} where it was checked. The analysis itself is exact, and "
                f"so is its error with at most {MOST_DIRECT:,}: superob them with qc=."
            )
        return {"posterior": posterior, _ACCURACY: [off]}

    def _select(self, observations: Observations, points: Floats) -> Observations:
        return observations.around(points, observations.shared["reach"])

    def _update(self, block: Block, observations: Observations) -> None:
        trends = observations.shared.get("trends", {})
        drifting = [(each, each.values.copy()) for each in block.fields if each.name in trends]
        self._add_increments(block, observations)
        for field, background in drifting:
            trend = trends[field.name]
            weight = trend.reach(block.points, self._covariance._reach(block.space, 0.5))
            trend.add(field, background, weight, self._states_errors)

    def _add_increments(self, block: Block, observations: Observations) -> None:
        self._state_errors(block)
        if len(observations):
            self._covariance._add(block, observations)
        if "posterior" in observations.shared and block.fields[0].diagnosis is not None:
            observations.shared["posterior"].reduce_errors(block)

    def _state_errors(self, block: Block) -> None:
        for each in block.fields:
            if each.diagnosis is not None and self._states_errors:
                each.diagnosis.background_error[:] = np.sqrt(self._covariance._field_variance(each))
                each.diagnosis.error[:] = each.diagnosis.background_error
