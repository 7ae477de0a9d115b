"""The particle flow as one analysis: an inversion whose forward model is H."""

from functools import partial
from typing import Any

import xarray as xr

from xda.cycling.inversion.inverting import invert
from xda.errors import XdaError
from xda.io import Source
from xda.pipeline import pipeline
from xda.pipeline.plan import read
from xda.state.space import recognise


def assimilate(dataset: xr.Dataset, obs: Source, options: dict[str, Any]) -> xr.DataTree:
    """It is computed at once, and takes all of the background's times together."""
    operators = options.get("operators") or {}
    if not all(map(callable, operators.values())):
        raise XdaError("particle_flow applies H many times, so operators must be functions.")
    matched = read(obs, recognise(dataset), None, operators)
    table = matched.table.assign(value=("obs", matched.value), error=("obs", matched.error))
    forward = partial(pipeline.observe, obs=table, operators=operators)
    forward(dataset)  # a mistake in H shows here as it is, not as members that fail
    own = {name: value for name, value in options.items() if name != "operators"}
    return invert(forward, dataset, table, "particle_flow", **own)
