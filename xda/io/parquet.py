"""Parquet and GeoParquet files, through pyarrow."""

import json
from dataclasses import replace
from typing import Any

from xda.errors import XdaError, require
from xda.io.table import CRS, Table, read_frame


def read_parquet(data: bytes, label: str) -> Table:
    require("pyarrow", "parquet", "Reading Parquet")
    import pyarrow
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read(use_threads=False)
        frame, attrs = stored.to_pandas(use_threads=False), _attributes(stored.schema)
    except (pyarrow.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise XdaError(
            f"{label} starts like Parquet but is damaged or cut short ({str(error)[:200]}). "
            "Write or fetch it again."
        ) from None
    table = read_frame(frame, label)
    columns = {
        name: replace(column, attrs={**column.attrs, **attrs.get(name, {})})
        for name, column in table.columns.items()
    }
    return replace(table, columns=columns)


def _attributes(schema: Any) -> dict[str, dict[str, Any]]:
    """What each field says of itself, and the coordinate system of each geometry."""
    attrs: dict[str, dict[str, Any]] = {}
    for field in schema:
        own = {
            name.decode(): text.decode(errors="replace")
            for name, text in (field.metadata or {}).items()
        }
        attrs[field.name] = {"units": own["unit"], **own} if "unit" in own else own
    geo = json.loads((schema.metadata or {}).get(b"geo", b"{}"))
    if name := geo.get("primary_column"):
        crs = geo["columns"][name].get("crs", "OGC:CRS84")
        attrs[name][CRS] = json.dumps(crs) if isinstance(crs, dict) else crs
    return attrs
