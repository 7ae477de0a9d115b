"""Observations from tables and files, in the one long form.

`sources` picks a format, whose reader (`cf`, `delimited`, `bufr` and so on) returns a `Table` of
named columns. The rest is shared: `providers` adds what a file leaves to its manual, `roles` says
what each column is, `longform` builds the result with `values`, `flags` and `times`, and `collect`
joins several. `opening` and `saving` handle the files of backgrounds and results.

A column "rides along" if it is no value, error, position or time, and is passed on as it is.
"""

from xda.io.collect import Source, collect_observations, read_observations
from xda.io.sources import register_reader

__all__ = ["Source", "collect_observations", "read_observations", "register_reader"]
