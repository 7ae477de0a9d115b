"""The long table of a format that holds many kinds of observation at shared locations."""

from collections.abc import Mapping, Sequence

import numpy as np

from xda.arrays import Array
from xda.io.table import Column, Table


def stack_kinds(
    kinds: Sequence[Mapping[str, Array | str | float]], shared: Mapping[str, Column], label: str
) -> Table:
    """One row for each value that is present, location by location.

    Each kind maps the same columns of the long form to one value, or to one for each location.
    """
    present = ~np.isnan(np.stack([kind["value"] for kind in kinds], axis=1))  # (locations, kinds)
    rows, which = np.nonzero(present)
    columns = {name: column.holding(column.values[rows]) for name, column in shared.items()}
    for name in kinds[0]:
        stacked = np.stack(np.broadcast_arrays(*(kind[name] for kind in kinds)), axis=-1)
        columns[name] = Column(stacked[which] if stacked.ndim == 1 else stacked[present])
    columns["variable"] = Column(columns["variable"].values, {"inferred": 1})
    return Table(columns, label)
