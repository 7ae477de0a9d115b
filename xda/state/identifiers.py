"""Values that are known by an id, such as the reaches of a river network."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xda.arrays import Integers
from xda.grids.grid import Grid
from xda.grids.rectilinear import Box
from xda.grids.space import Space
from xda.state.catalogue import VERTICAL, Catalogue

# With no coordinates, elements lie further apart than any radius or length scale reaches.
UNPLACED = Space(("id",), (1e7,))


def labelled_grid(dim: Hashable, size: int) -> Grid:
    """Its positions are the elements' indices."""
    return Grid("labelled", (), (dim,), (Box([np.arange(float(size))], [None], []),), UNPLACED)


def labelled_grids(
    catalogue: Catalogue, names: Sequence[Hashable], time: Hashable | None
) -> dict[Hashable, Grid]:
    """For variables that have no coordinates, and share their only dimension without a role."""
    dims = {dim for name in names for dim in catalogue.dims(name, [time])}
    if len(dims) != 1 or (dim := dims.pop()) in catalogue.named(*VERTICAL, "x", "y", "z"):
        return {}
    grid = labelled_grid(dim, catalogue.dataset.sizes[dim])
    return {name: grid for name in names if dim in catalogue.dims(name)}


def label_names(catalogue: Catalogue, grid: Grid) -> list[str]:
    """What may tell the nodes of a list apart: its dimension, and coordinates of ids along it."""
    if len(grid.dims) != 1 or grid.kind not in ("labelled", "unstructured") or grid.moves:
        return []
    found = [
        name
        for name, each in catalogue.dataset.variables.items()
        if each.dims == grid.dims
        and (name in catalogue.dataset.coords or is_id(name) or "cf_role" in each.attrs)
        and (each.dtype.kind in "iuOSUT" or is_id(name) or name in grid.dims)
        and name not in catalogue.basis
    ]
    # A dimension with no coordinate stands for its indices, and comes last.
    ordered = [*sorted(found, key=lambda name: name not in grid.dims), *grid.dims]
    return [str(name) for name in dict.fromkeys(ordered)]


def is_id(name: Hashable) -> bool:
    return bool(re.search(r"(^|[\W_]|riv|com|reach|seg|link|feature|station)id$", str(name), re.I))


def index_of(labels: Any, given: Any) -> Integers:
    """Where each id is among unique labels, or −1. 7, 7.0 and "007" are the same id."""
    known, wanted = pd.Index(labels), pd.Index(given)
    index: Integers = known.get_indexer(wanted)
    are_numbers = known.dtype.kind in "iu"
    for spelled in (_as_number,) if are_numbers else (_as_text, _as_number):
        if (lost := np.flatnonzero(index < 0)).size:
            own = known if are_numbers else pd.Index([*map(spelled, known)], dtype=object)
            if own.is_unique:
                index[lost] = own.get_indexer(pd.Index([*map(spelled, wanted[lost])], dtype=object))
    return index


def _as_text(label: object) -> str:
    return (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()


def _as_number(label: object) -> int | str:
    whole = re.fullmatch(r"(\d{1,30})(\.0*)?", text := _as_text(label))
    return int(whole[1]) if whole else text
