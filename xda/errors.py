"""The errors and the one warning that xda gives."""

import difflib
import importlib.util
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class XdaError(ValueError):
    """A mistake in the input. The message names the cause and the cure.

    Examples
    --------
    >>> import xda
    >>> try:
    ...     xda.LETKF(rtps=2)
    ... except xda.XdaError as error:
    ...     print(error)
    rtps must be a number from 0 to 1; got 2.
    """


class ModelFailure(XdaError):
    """The user's model has failed. `result` holds the finished cycles, if there are any."""

    result: Any = None


class XdaWarning(UserWarning):
    """Something that gives a result, but perhaps not the one that was meant.

    Examples
    --------
    >>> import warnings, pandas as pd, xarray as xr, xda
    >>> ds = xr.Dataset({"t": ("x", [0.0, 0.0])}, {"x": [0, 1]})
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", xda.XdaWarning)
    ...     _ = ds.xda.analyze(pd.DataFrame({"x": [0, 5], "t": 1.0}), "cressman", radius=1)
    >>> str(caught[0].message)[:45]
    'Dropped 1 of 2 observations: 1 outside grid. '
    """


def warn(message: str) -> None:
    """Give an `XdaWarning` that points at the user's own line."""
    frame: FrameType | None = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, XdaWarning, stacklevel=depth)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, the first few only."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return (", ".join(quoted[:most]) or "none") + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, and one that lists them."""
    names = [str(each) for each in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    offer = f"Did you mean {close[0]!r}? " if close else ""
    return f"{offer}Choose from: {listing(names, most=20)}."


def printable(text: object) -> str:
    """Text from a file, without the characters that could steer a terminal."""
    return "".join(each if each.isprintable() else "?" for each in str(text))


def require(module: str, extra: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise XdaError(
            f"{purpose} needs {module}. In xda's checkout, run: pip install '.[{extra}]'"
        )
