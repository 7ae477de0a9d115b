"""The initial state, from the forms in which it is given."""

import xarray as xr

from xda.cycling.states import settled
from xda.cycling.steps import initial_time
from xda.errors import XdaError

_PLACING = ("coordinates", "grid_mapping", "bounds", "formula_terms")


def initial_state(given: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Read once, with a scalar time. The packing of its file would not fit later values."""
    initial = _at_one_time(_as_dataset(given))
    time = initial.variables["time"]
    if time.dtype.kind not in "iu":
        time = xr.Variable((), initial_time(initial).reshape(()), time.attrs)
    state = initial.drop_vars("time").assign_coords(time=time).drop_encoding()
    for name, variable in state.variables.items():
        kept = initial.variables[name].encoding
        variable.encoding = {key: kept[key] for key in _PLACING if key in kept}
        if name in state.coords or variable.chunks is None:
            variable.load()
    return settled(state)


def _as_dataset(given: object) -> xr.Dataset:
    if isinstance(given, xr.DataTree) and given.is_leaf:
        return given.to_dataset()
    if not isinstance(given, xr.Dataset):
        raise XdaError(
            f"initial must be a Dataset, not {type(given).__name__}. Convert a DataArray with "
            'to_dataset(name=...); to go on from a result, give result["analysis"].isel(time=-1).'
        )
    return given


def _at_one_time(initial: xr.Dataset) -> xr.Dataset:
    if "valid_time" in initial.variables and initial["valid_time"].size == 1:
        # In a forecast file, `time` is when that forecast began.
        dims = initial["valid_time"].dims
        initial = initial.squeeze(dims).drop_vars("time", errors="ignore").rename(valid_time="time")
    if "time" not in initial.variables or initial["time"].size != 1:
        raise XdaError(
            "initial needs a scalar time, a number or a date. Add one with "
            "initial.assign_coords(time=0.0), or select one with initial.isel(time=0)."
        )
    return initial.squeeze(initial["time"].dims)
