"""Observations from tables and files, in the one long form.

A reader turns its format into a `Table` of named columns. The rest is shared: `labels` applies
`rename`, `roles` says what each column is, `flatten` removes dimensions, `longform` builds the
result from `positions`, `times` and `values`, and `combine` joins several.
"""

from xda.io.collect import Source, collect_observations, read_observations
from xda.io.sources import register_reader

__all__ = ["Source", "collect_observations", "read_observations", "register_reader"]
