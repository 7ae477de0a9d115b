"""The options of a result in words: what was estimated, what was given, and what was left."""

import numpy as np

from xda.diagnostics.result import Result

_LENGTHS = ("radius", "length_scale", "long_scale")
# Of the options that xda may choose by itself, for a reader who never saw the call.
_MEANINGS = {
    "anisotropy": "how much longer the errors are in one direction, and which",
    "background_error": "the standard deviation of the background's error",
    "bounds": "the lowest and the highest possible value",
    "correlation": "how the correlation of the errors falls with distance",
    "covariate_scale": "the difference in a field, such as height, that parts two places' errors",
    "drift": "patterns that the errors follow over the whole network, with their sizes",
    "ensemble_weight": "the members' share of the covariance",
    "inflation": "the factor that widens the members",
    "influence": "which observed variables may change which others",
    "lapse_rate": "the fall in a kilometre of height, between the grid's ground and a station",
    "length_scale": "the distance over which the background's errors are alike",
    "long_scale": "a second, longer scale of the errors",
    "long_share": "the share of the variance that has the longer scale",
    "obs_error": "the standard deviation of an observation's error",
    "radius": "the distance beyond which an observation has no effect",
    "rtps": "how far the spread is relaxed to the background's",
    "time_radius": "the time beyond which an observation has no effect",
    "time_scale": "the time over which the background's errors are alike",
    "transforms": "the scale that the variable is analysed on",
    "vertical_length_scale": "the depth over which the background's errors are alike",
    "vertical_radius": "how far an observation reaches in the vertical",
}


def method_in_words(result: Result) -> str:
    summary = (result.method.__doc__ or "").partition("\n")[0] if result.method else ""
    return f"The method is {result.tree.attrs['xda_method']}. {summary}".rstrip()


def settings(result: Result) -> tuple[list[list[str]], list[list[str]]]:
    """Rows for the options that were estimated or given, and for the others."""
    chosen, plain, kind = [], [], result.method
    for option, value in (result.options | result.estimated).items():
        row = [option, _shown(result, option, value)]
        if option in result.estimated:
            chosen.append([*row, "estimated", _MEANINGS.get(option, "")])
        elif value is None or value == getattr(kind, option, None):
            plain.append(row)
        else:
            chosen.append([*row, "set", _MEANINGS.get(option, "")])
    return sorted(chosen, key=lambda row: row[2]), plain


def _shown(result: Result, option: str, value: object) -> str:
    if isinstance(value, dict):
        entries = (f"{key}: {_shown(result, option, each)}" for key, each in value.items())
        return f"({', '.join(entries)})" if len(value) > 1 else "".join(entries)
    if isinstance(value, list | np.ndarray):
        return f"[{', '.join(_shown(result, option, each) for each in value)}]"
    if isinstance(value, float | np.floating) or type(value) is int:
        is_km = option in _LENGTHS and "lat" in result.table.variables
        return (str(value) if type(value) is int else f"{value:g}") + " km" * is_km
    return "none" if value is None else str(value)
