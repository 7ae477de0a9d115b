"""What all methods share: the common options, the registry, and the steps of an analysis."""

import functools
import importlib
import inspect
import logging
import pkgutil
from collections import ChainMap
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self, cast

import numpy as np

from xda import lengths
from xda.arrays import Floats
from xda.covariance.base import BackgroundCovariance
from xda.covariance.inflation import NO_INFLATION, Inflation
from xda.covariance.localization import NO_LOCALIZATION, Localization
from xda.covariance.observation_errors import ObsCorrelation, correlation_columns
from xda.errors import XdaError, listing, suggestion
from xda.methods.display import as_html, brief
from xda.methods.docstrings import with_inherited_parameters
from xda.observations.heights import LapseRate, check_lapse_rate
from xda.observations.matching import stated_error
from xda.observations.operators import operator_columns
from xda.observations.quality import Checks, chosen_checks
from xda.observations.screening import plain_variance
from xda.observations.table import Observations
from xda.options import (
    Limits,
    ObsError,
    check_choice,
    check_count,
    checked_limits,
    chosen_fields,
    is_auto,
)
from xda.state.fields import Needs
from xda.state.space import StateSpace
from xda.state.transforms import chosen_transforms

_REGISTRY: dict[tuple[str, str], type[Method]] = {}  # by name and use
_STAND_INS = {"correlation": "gaussian", "ensemble_weight": 0.5} | dict.fromkeys(
    (
        *("vertical_length_scale", "time_scale", "vertical_radius", "time_radius", "influence"),
        *("lapse_rate", "transforms", "drift", "covariate_scale", "anisotropy", "long_scale"),
    )
)
# Options that go together. A method that lacks them says why, in `_reasons`.
_FAMILIES = {
    "localization": (
        "radius",
        "vertical_radius",
        "time_radius",
        "influence",
        "taper",
        "max_obs",
        "localization",
        "stride",
    ),
    "inflation": ("inflation", "additive", "rtpp", "rtps", "rotate"),
    "covariance": (
        *("background_error", "length_scale", "correlation", "smoothness"),
        *("vertical_length_scale", "time_scale", "covariate", "covariate_scale"),
        *("drift", "anisotropy", "long_scale", "long_share"),
    ),
}


@dataclass(frozen=True, kw_only=True)
class Method:
    """The base of every method: an immutable set of options, with the algebra that uses them.

    Wherever a method is asked for by name, an instance will do. To write one, subclass
    `EnsembleFilter`. A subclass that sets `name` can then be asked for by that name.

    Parameters
    ----------
    obs_error : float, str or mapping, optional
        A standard deviation, or one for each variable. It overrides the table's. One that grows
        with the value is stated on a transform's scale, as in "sqrt:0.1" or "log:0.2".
    variables : str or sequence of str, optional
        What to update.
    qc : bool, sequence or mapping, optional
        True for the standard checks, or a list of checks.
    bounds : mapping, str or None, optional
        The lowest and highest value allowed, by variable. "auto" takes those of rain, humidity
        and the like, as does a call that gives no radius or scale. None turns that off.
    transforms : mapping, optional
        By variable, the scale to analyse on: "sqrt", "boxcox:0.3", "log", "log1p", "logit", or
        in an ensemble filter "quantile".
    lapse_rate : float, str or mapping, optional
        Moves the background from the grid's ground to each station's. It is the fall in a
        kilometre, such as 6.5 for temperature, and may go by variable. "auto" fits it, as does
        leaving it out together with the radius or length_scale.
    operators : mapping, optional
        By observed quantity: a function of the Dataset, an `Operator`, or H(x) itself.
    times : str
        "separate" analyses each background time alone, "joint" all together.
    window : float or str, optional
        How far in time an observation may be from the nearest background time.
    seed : int
        The source of all randomness.

    Examples
    --------
    >>> import xda
    >>> method = xda.LETKF(radius="300 km", qc=True)
    >>> isinstance(method, xda.Method), method.name, method.radius
    (True, 'letkf', '300 km')
    """

    name: ClassVar[str]
    _uses: ClassVar[tuple[str, ...]] = ()  # of "analyze", "cycle", "smooth" and "invert"
    _reasons: ClassVar[Mapping[str, str]] = {}  # by option or family: why it has no meaning here
    _needs_errors: ClassVar[bool] = True
    _given: ClassVar[frozenset[str]]  # of each instance: the options that its call named

    obs_error: ObsError = None
    variables: str | Sequence[str] | None = None
    qc: Checks = None
    bounds: Limits | str | None = None
    transforms: Mapping[str, str] | None = None
    operators: Mapping[str, Any] | None = None
    times: str = "separate"
    window: lengths.Duration | None = None
    seed: int = 0
    lapse_rate: LapseRate = None

    def __init_subclass__(cls) -> None:
        if "__repr__" not in vars(cls):  # else dataclass writes one
            cls.__repr__ = Method.__repr__  # type: ignore[method-assign]
        cls.__doc__ = with_inherited_parameters(cls, Method)
        for use in cls._uses if isinstance(vars(cls).get("name"), str) else ():
            earlier = _REGISTRY.get((cls.name.lower(), use))
            if earlier is None or not earlier.__module__.startswith("xda."):
                _REGISTRY[cls.name.lower(), use] = cls

    def __new__(cls, *arguments: object, **options: object) -> Self:
        """Turn Python's TypeError for a wrong option into advice."""
        if not hasattr(cls, "name"):
            raise XdaError(
                f"{cls.__name__} has no name. Subclass it, and set one, as in name = 'mine'."
            )
        if arguments:
            raise XdaError(f"Name the options of {cls.name}. {suggestion('', option_names(cls))}")
        for option in (each for each in options if each not in option_names(cls)):
            raise cls._refusal(option)
        instance = super().__new__(cls)
        object.__setattr__(instance, "_given", frozenset(options))
        return instance

    @classmethod
    def _refusal(cls, option: str) -> XdaError:
        family = next((key for key, options in _FAMILIES.items() if option in options), option)
        reasons = ChainMap(*(vars(each).get("_reasons", {}) for each in cls.__mro__))
        reason = reasons.get(option) or reasons.get(family)
        owners = sorted({kind.name for kind in registered() if option in option_names(kind)})
        if reason is None and owners:
            reason = f"it is a setting of the algebra of {listing(owners)}."
        advice = suggestion(option, option_names(cls))
        return XdaError(
            f"{cls.name} has no option {option!r}{f': {reason}' if reason else '.'} {advice}"
        )

    def __repr__(self) -> str:
        chosen = (f"{name}={brief(value)}" for name, value in self._chosen().items())
        return f"{type(self).__name__}({', '.join(chosen)})"

    def _repr_html_(self) -> str:
        title, summary = type(self).__name__, (self.__doc__ or "").partition("\n")[0]
        return as_html(title, summary, self._options(), self._chosen(), self._unknowns())

    def __post_init__(self) -> None:
        if np.ndim(self.obs_error):  # type: ignore[arg-type]
            raise XdaError(
                "obs_error is one number for each variable. Put these in a column 'error'."
            )
        errors = (
            self.obs_error.values() if isinstance(self.obs_error, Mapping) else [self.obs_error]
        )
        for error in errors if self.obs_error is not None else ():
            stated_error(error)
        check_lapse_rate(self.lapse_rate)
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
        checked_limits({} if self.bounds is None or is_auto(self.bounds) else self.bounds, "bounds")
        check_choice(self.times, "times", ("separate", "joint"))
        check_count(self.seed, "seed", least=0)

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in option_names(type(self))}

    def _chosen(self) -> dict[str, Any]:
        return chosen_fields(self)

    def _with(self, **options: Any) -> Self:
        return replace(self, **options)._naming(self._given | options.keys())

    def _naming(self, given: Iterable[str]) -> Self:
        object.__setattr__(self, "_given", frozenset(given))
        return self

    def _as[Kind: Method](self, kind: type[Kind], **options: Any) -> Kind:
        """Another method, with the options that the two share."""
        shared = {
            name: each for name, each in self._options().items() if name in option_names(kind)
        }
        shared |= {"localization": None} if "localization" in shared else {}
        return kind(**shared | options)._naming((self._given & shared.keys()) | options.keys())

    def _unknowns(self) -> list[str]:
        """The options to estimate."""
        return [
            name
            for name, value in self._options().items()
            if is_auto(value) and name != "inflation"
        ]

    @property
    def _is_untuned(self) -> bool:
        """Whether no radius or length scale is given. Only then is what is left out estimated."""
        return True

    @property
    def _gives_scales(self) -> bool:
        """A radius or a length scale; or a covariance, for a method that has neither."""
        own = {"radius", "length_scale"} & self._options().keys() or {"background_error"}
        return any(name in own and not is_auto(each) for name, each in self._chosen().items())

    def _bounded(
        self, background: StateSpace, names: Iterable[Hashable]
    ) -> tuple[Self, dict[str, Any]]:
        """With the natural bounds of these variables, if that is left to xda; and their record."""
        is_left = self.bounds is None and "bounds" not in self._given and not self._gives_scales
        if not (is_left or is_auto(self.bounds)):
            return self, {}
        if found := background.natural_bounds(names):
            logging.getLogger("xda").info("Natural bounds: %s.", found)
        return self._with(bounds=found or None), {"bounds": found} if found else {}

    def _stand_in(self, option: str) -> Any:
        """For an option that is yet to be estimated. None of these changes a position."""
        return _STAND_INS.get(option, 1.0)

    def _implied(self) -> list[str]:
        """The options left out that are estimated along with those."""
        return []

    def _left_out(self, *options: str) -> list[str]:
        return [
            name
            for name in options
            if self._is_untuned and name not in self._given and getattr(self, name) is None
        ]

    # The objects that the flat options build. The rest of the package asks these, not the method.

    @property
    def _localization(self) -> Localization:
        return NO_LOCALIZATION

    @property
    def _inflation(self) -> Inflation:
        return NO_INFLATION

    @property
    def _covariance(self) -> BackgroundCovariance | None:
        """B on blocks, if the method has one."""
        return None

    def _variance(self, observations: Observations) -> Floats | None:
        """Of the background at the observations, if anything states it."""
        B = self._covariance
        return plain_variance(observations) if B is None else B._variance(observations)

    @property
    def _obs_correlation(self) -> ObsCorrelation:
        return None

    @cached_property
    def _needs(self) -> Needs:
        own = Needs(
            names={
                "transforms": list(self.transforms or ()),
                "qc 'range'": chosen_checks(self.qc).get("range", ()),
            }
        )
        held = self._localization._needs | self._inflation.needs
        return own | held | (self._covariance._needs if self._covariance else Needs())

    @property
    def _table_columns(self) -> list[str]:
        """Those of the user's table that are read as they are, and are no observed values."""
        return [
            *self._needs.columns,
            *correlation_columns(self._obs_correlation),
            *operator_columns(self.operators),
        ]


Method.__new__.__signature__ = inspect.signature(Method.__init__)  # type: ignore[attr-defined]


def option_names(method: type[Method]) -> tuple[str, ...]:
    """The method's own options first."""
    return _option_names(cast(type, method))


@functools.cache
def _option_names(method: type) -> tuple[str, ...]:
    common = [each.name for each in fields(Method)]
    return (*(each.name for each in fields(method) if each.name not in common), *common)


@functools.cache
def _load_all() -> None:
    """Only when needed, so that a plain analysis starts sooner."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")


def registered(use: str | None = None) -> list[type[Method]]:
    """The methods of "analyze", "cycle", "smooth" or "invert"; or all."""
    _load_all()
    return list(
        dict.fromkeys(kind for (_, own), kind in sorted(_REGISTRY.items()) if use in (own, None))
    )


def find(method: str | Method | type[Method], use: str) -> type[Method]:
    """The class of a method that was asked for, by name or as such."""
    if isinstance(method, str):
        name = method.lower()
        if (name, use) not in _REGISTRY:
            _load_all()
        others = (kind for (own, _), kind in _REGISTRY.items() if own == name)
        kind: Any = _REGISTRY.get((name, use)) or next(others, None)
    else:
        kind = method if isinstance(method, type) else type(method)
    if isinstance(kind, type) and issubclass(kind, Method) and use in kind._uses:
        return kind
    offered = [each.name for each in registered(use)]
    if not (getattr(kind, "_uses", None) and hasattr(kind, "name")):
        raise XdaError(f"There is no method {method!r}. {suggestion(method, offered)}")
    places = {"analyze": "ds.xda.analyze"}
    homes = " and ".join(places.get(each, f"xda.{each}") for each in kind._uses)
    raise XdaError(
        f"{kind.name} (xda.{kind.__name__}) is a method of {homes}. "
        f"{places.get(use, f'xda.{use}')} takes {listing(offered, 40)}."
    )


def build(
    method: str | Method | type[Method], options: Mapping[str, Any], use: str = "analyze"
) -> Method:
    """The method of this name, or a copy of this method, with the options set."""
    kind = find(method, use)
    if (
        "radius" not in option_names(kind)
        and "rtps" in option_names(kind)
        and options.get("radius", 0) is None
    ):
        options = {
            name: each for name, each in options.items() if name != "radius"
        }  # it is global already
    if isinstance(method, Method):
        return method._with(**options) if options else method
    return kind(**options)
