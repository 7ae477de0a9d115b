"""What all methods share: common options, and the steps that the pipeline asks of them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from xda import lengths
from xda.arrays import Floats
from xda.covariance.transforms import chosen_transforms
from xda.errors import XdaError, suggestion
from xda.grids.space import Space
from xda.methods.block import Block, Evidence
from xda.observations.innovations import Innovations
from xda.observations.quality import Checks, chosen_checks
from xda.observations.ranges import Limits, checked_limits
from xda.options import FieldOption, check_choice, check_count, check_number, is_auto


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The options of every method.

    obs_error: standard deviation, or one for each variable; overrides the table's.
    variables: what to update.
    qc: True for the standard checks, or a list of checks.
    bounds: the lowest and highest value allowed, by variable.
    transforms: by variable, "log", "log1p" or "logit": the scale on which to analyse it.
    operators: by observed quantity, a function of the Dataset, or H(x) itself.
    times: "separate" analyses each background time alone, "joint" all together.
    window: how far in time an observation may be from the nearest background time.
    seed: the source of all randomness.
    """

    name: ClassVar[str]
    _ensemble: ClassVar[bool] = False  # else it treats each variable and each member alone
    _needs_errors: ClassVar[bool] = True
    _iterative: ClassVar[bool] = False  # whether its evidence holds a history under "report:"

    obs_error: float | Mapping[str, float] | None = None
    variables: str | Sequence[str] | None = None
    qc: Checks = None
    bounds: Limits | None = None
    transforms: Mapping[str, str] | None = None
    operators: Mapping[str, Any] | None = None
    times: str = "separate"
    window: lengths.Duration | None = None
    seed: int = 0

    def __new__(cls, *arguments: object, **options: object) -> Self:
        """Turn Python's TypeError for a wrong option into advice."""
        known = _option_names(cls)
        if arguments:
            raise XdaError(f"Name the options of {cls.name}. {suggestion('', known)}")
        for option in options:
            if option not in known:
                raise XdaError(f"{cls.name} has no option {option!r}. {suggestion(option, known)}")
        return super().__new__(cls)

    def __init_subclass__(cls) -> None:
        cls.__repr__ = Method.__repr__  # type: ignore[method-assign]  # else dataclass writes one

    def __repr__(self) -> str:
        chosen = (f"{name}={getattr(self, name)!r}" for name in self._chosen())
        return f"{type(self).__name__}({', '.join(chosen)})"

    def __post_init__(self) -> None:
        if np.ndim(self.obs_error):  # type: ignore[arg-type]
            raise XdaError(
                "obs_error is one number for each variable. Put these in a column 'error'."
            )
        errors = (
            self.obs_error.values() if isinstance(self.obs_error, Mapping) else [self.obs_error]
        )
        for error in errors if self.obs_error is not None else ():
            check_number(error, "obs_error", "a standard deviation")
        if not isinstance(self.variables, str | Sequence | None):
            object.__setattr__(self, "variables", list(np.ravel(list(self.variables))))
        if not isinstance(self.operators, Mapping | None):
            raise XdaError("operators maps names to functions, as in {'speed': lambda ds: ...}.")
        if self.window is not None:
            lengths.split(self.window, "window", '"3 h"')
        if self.seed is None:
            object.__setattr__(self, "seed", 0)
        chosen_checks(self.qc)
        chosen_transforms(self.transforms)
        checked_limits({} if self.bounds is None else self.bounds, "bounds")
        check_choice(self.times, "times", ("separate", "joint"))
        check_count(self.seed, "seed", least=0)

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _option_names(type(self))}

    def _chosen(self) -> list[str]:
        """The options that differ from their defaults."""
        plain = (str, int, float, type(None))
        own = {each: getattr(self, each.name) for each in fields(self)}
        return [
            each.name
            for each, value in own.items()
            if not (isinstance(value, plain) and value == each.default)
        ]

    def _with(self, **options: Any) -> Self:
        return replace(self, **options)

    # The steps, in the order in which the pipeline takes them.

    @property
    def _joint(self) -> bool:
        """Whether all variables form one analysis."""
        return self._ensemble

    @property
    def _ensemble_share(self) -> float:
        """The members' share in a covariance that has an analytic part too."""
        weight = getattr(self, "ensemble_weight", 0.0)
        return 0.0 if is_auto(weight) else float(weight)

    def _named_variables(self) -> Mapping[str, Iterable[str]]:
        """By option, the names in it that the background or an operator must have."""
        return {"transforms": self.transforms or ()}

    def _check_observed(self, names: Sequence[str]) -> None:  # noqa: B027
        """Refuse options that do not cover these observed variables."""

    def _check_members(self, members: int) -> None:  # noqa: B027
        """Refuse an ensemble that is too small."""

    def _unknowns(self) -> list[str]:
        """The options to estimate."""
        return [name for name, value in self._options().items() if is_auto(value)]

    def _fields(self) -> Mapping[str, FieldOption]:
        """Options that may vary over the grid. They reach `_update` as the fields' extras."""
        return {}

    def _fields_at_observations(self) -> Sequence[str]:
        """Which of those `_prepare` needs as well."""
        return ()

    def _scales(self) -> Sequence[str]:
        """Options named "vertical…" or "time…". Each is an extra: that coordinate, in its units."""
        return ()

    @property
    def _time_scale(self) -> str | None:
        """One of those in time, if there is any."""
        return next((option for option in self._scales() if option.startswith("time")), None)

    def _columns(self) -> Sequence[str]:
        """Columns of the table to have as extras "column:NAME", if present. Text is numbered."""
        return ()

    def _static_ensemble(self) -> xr.Dataset | xr.DataArray | None:
        """Members that lend their covariance, as `Innovations.static` and `Block.static`."""
        return None

    def _check(self, count: int, space: Space) -> None:  # noqa: B027
        """Refuse what cannot work with so many observations in one analysis, or in this space."""

    def _passes(self) -> Sequence["Method"]:
        """Methods to run in turn, each on the result of the one before."""
        return [self]

    @abstractmethod
    def _prepare(self, found: Innovations, evidence: Evidence, space: Space) -> Evidence:
        """The work in observation space, done once for all blocks: fill in `evidence`."""

    @abstractmethod
    def _select(self, evidence: Evidence, points: Floats, space: Space) -> Evidence:
        """The part of the evidence that a block at these points needs."""

    @abstractmethod
    def _update(self, block: Block, evidence: Evidence) -> None:
        """Change the block's fields in place. The evidence may be empty."""


@functools.cache
def _option_names(method: type[Method]) -> tuple[str, ...]:
    """The method's own options first."""
    common = [each.name for each in fields(Method)]
    return (*(each.name for each in fields(method) if each.name not in common), *common)
