"""`xda.invert`: from labelled arguments to a solver's arrays, and back."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from xda import methods
from xda.cycling.inversion.inversion import Inversion
from xda.cycling.inversion.methods import ES, ESMDA, IES, InverseMethod
from xda.cycling.particles.particle_flow import ParticleFlow
from xda.errors import XdaError, suggestion
from xda.io import Source
from xda.methods import Method
from xda.state.space import recognise

_METHODS: dict[str, type[InverseMethod]] = {
    each.name: each for each in (ES, ESMDA, IES, ParticleFlow)
}
_ONLY_IN_TIME = ("operators", "times", "window", "model_error", "inflation")


def invert(
    forward: Callable[[Any], xr.DataArray],
    prior: xr.Dataset | xr.DataArray,
    obs: Source,
    method: str | Method = "esmda",
    **options: Any,
) -> xr.DataTree:
    """Estimate parameters, an initial state or a field from observations of a model's output.

    Parameters
    ----------
    forward
        From an ensemble like `prior` to a DataArray (member, obs): the prediction of each
        observation. A member for which it gives NaN, or raises, is set aside.
    prior
        An ensemble. Every floating-point variable with members is estimated.
    obs
        Observations. The columns `value` and `error` are enough; localization needs positions.
    method, options
        "es", "esmda", "ies" or "particle_flow", or a method object, and its options.

    Returns
    -------
    xarray.DataTree
        `analysis` (the posterior ensemble), `observations`, and `diagnostics` (`cost` and
        `gradient_norm` by iteration, `converged`, and `failed` for each member of the prior).
    """
    chosen = _build(method, options)
    if not callable(forward) or not isinstance(prior, xr.Dataset | xr.DataArray):
        raise XdaError(
            "invert takes a function and then a Dataset or DataArray with members; got "
            f"{type(forward).__name__} and {type(prior).__name__}."
        )
    name = None if isinstance(prior, xr.Dataset) else "value" if prior.name is None else prior.name
    dataset = prior if isinstance(prior, xr.Dataset) else prior.to_dataset(name=name)
    function = forward if name is None else lambda ensemble: forward(ensemble[name])
    inversion = Inversion(function, recognise(dataset.compute(), strict=False), obs, chosen)
    return inversion.result()


def _build(method: Any, options: dict[str, Any]) -> InverseMethod:
    name = method.lower() if isinstance(method, str) else getattr(method, "name", None)
    if name not in _METHODS:
        name = name or method
        raise XdaError(f"invert has no method {name!r}. {suggestion(name, _METHODS)}")
    kind = _METHODS[name]
    if isinstance(method, Method) and not isinstance(method, kind):
        raise XdaError(f"That {name} belongs to xda.smooth. Pass method={name!r} and its options.")
    built = methods.build(method if isinstance(method, kind) else kind(), options)
    given, defaults = built._options(), kind()._options()
    for option in (each for each in _ONLY_IN_TIME if each in given):
        if repr(given[option]) != repr(defaults[option]):
            raise XdaError(f"{option} does not apply to invert. Leave it to forward, or the prior.")
    assert isinstance(built, InverseMethod)
    return built
