"""The method of a call that names none."""

from collections.abc import Collection

import xarray as xr

from xda.methods.base import Method
from xda.state.catalogue import Catalogue

_OF_MEMBERS = ("radius", "inflation", "additive", "rtpp", "rtps", "rotate")


class _Unnamed(str):
    """Tells a method that was left out from the same one asked for by name."""


DEFAULT: str = _Unnamed("letkf")


def or_default(
    method: str | Method | None, dataset: xr.Dataset, options: Collection[str] = ()
) -> str | Method:
    """With no method named, members get the LETKF, and a single field optimal interpolation.

    A call with options of the LETKF meant to have members, and is told that it lacks them.
    """
    if method is not None and method is not DEFAULT:
        return method
    member, meant = Catalogue(dataset).member, {*_OF_MEMBERS} & {*options}
    return "letkf" if meant or (member is not None and dataset.sizes[member] > 1) else "oi"
