"""What an analytic covariance asks of the variables, the operators and the table."""

from collections.abc import Mapping, Sequence

import numpy as np

from xda.covariance.observation_errors import check_correlation_fits
from xda.errors import XdaError, listing, warn
from xda.methods import Method
from xda.methods.analytic import AnalyticMethod
from xda.observations import derived
from xda.observations.matching import Matched
from xda.observations.pointwise import check_pointwise
from xda.state.space import Layout, StateSpace


def operator_inputs(
    method: Method, background: StateSpace, matched: Matched
) -> dict[str, list[Layout]]:
    """By observed quantity, the variables that its operator reads."""
    inputs = {}
    for name, operator in (method.operators or {}).items():
        if name in matched.names:
            read = derived.inspect(operator, background)[0] if callable(operator) else []
            check_pointwise(name, operator, [layout.name for layout in read], method.name)
            inputs[name] = read
    return inputs


def check_analytic(
    method: AnalyticMethod,
    background: StateSpace,
    matched: Matched,
    inputs: Mapping[str, Sequence[Layout]],
    targets: Sequence[Layout],
) -> None:
    direct = [name for name in matched.names if name in background.layouts and name not in inputs]
    updated = {layout.name for layout in targets}
    if method._ensemble and (idle := [name for name in direct if name not in updated]):
        raise XdaError(
            f"{method.name} must update what is observed, but {listing(idle)} has no members or "
            "is not among variables=. Add it, or leave its observations out."
        )
    for name, read in inputs.items():
        _check_inputs(method, name, [layout for layout in read if layout.name in updated])
    seen = {*direct, *(layout.name for read in inputs.values() for layout in read)}
    timed = method.time_scale is not None and background.times and background.times.size > 1
    for layout in (each for each in targets if each.name in seen):
        if isinstance(errors := method.background_error, Mapping) and layout.name not in errors:
            raise XdaError(f"background_error has no entry for {layout.name!r}. Add one.")
        if timed and layout.time is None:
            raise XdaError(
                f"time_scale cannot apply to {layout.name!r}, which has no time. Leave it out."
            )
    for name in method._covariate_columns():
        column = matched.column(name)
        if column is not None and column.dtype.kind not in "iufb":
            raise XdaError(f"The covariate's column {name!r} holds text. Convert it to numbers.")


def _check_inputs(method: AnalyticMethod, name: str, updated: Sequence[Layout]) -> None:
    if not updated:
        raise XdaError(
            f"The operator for {name!r} reads no updated variable. Add one to variables=."
        )
    if unknown := [each for each in method._unknowns() if each != "radius"]:
        raise XdaError(
            f"With an operator, {method.name} cannot estimate {listing(unknown)}. Give values."
        )
    if method.transforms:
        raise XdaError(f"{method.name} cannot combine operators and transforms. Use letkf.")
    if method.vertical_length_scale is not None and len({each.rows for each in updated}) > 1:
        raise XdaError(
            f"With vertical_length_scale, the inputs of {name!r} must share their levels. Keep "
            "some of them fixed with variables=."
        )


def check_obs_correlation(method: Method, matched: Matched) -> None:
    option = getattr(method, "obs_correlation", None)
    check_correlation_fits(
        option, len(matched.value), [str(name) for name in matched.table.variables]
    )
    if not method._joint and not isinstance(option, Mapping) and np.ndim(option) == 2:  # type: ignore[arg-type]
        across = matched.variable[:, None] != matched.variable
        if np.asarray(option)[across].any():
            warn(
                f"{method.name} analyses each variable alone, so it cannot use what "
                "obs_correlation holds between variables. The ensemble methods and hybrid can."
            )
