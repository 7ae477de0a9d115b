"""A name for xarray's Variable of any shape and dtype. `arrays` must not import xarray."""

from typing import Any

import xarray as xr

type Variable = xr.Variable[Any, Any]
