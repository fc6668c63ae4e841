"""The types of array that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Sparse: TypeAlias = Any
"""A sparse array of SciPy, which has no type hints."""
