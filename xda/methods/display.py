"""A method as a notebook shows it."""

import html
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

_LEFT = ' style="text-align: left"'
_MOST_SHOWN = 10  # numbers of an array


def brief(value: Any) -> str:
    """A field by its shape, since its own text runs to many lines."""
    if isinstance(value, xr.Dataset | xr.DataArray):
        sizes = ", ".join(f"{dim}: {size}" for dim, size in value.sizes.items())
        return f"<{type(value).__name__} ({sizes})>"
    if isinstance(value, np.ndarray) and value.size > _MOST_SHOWN:
        return f"<array {value.shape}>"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key!r}: {brief(each)}' for key, each in value.items())}}}"
    return repr(value)


def as_html(
    title: str,
    summary: str,
    options: Mapping[str, Any],
    chosen: Collection[str],
    free: Collection[str],
) -> str:
    """The options that are set or `free` to be estimated, and folded away the others."""
    shown = {name: brief(options[name]) for name in chosen}
    shown |= {name: "to be estimated" for name in free if name in options}
    rest = {name: brief(each) for name, each in options.items() if name not in shown}
    return (
        f"<div><p><strong>{html.escape(title)}</strong> {html.escape(summary)}</p>{_table(shown)}"
        f"<details><summary>{len(rest)} options at their defaults</summary>{_table(rest)}</details>"
        "</div>"
    )


def _table(rows: Mapping[str, str]) -> str:
    cells = (f"<th{_LEFT}>{name}</th><td{_LEFT}>{html.escape(rows[name])}</td>" for name in rows)
    return f"<table>{''.join(f'<tr>{each}</tr>' for each in cells)}</table>"
