"""Observations that name their node by its id."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from xda.arrays import Floats, Integers
from xda.errors import XdaError, listing
from xda.grids.grid import Grid
from xda.observations.table import Observations
from xda.state.identifiers import UNPLACED, index_of, is_id, label_names
from xda.state.space import StateSpace


def ids_of(background: StateSpace) -> list[str]:
    """The names of the ids that a table may give in place of positions."""
    grids = {each.grid for each in background.layouts.values()}
    return label_names(background.catalogue, grids.pop()) if len(grids) == 1 else []


def id_column(ids: Sequence[str], columns: Iterable[str]) -> tuple[str, str] | None:
    """The first of the ids that a table has, and its column: "reach", "Reach ID" or just "id"."""

    def stem(name: str) -> str:
        return re.sub(r"[\W_]|(?<=.)id$", "", name.lower())

    columns = list(columns)
    exact = ((name, name) for name in ids if name in columns)
    loose = ((name, own) for name in ids for own in columns if stem(own) == stem(name))
    plain = ((name, own) for name in ids[:1] for own in columns if own.lower() == "id")
    return next(exact, None) or next(loose, None) or next(plain, None)


def nodes_by_id(table: Observations, background: StateSpace) -> Integers | None:
    """Each row's node, or −1; None if positions place the rows.

    Beside positions, ids count only if all are the background's: they may be other stations'.
    """
    if not (ids := ids_of(background)) or table.source is None:
        return None
    has_position = background.space != UNPLACED and bool({"lat", "x"} & {*table.source.variables})
    found = id_column(ids, map(str, table.source.variables))
    if found is None and background.space == UNPLACED:
        raise XdaError(no_ids(ids, table.source.variables))
    if found is None or (has_position and not (is_id(found[0]) and found[1].lower() != "id")):
        return None
    labels = pd.Index(background.catalogue.static(found[0]).values)
    if not labels.is_unique:
        if has_position:
            return None
        repeated = labels[labels.duplicated()][:1].tolist()[0]
        raise XdaError(f"The background's {found[0]} {repeated!r} repeats. Keep one of each.")
    nodes = index_of(labels, table.reported(found[1]))
    return None if has_position and (nodes < 0).any() else nodes


def no_ids(ids: Sequence[str], columns: Iterable[object]) -> str:
    return (
        f"No variable has a position that xda recognises, and the observations have no column "
        f"{ids[0]!r} of ids, only {listing(columns)}. Add it, or name the coordinates with "
        "ds.xda.assign_roles(lat=..., lon=...) or ds.xda.assign_roles(x=..., y=...)."
    )


def position_of(nodes: Integers, grid: Grid) -> tuple[Floats, ...]:
    """An id that the background lacks is put at its first node, where nothing is read for it."""
    return grid.geometries[0].positions(np.maximum(nodes, 0))
