"""The forms in which users state `background_error` and `model_error`."""

from typing import Any

import numpy as np
import xarray as xr

from xda.arrays import Floats
from xda.covariance.analytic import Covariance
from xda.covariance.base import BackgroundCovariance
from xda.covariance.ensemble import EnsembleCovariance, MatrixCovariance
from xda.covariance.roots import Root
from xda.options import FieldOption
from xda.state.space import recognise
from xda.state.vector import StateVector

type Uncertainty = FieldOption | Floats | xr.Dataset | BackgroundCovariance


def is_whole(value: object) -> bool:
    """Whether it is a covariance by itself, and not only standard deviations."""
    if isinstance(value, xr.Dataset):
        return recognise(value, strict=False).member is not None
    is_matrix = isinstance(value, np.ndarray | list | tuple) and np.ndim(value) > 0
    return is_matrix or isinstance(value, BackgroundCovariance)


def as_covariance(value: Any) -> BackgroundCovariance:
    """Of a value that `is_whole`."""
    if isinstance(value, BackgroundCovariance):
        return value
    return (
        EnsembleCovariance(value)
        if isinstance(value, xr.Dataset)
        else Covariance.from_matrix(value)
    )


def for_blocks(covariance: BackgroundCovariance) -> BackgroundCovariance:
    """A sum with two terms of a kind is formed as a matrix."""
    kinds = [term._ensemble_share is None for _, term in covariance._terms]
    return covariance if len(set(kinds)) == len(kinds) else MatrixCovariance(matrix=covariance)


def root_of(value: Uncertainty, option: str, vector: StateVector) -> Root:
    if isinstance(value, xr.Dataset) or is_whole(value):
        return as_covariance(value)._root(vector, option)
    return Root.of_deviations(value, option, vector)
