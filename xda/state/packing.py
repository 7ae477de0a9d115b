"""From stored numbers to the values that they stand for (CF sections 2.5.1 and 8.1)."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import warn
from xda.labelled import Variable
from xda.state.copies import is_lazy

PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
SLOPE = ("Slope", "Intercept")  # the scale and the offset in many satellites' HDF files
RANGES = ("valid_range", "valid_min", "valid_max")


def decoded_observations(dataset: xr.Dataset) -> xr.Dataset:
    """Unpacked, if whoever opened the file did not, with valid ranges in the values' units."""
    return _changed(dataset, lambda name, variable: _with_plain_range(_unpacked(name, variable)))


def decoded_background(dataset: xr.Dataset) -> xr.Dataset:
    """Unpacked, and NaN beyond the valid ranges.

    Arithmetic keeps attributes that no longer apply. So floats with a scale stay as they are, to
    be refused, and a range counts only for a variable that comes straight from a file.
    """

    def decoded(name: Hashable, variable: Variable) -> Variable:
        if variable.dtype.kind != "f" or scale_and_offset(variable.attrs) == (1, 0):
            variable = _unpacked(name, variable)
        is_field = name in dataset.data_vars and variable.dtype.kind == "f"
        return _within_range(variable) if is_field and "dtype" in variable.encoding else variable

    return _changed(dataset, decoded)


def _changed(dataset: xr.Dataset, change: Callable[[Hashable, Variable], Variable]) -> xr.Dataset:
    pairs = ((name, each, change(name, each)) for name, each in dataset.variables.items())
    if not (changed := {name: new for name, old, new in pairs if new is not old}):
        return dataset
    coords = {name: changed.pop(name) for name in list(changed) if name in dataset.coords}
    return dataset.assign_coords(coords).assign(changed)


def packed_by(variable: Variable) -> str | None:
    """The first attribute which says that its numbers are not yet its values."""
    attrs = variable.attrs if variable.dtype.kind in "iuf" else {}
    stated = (key for key in PACKING if key in attrs)
    return next(
        (k for k in stated if k == "_Unsigned" or np.isfinite(_numbers(attrs[k])).any()), None
    )


def _with_overlooked_mark(variable: Variable) -> Variable:
    """xarray masks no `nodata` or `FillValue`, and no `missing_value` that is written as text."""
    attrs, encoding = variable.attrs, variable.encoding
    stated = encoding.get("missing_value")
    if not isinstance(stated, str):
        stated = next((attrs[k] for k in ("nodata", "nodatavals", "FillValue") if k in attrs), ())
    marks = np.unique(_numbers(stated))
    is_plain = variable.dtype.kind in "iuf" and scale_and_offset(encoding) == (1, 0)
    if not (is_plain and marks.size == 1) or packed_by(variable):
        return variable
    limits: Any = (np.finfo if variable.dtype.kind == "f" else np.iinfo)(variable.dtype)
    if not float(limits.min) <= marks[0] <= float(limits.max):  # as a byte, −9999 would be 241
        return variable
    new = variable.copy(deep=False)
    new.attrs = {**attrs, "_FillValue": marks.astype(variable.dtype)[0]}
    new.encoding = {key: each for key, each in encoding.items() if key != "missing_value"}
    return new


def slope_and_intercept(attrs: Mapping[Any, Any]) -> tuple[float, float] | None:
    """None unless the attributes `Slope` and `Intercept` state one linear packing."""
    slope, intercept = (np.unique(_numbers(attrs.get(key, ()))) for key in SLOPE)
    is_linear = str(attrs.get("Scaling", "linear")).lower().startswith("linear")
    if slope.size != 1 or intercept.size != 1 or not is_linear:
        return None
    scale, offset = float(slope[0]) or 1.0, float(intercept[0])
    return (scale, offset) if np.isfinite(scale + offset) else None


def _with_slope_as_scale(name: Hashable, variable: Variable) -> Variable:
    """With CF's attributes for `Slope` and `Intercept`, if it holds the integers of its file."""
    attrs, encoding = variable.attrs, variable.encoding
    if not attrs.keys() >= set(SLOPE) or variable.dtype.kind not in "iuf":
        return variable
    packing, stored = slope_and_intercept(attrs), np.dtype(encoding.get("dtype", variable.dtype))
    is_computed = stored.kind == "f" and "dtype" not in encoding
    if is_computed or packing == (1, 0) or scale_and_offset(encoding | attrs) != (1, 0):
        return variable
    if packing is None or stored.kind == "f":
        warn(
            f"{name!r} has the attributes Slope and Intercept, which are not applied. If its "
            "numbers are packed, unpack them; then remove those attributes."
        )
        return variable
    if not is_lazy(variable) and (variable % 1 > 0).any():  # unpacked in place by its user
        return variable
    new = variable.copy(deep=False)
    new.attrs = {key: each for key, each in attrs.items() if key not in SLOPE}
    new.attrs["scale_factor"], new.attrs["add_offset"] = packing
    return new


def _unpacked(name: Hashable, variable: Variable) -> Variable:
    variable = _with_slope_as_scale(name, _with_overlooked_mark(variable))
    if not packed_by(variable):
        return variable
    plain = variable.to_base_variable()
    stated = {key: plain.attrs[key] for key in PACKING if key in plain.attrs}
    others = {key: each for key, each in plain.attrs.items() if key not in stated}
    for key, each in stated.items():
        if isinstance(each, str) and key != "_Unsigned":
            stated[key] = next(iter(_numbers(each)), np.nan)
    plain.attrs, plain.encoding = stated, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        new = xr.decode_cf(xr.Dataset({"xda_packed": plain})).variables["xda_packed"]
    new.attrs, new.encoding = others, {**variable.encoding, **new.encoding}
    new.encoding["dtype"] = variable.encoding.get("dtype", variable.dtype)  # that of the file
    return new


def _with_plain_range(variable: Variable) -> Variable:
    if not _has_range(variable):
        return variable
    new = without_range(variable)
    new.attrs["valid_range"] = np.array(valid_range(variable))
    return new


def _within_range(variable: Variable) -> Variable:
    """Longitudes often break the range that they state, and mean something there."""
    if not _has_range(variable) or "east" in str(variable.attrs.get("units")):
        return variable
    low, high = valid_range(variable)
    beyond = (variable < low) | (variable > high)
    if not is_lazy(variable) and not beyond.any():
        return variable
    new = variable.where(~beyond)
    new.attrs, new.encoding = variable.attrs, variable.encoding
    can_store_gaps = {"_FillValue", "missing_value"} & new.encoding.keys()
    return new if can_store_gaps else without_packing(new)


def _has_range(variable: Variable) -> bool:
    return variable.dtype.kind in "iuf" and any(key in variable.attrs for key in RANGES)


def valid_range(variable: Variable) -> tuple[float, float]:
    """The limits of an unpacked variable in its own units, widened by what rounding can do."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    low, high, are_stored = stated_range({**encoding, **variable.attrs}, stored)
    if "dtype" not in encoding and stored.kind == "f" and _has_short_limits(variable.attrs):
        return -np.inf, np.inf  # they are of a packing that has been forgotten
    scale, offset = scale_and_offset(encoding)
    if are_stored:
        low, high = sorted((low * scale + offset, high * scale + offset))
    step = abs(scale) / 2 if stored.kind in "iu" else 0.0
    return low - max(step, 2e-7 * abs(low)), high + max(step, 2e-7 * abs(high))


def stated_range(attrs: Mapping[Any, Any], stored: np.dtype[Any]) -> tuple[float, float, bool]:
    """The limits as a file gives them, and whether they are of the stored numbers.

    CF says that they are. Where integers have limits of a floating type, as at NOAA and in ROMS,
    those are of the unpacked values.
    """
    limits, are_stored = [-np.inf, np.inf], True
    for key, ends in zip(RANGES, ([0, 1], [0], [1]), strict=True):
        given = _numbers(attrs.get(key, ()))
        if given.size != len(ends) or np.isnan(given).any():
            continue
        if given.dtype.kind == "f" and stored.kind in "iu":
            are_stored = False
        elif given.dtype.kind == "i" and is_unsigned(attrs):
            given = np.where(given < 0, given + 2.0 ** (8 * stored.itemsize), given)
        for end, limit in zip(ends, given, strict=True):
            limits[end] = float(limit)
    low, high = limits if limits[0] < limits[1] else (-np.inf, np.inf)
    return low, high, are_stored


def _has_short_limits(attrs: Mapping[Any, Any]) -> bool:
    types = (_numbers(attrs[key]).dtype for key in RANGES if key in attrs)
    return any(each.kind in "iu" and each.itemsize < 4 for each in types)


def scale_and_offset(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    """A value is its stored number × scale + offset."""
    scale, offset = (_numbers(attrs.get(key, ())) for key in ("scale_factor", "add_offset"))
    return float(next(iter(scale), 1)) or 1.0, float(next(iter(offset), 0))


def is_unsigned(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("_Unsigned", "")).lower() == "true"


def without_packing(variable: Variable) -> Variable:
    """To be saved as the numbers that it holds."""
    new = without_range(variable)
    new.encoding = {
        key: each for key, each in new.encoding.items() if key not in ("dtype", *PACKING)
    }
    return new


def without_range(variable: Variable) -> Variable:
    new = variable.copy(deep=False)
    new.attrs = {
        key: each for key, each in new.attrs.items() if key not in (*RANGES, "actual_range")
    }
    return new


def as_updated(variable: Variable) -> Variable:
    """Fit to be saved with new values, which the old packing would wrap, or the old range mask."""
    encoding = variable.encoding
    if np.dtype(encoding.get("dtype", float)).kind != "f" or scale_and_offset(encoding) != (1, 0):
        return without_packing(variable)
    if not _has_range(variable):
        return variable
    low, high = valid_range(variable)
    may_exceed = is_lazy(variable) or ((variable < low) | (variable > high)).any()
    return without_range(variable) if may_exceed else variable


def _numbers(attribute: Any) -> np.ndarray:
    """Some files write numbers as text."""
    numbers = np.ravel(attribute)
    if numbers.dtype.kind in "iuf":
        return numbers
    try:
        return np.array(" ".join(map(str, numbers)).replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)
