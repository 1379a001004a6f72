"""Names for the array types that every layer passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any
"""A SciPy sparse array."""
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a SciPy sparse array."""

TINY = 1e-300
"""Keeps a divisor or the argument of a logarithm above zero, and changes nothing else."""
