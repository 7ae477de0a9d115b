"""Which variables a method updates, and the static ensemble that may lend them a covariance."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xda.covariance.analytic import Covariance
from xda.covariance.localization import SEPARATIONS
from xda.errors import XdaError, listing, suggestion, warn
from xda.grids.mesh import Mesh
from xda.labelled import Variable
from xda.methods.base import Method
from xda.methods.dual import DualMethod
from xda.methods.families import AnalysisMethod
from xda.observations.linearization import check_pointwise
from xda.observations.operators import Operator
from xda.observations.placement import check_decoded, variables_read
from xda.observations.table import Observations
from xda.options import chosen_names
from xda.state.copies import is_lazy
from xda.state.identifiers import UNPLACED, label_names
from xda.state.space import Layout, StateSpace, recognise
from xda.state.transforms import NEEDS_A_FILTER

STATIC = "xda_static"  # the dimension of its members


def with_floats(
    method: AnalysisMethod, background: StateSpace, observed: Sequence[str]
) -> StateSpace:
    """Integers that are observed or asked for become floats, unless they are codes."""
    variables, asked = background.dataset.variables, chosen_names(method.variables)
    whole = [name for name in background.layouts if variables[name].dtype.kind in "iu"]
    wanted = [
        name
        for name in whole
        if name in (observed if asked is None else asked) and not _holds_codes(variables[name])
    ]
    if method._ensemble and asked is None:
        left = (name for name in whole if name not in wanted)
        if skipped := [
            n for n in left if n in observed or _varies(variables[n], background.member)
        ]:
            warn(
                f"{listing(skipped)} holds integers, and is not updated. Convert it with "
                "astype(float), or say what to update with variables=."
            )
    floats = {name: variables[name].astype(np.float64) for name in wanted}
    return background.holding(background.dataset.assign(floats)) if floats else background


def _holds_codes(variable: Variable) -> bool:
    return not variable.attrs.keys().isdisjoint(("flag_values", "flag_masks", "flag_meanings"))


def _varies(variable: Variable, member: Hashable | None) -> bool:
    """Among the members. Joining their files gives a mask members too; lazy values are not read."""
    if member not in variable.dims or _holds_codes(variable) or is_lazy(variable):
        return False
    return bool((variable != variable.isel({member: 0})).any())


def find_targets(
    method: AnalysisMethod, background: StateSpace, table: Observations, static: xr.Dataset | None
) -> tuple[list[Layout], list[Hashable]]:
    """Those with a position, and the parameters: asked for, with members and no position."""
    layouts, asked = background.layouts, chosen_names(method.variables)
    able = background.estimable if method._ensemble and static is None and background.member else ()
    parameters: list[Hashable] = [
        name for name in asked or () if name in able and name not in layouts
    ]
    known = [*layouts, *parameters]
    bounded = None if isinstance(method.bounds, str) else method.bounds
    for option, names in (("variables", asked), ("bounds", bounded)):
        for name in (name for name in names or () if name not in known):
            raise XdaError(
                f"{option} names {name!r}, which is no variable with a position. "
                f"{suggestion(name, known)}"
            )
    analytic = method._analytic if isinstance(method, DualMethod) else None
    inputs = {} if analytic is None else _operator_inputs(method, background, table)
    if method._ensemble:
        chosen = _for_ensemble(method, background, static)
    else:
        chosen = _for_single_fields(method, background, table, inputs)
    for layout in chosen:
        _check_updatable(method, background, layout)
    is_filter = method._ensemble and static is None and analytic is None
    if not is_filter and "quantile" in (method.transforms or {}).values():
        raise XdaError(NEEDS_A_FILTER)
    if analytic is not None:
        direct = [name for name in table.names if name in layouts and name not in inputs]
        _check_analytic(method, analytic, background, direct, inputs, chosen)
    return chosen, parameters


def _for_ensemble(
    method: Method, background: StateSpace, static: xr.Dataset | None
) -> list[Layout]:
    source, member = (background.dataset, background.member) if static is None else (static, STATIC)
    if member is None:
        raise XdaError(
            f"{method.name} needs an ensemble, and none of {listing(background.dataset.dims)} is "
            "recognised as its member dimension. Name it with ds.xda.assign_roles(member=...), or "
            'use method="oi" for a single field.'
        )
    if source.sizes[member] < 2:
        raise XdaError(
            f"{method.name} needs at least two members, and {member!r} has one. Give "
            'more, or use method="oi" for a single field.'
        )
    having = {
        name: each
        for name, each in background.layouts.items()
        if member in source.variables[name].dims
    }
    if (asked := chosen_names(method.variables)) is not None:
        if lacking := [name for name in asked if name in background.layouts and name not in having]:
            where = f"along {member!r}" if static is None else "in the static ensemble"
            raise XdaError(
                f"{listing(lacking)} has no members {where}, so {method.name} cannot update it. "
                "Leave it out of variables=."
            )
        return [having[name] for name in asked if name in having]
    variables = background.dataset.variables
    if not (chosen := [each for name, each in having.items() if variables[name].dtype.kind == "f"]):
        raise XdaError(
            f"No floating-point variable has both a position and {member!r}. See "
            "ds.xda.describe(); convert integers with astype(float)."
        )
    return chosen


def _for_single_fields(
    method: Method,
    background: StateSpace,
    table: Observations,
    inputs: Mapping[str, Sequence[Hashable]],
) -> list[Layout]:
    """The observed variables, and the `inputs` of the operators that the method can linearize."""
    direct = [name for name in table.names if name not in inputs]
    if derived := [name for name in method.operators or () if name in direct]:
        raise XdaError(
            f"{method.name} corrects each variable with its own observations, so it cannot use "
            f"an operator for {listing(derived)}. Use 3dvar or an ensemble method, or add the "
            "quantity to the Dataset as a variable."
        )
    read = [name for own in inputs.values() for name in own]
    seen = [*direct, *(name for name in read if background.dataset[name].dtype.kind == "f")]
    asked = chosen_names(method.variables)
    return [
        layout
        for name, layout in background.layouts.items()
        if name in seen and (asked is None or name in asked)
    ]


def _check_updatable(method: Method, background: StateSpace, layout: Layout) -> None:
    dtype = background.dataset.variables[layout.name].dtype
    if dtype.kind != "f":
        raise XdaError(
            f"{layout.name!r} holds {dtype}, which cannot take an increment. Convert it with "
            "astype(float), or leave it out with variables=."
        )
    check_decoded(background, layout)
    if getattr(method, "stride", 1) > 1 and isinstance(layout.grid.geometries[0], Mesh):
        raise XdaError("stride needs a grid with rows and columns. Leave it out for this one.")


# What an analytic covariance asks


def _operator_inputs(
    method: Method, background: StateSpace, table: Observations
) -> dict[str, list[Hashable]]:
    """By observed quantity, the variables that its operator reads."""
    inputs = {}
    for name, operator in (method.operators or {}).items():
        if name in table.names:
            inputs[name] = variables_read(name, operator, background)
            if not isinstance(operator, Operator):
                check_pointwise(name, operator, inputs[name], method.name)
    return inputs


def _check_analytic(
    method: AnalysisMethod,
    B: Covariance,
    background: StateSpace,
    direct: Sequence[str],
    inputs: Mapping[str, Sequence[Hashable]],
    targets: Sequence[Layout],
) -> None:
    updated = [layout.name for layout in targets]
    if method._ensemble and (idle := [name for name in direct if name not in updated]):
        raise XdaError(
            f"{method.name} must update what is observed, but {listing(idle)} has no members or "
            "is not among variables=. Add it, or leave its observations out."
        )
    for name, read in inputs.items():
        _check_inputs(method, B, name, [layout for layout in targets if layout.name in read])
    seen = {*direct, *(name for read in inputs.values() for name in read)}
    timed = B.time_scale is not None and background.times and background.times.size > 1
    for layout in (each for each in targets if each.name in seen):
        if isinstance(B.deviation, Mapping) and layout.name not in B.deviation:
            raise XdaError(f"background_error has no entry for {layout.name!r}. Add one.")
        if timed and layout.time is None:
            raise XdaError(
                f"time_scale cannot apply to {layout.name!r}, which has no time. Leave it out."
            )


def _check_inputs(method: Method, B: Covariance, name: str, updated: Sequence[Layout]) -> None:
    if not updated:
        raise XdaError(
            f"The operator for {name!r} reads no updated variable. Add one to variables=."
        )
    if unknown := [
        each for each in method._unknowns() if each not in ("radius", *SEPARATIONS, "influence")
    ]:
        raise XdaError(
            f"With an operator, {method.name} cannot estimate {listing(unknown)}. Give values."
        )
    if B.vertical_length_scale is None:
        return
    if isinstance((method.operators or {})[name], Operator) and any(each.rows for each in updated):
        raise XdaError(
            f"The operator for {name!r} reads whole profiles, so vertical_length_scale has no one "
            "height to measure from. Leave it out, or use an ensemble as the covariance."
        )
    if len({each.rows for each in updated}) > 1:
        raise XdaError(
            f"With vertical_length_scale, the inputs of {name!r} must share their levels. Keep "
            "some of them fixed with variables=."
        )


# A static ensemble


def find_static(
    method: Method, background: StateSpace, observed: Sequence[str]
) -> xr.Dataset | None:
    """The background's Dataset, with the static members along `STATIC` in place of its values."""
    given = None if method._covariance is None else method._covariance._static(background)
    if given is None:
        return None
    if isinstance(given, xr.DataArray):
        only = next(iter(background.layouts)) if len(background.layouts) == 1 else given.name
        given = given.to_dataset(name=only or "value")
    if not isinstance(given, xr.Dataset):
        raise XdaError(f"ensemble must be a Dataset of members, not {type(given).__name__}.")
    if background.member is not None and getattr(method, "ensemble", None) is not None:
        raise XdaError(
            f"A static ensemble goes with a single background, but this one has members along "
            f"{background.member!r}. Take their mean, or leave ensemble= out and use letkf."
        )
    if (static := recognise(given)).members < 2:
        raise XdaError(
            "The static ensemble needs two members or more. Name their dimension, as in "
            "ensemble.xda.assign_roles(member='time') for snapshots of a long run."
        )
    lent = [
        name for name, each in static.layouts.items() if each.member and name in background.layouts
    ]
    if lacking := [name for name in observed if name in background.layouts and name not in lent]:
        raise XdaError(f"The static ensemble has no members of {listing(lacking)}. Add them.")
    members = {}
    for name in lent:
        _check_same_grid(static, background, background.layouts[name])
        variable = given.variables[name]
        members[name] = (
            [STATIC if dim == static.member else dim for dim in variable.dims],
            variable.data,
        )
    return background.dataset.isel({background.member: 0}, drop=True, missing_dims="ignore").assign(
        members
    )


def _check_same_grid(static: StateSpace, background: StateSpace, layout: Layout) -> None:
    ours, theirs = (each.dataset.variables[layout.name] for each in (background, static))
    sizes = {dim: size for dim, size in theirs.sizes.items() if dim != static.member}
    needed = {
        dim: size
        for dim, size in ours.sizes.items()
        if dim != layout.member and (dim != layout.time or dim in sizes)
    }
    placing = [name for _, name in layout.grid.axes]
    placing += [each.name for each in layout.levels.values() if each.dim and not each.by_column]
    for name in (
        name for name in placing if name in static.catalogue.variables and sizes == needed
    ):
        own, lent = background.catalogue.static(name), static.catalogue.static(name)
        if own.shape != lent.shape or not np.allclose(own, lent, 1e-6, equal_nan=True):
            raise _elsewhere(layout, f"its {name!r} has other values, or another order")
    if layout.grid.space == UNPLACED and sizes == needed:
        for name in set(label_names(background.catalogue, layout.grid)) & {
            *static.dataset.variables
        }:
            if not np.array_equal(background.catalogue.static(name), static.catalogue.static(name)):
                raise _elsewhere(layout, f"its {name!r} has other values, or another order")
    if sizes != needed:
        raise _elsewhere(layout, f"it has the sizes {sizes}, not {needed}")


def _elsewhere(layout: Layout, reason: str) -> XdaError:
    return XdaError(
        f"The static ensemble's {layout.name!r} is not on the background's grid: {reason}. Bring "
        "it there, as with ensemble.interp_like(ds)."
    )
