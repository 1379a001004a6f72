"""How the hot loops are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any]) -> Any:
    """Without the GIL, and cached wherever there is a folder to write to.

    Sums may be reordered, so that they vectorise. Infinities keep their meaning, and dividing by zero gives one.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the user's cache can be written
        return njit(**options)(function)
