"""Which variables a method updates, and its options that vary over their grids."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xda import units
from xda.errors import XdaError, listing, suggestion
from xda.grids.mesh import Mesh
from xda.methods import Method
from xda.methods.analytic import AnalyticMethod
from xda.observations.matching import Matched
from xda.options import FieldOption
from xda.pipeline.analytic_checks import check_analytic, check_obs_correlation, operator_inputs
from xda.pipeline.placement import check_decoded
from xda.pipeline.static import Static
from xda.state.catalogue import text
from xda.state.space import Layout, StateSpace


def _asked(method: Method) -> list[str] | None:
    names = [method.variables] if isinstance(method.variables, str) else method.variables
    return None if names is None else list(dict.fromkeys(names))


def find_parameters(method: Method, background: StateSpace) -> list[Hashable]:
    """The variables asked for that have members and no position."""
    variables = background.dataset.variables
    return [
        name
        for name in _asked(method) or ()
        if method._ensemble
        and name in background.dataset.data_vars
        and name not in background.layouts
        and background.member in variables[name].dims
        and variables[name].dtype.kind == "f"
    ]


def find_targets(
    method: Method, background: StateSpace, matched: Matched, static: Static | None
) -> list[Layout]:
    layouts, asked = background.layouts, _asked(method)
    known = [*layouts, *find_parameters(method, background)]
    for option, names in (("variables", asked), ("bounds", method.bounds)):
        for name in (name for name in names or () if name not in known):
            raise XdaError(
                f"{option} names {name!r}, which is no variable with a position. "
                f"{suggestion(name, known)}"
            )
    linearizes = isinstance(method, AnalyticMethod) and method._joint
    inputs = operator_inputs(method, background, matched) if linearizes else {}
    if method._ensemble:
        chosen = _for_ensemble(method, background, static.background if static else background)
    else:
        chosen = _for_single_fields(method, background, matched, inputs)
    for layout in chosen:
        _check_updatable(method, background, layout)
    if isinstance(method, AnalyticMethod):
        check_analytic(method, background, matched, inputs, chosen)
    check_obs_correlation(method, matched)
    return chosen


def _for_ensemble(method: Method, background: StateSpace, source: StateSpace) -> list[Layout]:
    """`source` holds the members: the background itself, or a static ensemble."""
    if source.member is None:
        raise XdaError(
            f"{method.name} needs an ensemble, and none of {listing(background.dataset.dims)} is "
            "recognised as its member dimension. Name it with ds.xda.assign_roles(member=...), or "
            'use method="oi" for a single field.'
        )
    if source.members < 2:
        raise XdaError(
            f"{method.name} needs at least two members, and {source.member!r} has one. Give "
            'more, or use method="oi" for a single field.'
        )
    having = [name for name, layout in source.layouts.items() if layout.member is not None]
    if (asked := _asked(method)) is not None:
        chosen = [background.layouts[name] for name in asked if name in background.layouts]
        if lacking := [layout.name for layout in chosen if layout.name not in having]:
            raise XdaError(
                f"{listing(lacking)} has no members along {source.member!r}, so {method.name} "
                "cannot update it. Leave it out of variables=."
            )
        return chosen
    chosen = [
        layout
        for name, layout in background.layouts.items()
        if name in having and background.dataset.variables[name].dtype.kind == "f"
    ]
    if not chosen:
        raise XdaError(
            f"No floating-point variable has both a position and {source.member!r}. See "
            "ds.xda.describe(); convert integers with astype(float)."
        )
    return chosen


def _for_single_fields(
    method: Method, background: StateSpace, matched: Matched, inputs: Mapping[str, Sequence[Layout]]
) -> list[Layout]:
    """The observed variables, and the `inputs` of the operators that the method can linearize."""
    direct = [name for name in matched.names if name not in inputs]
    if derived := [name for name in method.operators or () if name in direct]:
        raise XdaError(
            f"{method.name} corrects each variable with its own observations, so it cannot use "
            f"an operator for {listing(derived)}. Use 3dvar or an ensemble method, or add the "
            "quantity to the Dataset as a variable."
        )
    read = [layout.name for own in inputs.values() for layout in own]
    seen = [*direct, *(name for name in read if background.dataset[name].dtype.kind == "f")]
    asked = _asked(method)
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


def resolve_field(
    option: str, value: FieldOption, background: StateSpace, layout: Layout, signed: bool = False
) -> xr.Variable:
    """An option's value for one variable, as something that broadcasts against it."""
    own = value
    if isinstance(value, Mapping):
        # Only what is observed needs a background error, and `check_analytic` has seen to that.
        if layout.name not in value and option != "background_error":
            raise XdaError(f"{option} has no entry for {layout.name!r}. Add one.")
        own = value.get(str(layout.name), np.nan)
    if isinstance(own, str):
        if own not in background.dataset.variables:
            known = background.dataset.data_vars
            raise XdaError(
                f"{option}={own!r} is no number and no variable. {suggestion(own, known)}"
            )
        own = background.dataset[own]
    if not isinstance(own, xr.DataArray):
        return xr.Variable((), np.float64(own))  # type: ignore[arg-type]
    field = _aligned(option, own, background, layout).variable.to_base_variable()
    stated = text(field.attrs, "units")
    target = text(background.dataset.variables[layout.name].attrs, "units")
    target = "km" if option == "radius" else target if option.endswith("error") else ""
    if stated and target and stated != target:
        field = field * (units.factor(stated, target) or 1.0)
    if field.chunks is None and not signed and option != "covariate":
        check_not_negative(option, field.values)
    return field


def check_not_negative(option: Hashable, values: np.ndarray) -> None:
    if (values < 0).any() or np.isinf(values).any():
        raise XdaError(f"{option} has negative or infinite values. Use 0 or NaN for no update.")


def _aligned(
    option: str, field: xr.DataArray, background: StateSpace, layout: Layout
) -> xr.DataArray:
    allowed = [dim for dim in layout.dims[1:] if dim in background.dataset.dims]
    field = field.squeeze(
        [dim for dim in field.dims if dim not in allowed and field.sizes[dim] == 1]
    )
    for dim in field.dims:
        if dim not in allowed or field.sizes[dim] != background.dataset.sizes[dim]:
            raise XdaError(
                f"{option} has sizes {dict(field.sizes)}, but may vary only along "
                f"{tuple(allowed)}, on the grid of {layout.name!r}. Bring it there, as with "
                "field.interp_like(ds)."
            )
        ours, theirs = background.dataset.indexes.get(dim), field.indexes.get(dim)
        if ours is None or theirs is None or ours.equals(theirs):
            continue
        if theirs.is_unique and ours.isin(theirs).all():
            field = field.sel({dim: ours})
        elif ours.dtype.kind != "f" or not np.allclose(ours, theirs, rtol=1e-6, atol=1e-9):
            raise XdaError(
                f"{option} has other values of {dim!r} than the background. Bring it onto the "
                "same grid, as with field.interp_like(ds)."
            )
    return field
