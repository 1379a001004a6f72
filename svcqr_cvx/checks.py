"""Checks of arguments. Every message names the argument, and the nearest valid name where there is one."""

import difflib
import inspect
import math
import os
import warnings
from collections.abc import Container, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array

MOST_LEVELS_TRIED = 10_000


def listing(items: Iterable[Any], limit: int = 8) -> str:
    """The first few items, joined for a message."""
    words = [repr(item) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def suggestion(value: Any, valid: Iterable[Any]) -> str:
    """A sentence that offers the nearest of the valid names, or else lists them."""
    names = {str(name).lower(): str(name) for name in valid}
    near = difflib.get_close_matches(str(value).lower(), names, n=1, cutoff=0.5)
    return f"Did you mean {names[near[0]]!r}?" if near else f"Choose from {listing(names.values(), 12)}."


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line of the user's own code, however deep in the package this is called."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def free_name(name: str, taken: Container[str]) -> str:
    """With as many underscores after it as set it apart."""
    while name in taken:
        name += "_"
    return name


def check_option(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}={value!r} is not an option. {suggestion(value, options)}")
    return value


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative, and with ``positive`` not zero."""
    if not _is_number(value) or not math.isfinite(value) or value < 0 or (positive and value == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be a finite, {kind} number, got {value!r}.")
    return float(value)


def check_count(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name} is {value:,}; the limit is {maximum:,}.")
    return int(value)


def check_quantile(value: Any, name: str = "quantile") -> float:
    if not _is_number(value) or not 0 < value < 1:
        hint = f" Did you mean {value / 100:g}?" if _is_number(value) and 1 < value < 100 else ""
        raise ValueError(f"{name} must be a number strictly between 0 and 1, got {value!r}.{hint}")
    return float(value)


def check_significance(value: Any) -> float:
    if not _is_number(value) or not 0 < value <= 1:
        raise ValueError(f"significance must be above 0 and at most 1, such as 0.05; got {value!r}.")
    return float(value)


def check_grid(name: str, value: Any) -> Array | None:
    """A penalty level or a list of them, as distinct values from largest to smallest. None stays None."""
    if value is None:
        return None
    is_list = not isinstance(value, str) and (isinstance(value, Sequence) or np.ndim(value) > 0)
    values = [check_number(name, item) for item in (value if is_list else [value])]
    if not values:
        raise ValueError(f"{name} is an empty list. Give a number, several, or None to have it tuned.")
    return np.unique(values)[::-1]


def check_grid_length(n_alphas: Any) -> int:
    return check_count("n_alphas", n_alphas, 2, MOST_LEVELS_TRIED)


def check_finite(name: str, values: Array, labels: Any = None) -> None:
    """Refuse NaN and infinity in one column, naming the rows by ``labels`` or else by position."""
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        rows = bad if labels is None else np.asarray(labels)[bad]
        raise ValueError(f"{name} has NaN or infinity in row{'s' * (bad.size > 1)} {listing(rows.tolist())}.")


def check_weights(name: str, values: Any, size: int) -> Array:
    """``size`` finite, non-negative weights; ones for None."""
    if values is None:
        return np.ones(size)
    weights = np.asarray(values, dtype=float)
    if weights.ndim == 0:
        weights = np.full(size, weights)
    if weights.shape != (size,):
        raise ValueError(f"{name} must hold {size} values, got shape {weights.shape}.")
    check_finite(name, weights)
    if (weights < 0).any():
        raise ValueError(f"{name} is negative at position {listing(np.flatnonzero(weights < 0))}.")
    return weights


def machine_memory() -> float:
    """In bytes: all that there is, or what this process is limited to."""
    try:
        import resource
    except ImportError:  # Windows
        return 16e9
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float(min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), limit if limit > 0 else math.inf))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
