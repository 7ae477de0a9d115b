"""The options that several methods share. Each family builds the one object that applies it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats
from xda.covariance.inflation import Inflation
from xda.covariance.localization import SEPARATIONS, Influence, Localization, Radius, VerticalRadius
from xda.covariance.observation_errors import ObsCorrelation, checked_correlation
from xda.covariance.tapers import Taper
from xda.errors import XdaError
from xda.methods.base import Method, build, option_names
from xda.observations.table import Observations
from xda.options import AUTO, FieldOption, check_choice, chosen_fields, is_auto
from xda.state.block import Block, Field
from xda.state.space import StateSpace


@dataclass(frozen=True, kw_only=True)
class Localizable(Method):
    """Limits in the vertical and in time, beside the `radius` that a subclass has.

    Parameters
    ----------
    vertical_radius : float, str or mapping, optional
        Where the weight reaches zero in height or depth, such as "500 m", or in log pressure. It
        may go by observed variable, as in `Localization`. An ensemble method estimates it for
        "auto", and also if it is left out together with the radius.
    time_radius : float or str, optional
        The same in time, such as "6 h".
    max_obs : int, optional
        Each column takes at most so many nearest observations.
    localization : Localization, optional
        The options of localization as one object.
    """

    _reasons: ClassVar[Mapping[str, str]] = {
        "stride": "it has no transform for each column to interpolate."
    }
    _kinds: ClassVar[tuple[str, ...]] = ()  # what else `localization` may be

    radius: Any = AUTO
    vertical_radius: VerticalRadius = None
    time_radius: lengths.Duration | None = None
    max_obs: int | None = None
    localization: Localization | str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.localization, Localization):
            self._unpack(self.localization)
        elif self._kinds:
            check_choice(self.localization, "localization", self._kinds)
        elif self.localization is not None:
            raise XdaError(
                f"localization must be an xda.Localization; got {self.localization!r}. Only enkf "
                'and denkf have a choice between "R" and "B".'
            )
        super().__post_init__()
        self._localization  # noqa: B018  (building it checks it)

    def _unpack(self, given: Localization) -> None:
        for name in (name for name in chosen_fields(given) if name not in option_names(type(self))):
            raise self._refusal(name)
        own = self._chosen()
        for name, value in ({"radius": given.radius} | chosen_fields(given)).items():
            if name not in own:
                object.__setattr__(self, name, value)
            elif not is_auto(value):
                raise XdaError(f"{name} is given by itself and in localization. Leave one out.")
        object.__setattr__(self, "localization", self._kinds[0] if self._kinds else None)

    @cached_property
    def _localization(self) -> Localization:
        own = {each.name: getattr(self, each.name) for each in fields(Localization)}
        return Localization(**own)


@dataclass(frozen=True, kw_only=True)
class Localized(Localizable):
    """All options of `Localization`.

    Parameters
    ----------
    radius : float, str, mapping, xarray.DataArray or None
        Where the weight reaches zero, such as "300 km". It may go by observed variable, or be a
        field. "auto" estimates it, and None means no localization.
    influence : mapping or str, optional
        By observed variable, the variables that it may update. Others may update all. "auto"
        estimates it, as does leaving it out together with the radius.
    taper : str or callable
        "gaspari_cohn", "gaussian", "boxcar", "cressman", or a function of distance / radius.
    """

    radius: Radius = AUTO
    influence: Influence = None
    taper: Taper = "gaspari_cohn"

    @property
    def _is_untuned(self) -> bool:
        return is_auto(self.radius) and super()._is_untuned

    def _implied(self) -> list[str]:
        return [*super()._implied(), *self._left_out(*SEPARATIONS, "influence")]


@dataclass(frozen=True, kw_only=True)
class Widened(Method):
    """Multiplicative inflation.

    Parameters
    ----------
    inflation : float, str, xarray.DataArray or mapping
        Multiplies the background's anomalies: a number, a field, one of those for each variable,
        "adaptive" for one factor that fits the innovations, or "auto" for a field that is bounded
        where nothing is observed. A cycled filter that is given no radius, inflation or
        relaxation takes "auto".
    """

    inflation: FieldOption = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._inflation  # noqa: B018  (building it checks it)

    @cached_property
    def _inflation(self) -> Inflation:
        return Inflation(self.inflation)


@dataclass(frozen=True, kw_only=True)
class Inflated(Widened):
    """All that can be done to the spread of an ensemble.

    Parameters
    ----------
    additive : float, xarray.DataArray, xarray.Dataset or mapping, optional
        Adds centred perturbations to the background: white noise of this standard deviation, or
        members drawn from this pool. It may go by variable.
    rtpp : float
        How far, from 0 to 1, the analysis anomalies are relaxed to the background's.
    rtps : float
        How far, from 0 to 1, the analysis spread is relaxed to the background's.
    rotate : bool
        Whether to mix the members by a random rotation that keeps mean and covariance.
    """

    additive: FieldOption | xr.Dataset | None = None
    rtpp: float = 0.0
    rtps: float = 0.0
    rotate: bool = False

    @cached_property
    def _inflation(self) -> Inflation:
        return Inflation(
            self.inflation, self.additive, self.rtpp, self.rtps, self.rotate, self.seed
        )

    def _check_static(self) -> None:
        """For a method whose members only lend their covariance."""
        if self.additive is not None or self._inflation.relaxes:
            raise XdaError(
                f"{self.name} does not update a static ensemble and returns no members, so "
                "additive, rtpp, rtps and rotate do not apply. Leave them out."
            )


@dataclass(frozen=True, kw_only=True)
class Weighted(Method):
    """A method that weighs observations by R.

    Parameters
    ----------
    obs_correlation : ErrorCorrelation, mapping or array_like, optional
        Of the observations' errors: a matrix over the table's rows, or a model with the keys
        length_scale, correlation, smoothness, by and share.
    """

    obs_correlation: ObsCorrelation = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_correlation(self.obs_correlation)

    @property
    def _obs_correlation(self) -> ObsCorrelation:
        return self.obs_correlation


@dataclass(frozen=True, kw_only=True)
class AnalysisMethod(Method, ABC):
    """A method that updates blocks of columns, and so works on a grid of any size."""

    _uses: ClassVar[tuple[str, ...]] = ("analyze", "cycle")
    _reasons: ClassVar[Mapping[str, str]] = {
        "model_error": "it has no model here. Give that to xda.cycle."
    }
    _reports_iterations: ClassVar[bool] = False  # as "cost" and "gradient_norm", among `shared`
    _always_localized: ClassVar[bool] = False  # else it needs none with members enough

    @property
    def _ensemble(self) -> bool:
        """Whether members carry B, or a part of it."""
        return self._covariance is not None and self._covariance._ensemble_share is not None

    @property
    def _states_errors(self) -> bool:
        """Whether it fills in the diagnosis's errors, which otherwise members tell."""
        return False

    def _implied(self) -> list[str]:
        own = self._options()
        estimates = any(is_auto(own.get(name)) for name in ("radius", "length_scale"))
        return [*super()._implied(), *(self._left_out("lapse_rate") if estimates else ())]

    @property
    def _joint(self) -> bool:
        """Whether all variables form one analysis."""
        return self._ensemble

    @property
    def _solves_at_once(self) -> bool:
        """Whether one solve among all observations comes before the columns' work."""
        return False

    @property
    def _prepares_by_row(self) -> bool:
        """Whether `_prepare` treats each observation alone, so that it can take them in parts."""
        return False

    def _check(self, count: int, background: StateSpace) -> None:
        """Refuse what cannot work with so many observations in one analysis, or on this state."""
        self._localization._reach(background.space)
        if self._covariance is not None:
            self._covariance._check(background.space)

    def _passes(self) -> Sequence[AnalysisMethod]:
        """Methods to run in turn, each on the result of the one before."""
        return [self]

    def _advise(self, observations: Observations) -> None:
        """Warn of what the method would do to this background with these observations."""

    @abstractmethod
    def _prepare(self, observations: Observations) -> Observations:
        """The work in observation space, done once for all blocks."""

    def _select(self, observations: Observations, points: Floats) -> Observations:
        """The part of that which a block at these points needs."""
        return self._localization._around(observations, points)

    @abstractmethod
    def _update(self, block: Block, observations: Observations) -> None:
        """Change the block's fields in place. There may be no observations."""

    def _update_points(
        self, observations: Observations, sites: Observations, values: Floats, threads: int = 1
    ) -> Floats:
        """The analysis of values (site, row, member), taking each site for a column of the grid."""
        result = np.array(np.broadcast_to(values, (len(sites), *values.shape[1:])))
        for name, rows in sites.by_variable():
            own = sites.take(rows)
            extras = {key: each[None] for key, each in own.columns.items() if each.ndim == 1}
            static = own["static"].T[:, None].copy() if "static" in own else None
            field = Field(name, result[rows].T.copy(), extras, static=static)
            near = self._select(observations, own.points) if len(observations) else observations
            self._update(Block.at_points(field, own.points, sites.space, threads), near)
            result[rows] = field.values.T
        return result


def analysis_method(method: str | Method, options: Mapping[str, Any]) -> AnalysisMethod:
    """For those who need the steps of the pipeline."""
    if not isinstance(built := build(method, options), AnalysisMethod):
        raise XdaError(
            f"{built.name} moves the whole state at once, so it has only analyze and assimilate. "
            'Use "local_pf" here.'
        )
    return built
