"""Names for the kinds of array, and of function on arrays, that pass between floors."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Booleans: TypeAlias = NDArray[np.bool_]
Linear: TypeAlias = Callable[[Floats], Floats]  # the product with a matrix
Entries: TypeAlias = Callable[[Integers, Integers], Floats]  # of a matrix, by rows and columns
