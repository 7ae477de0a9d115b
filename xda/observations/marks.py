"""Finding numbers such as −9999, which no attribute declares missing, among those that H reads."""

from typing import Any

import numpy as np

from xda.arrays import Floats
from xda.errors import warn
from xda.grids.grid import Corners
from xda.numerals import is_mark
from xda.observations.interpolation import Interpolation, Sampler
from xda.observations.operators import ObservationOperator
from xda.observations.stencils import Stencil
from xda.state.copies import is_lazy
from xda.state.space import StateSpace
from xda.state.tasks import Promise, Tasks

_SAMPLE = 5000  # observations of each variable


def checked_for_marks(
    result: Promise, tasks: Tasks, background: StateSpace, H: ObservationOperator
) -> Promise:
    """The same result, once any warning about marks in the background has been given."""
    sampler = Sampler(tasks, background.dataset, background.member)
    for each in (each for part in H.parts for each in part.inputs):
        if each.layout.dims != background.layouts[each.layout.name].dims:
            continue  # an operator's result, such as a sum over levels, lies elsewhere
        if (corners := _corner_values(sampler, each)) is not None:
            result = tasks.add("marks", _after_warning, result, str(each.layout.name), corners)
            tasks.close()
    return result


def _corner_values(sampler: Sampler, part: Interpolation) -> Promise | None:
    """(corner, member) around the observations, or None if the variable is seen to hold no mark.

    H itself would not tell: it blends a mark with its neighbours into a plausible number.
    """
    variable = sampler.state.variables[part.layout.name]
    if not len(part.rows) or not (
        is_lazy(variable) or is_mark(part.layout.arranged(variable)[0]).any()
    ):
        return None
    some = part.stencil.take(np.arange(0, len(part.rows), 1 + len(part.rows) // _SAMPLE))
    return sampler.interpolate(_by_corner(some), part.layout, variable)


def _by_corner(stencil: Stencil) -> Stencil:
    """Each corner that has a weight, as an observation of its own."""
    time, level, node, weight = np.broadcast_arrays(*stencil.terms())
    used = weight > 0
    row, one = np.nonzero(used)[0], np.ones((used.sum(), 1))
    return Stencil(
        np.arange(len(row)),
        Corners(time[used][:, None], one),
        Corners(level[used][:, None], one),
        Corners(node[used][:, None, None], one[:, None]),
        stencil.levels,
        None if stencil.target is None else stencil.target[row],
    )


def _after_warning(result: Any, name: str, corners: Floats) -> Any:
    """A sea floor may well lie at −999 m, so a mark must also be far from the other values."""
    values = corners[np.isfinite(corners)]
    marked = is_mark(values)
    for mark in np.unique(values[marked])[:1]:
        others = values[~marked]
        if not others.size or np.abs(others - mark).min() > 3 * others.std():
            warn(
                f"The background of {name!r} is {mark:g} at grid points beside observations, and "
                "that is taken for a value. If that marks land or a gap, name the mask with "
                "ds.xda.assign_roles(mask=...), or set it to NaN with ds.where."
            )
    return result
