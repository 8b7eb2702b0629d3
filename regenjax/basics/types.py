"""Names for the kinds of value that pass between folders."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

Numbers: TypeAlias = Array | np.ndarray
"""An array that is traced or on a device in a kernel, and NumPy's on the host."""
Scalar: TypeAlias = Array | np.ndarray | np.number | float
"""One number, which may be traced."""
PyTree: TypeAlias = Any
"""Arrays in containers that a user chose, such as a general model's state. No type can say more."""
