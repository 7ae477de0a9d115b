"""Names for the kinds of array, and of function on arrays, that pass between floors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Floats = NDArray[np.floating[Any]]
type Integers = NDArray[np.integer[Any]]
type Booleans = NDArray[np.bool_]
type Linear = Callable[[Floats], Floats]  # the product with a matrix
type Entries = Callable[[Integers, Integers], Floats]  # of a matrix, by rows and columns
