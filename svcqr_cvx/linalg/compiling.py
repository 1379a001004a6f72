"""How the hot loops are compiled, and how their machine code is kept from one run to the next.

A first fit waits for its loops, so they are written to compile quickly. Assigning an array to a slice, arithmetic on
whole arrays, ``np.diff`` and ``np.linalg`` each cost from half a second to three, and plain loops next to nothing.
"""

import contextlib
import gc
import hashlib
import logging
import re
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event

from svcqr_cvx.linalg.linking import linked

try:
    from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
except ImportError:  # they are not public, so a release may rename them
    FunctionCache = IndexDataCacheFile = NullCache = object

PACKAGE = Path(__file__).parents[1]
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
PATIENCE = 1.5
"""Seconds of compiling, after which the user is told."""


def compiled(function: Callable[..., Any]) -> Any:
    """Without the GIL, and cached wherever there is a folder to write to.

    Sums may be reordered, so that they vectorise. Infinities keep their meaning, and dividing by zero gives one.
    """
    dispatcher = njit(nogil=True, **OPTIONS)(function)
    # There may be no folder to write to, or numba's inner names may have changed. Its public cache is no way out,
    # since it would go on using a function after one that it calls in another file has changed.
    with contextlib.suppress(Exception):
        if isinstance(dispatcher._cache, NullCache):
            dispatcher._cache = _Cache(function)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """For a loop that only compiled code calls, and that makes no array.

    It gets no machine code of its own and counts no references, which between them are most of the code to compile.
    """
    return linked(function, _nrt=False, **OPTIONS)


def allocating_helper(function: Callable[..., Any]) -> Any:
    return linked(function, _nrt=True, **OPTIONS)


@cache
def compiled_sources() -> dict[Path, bytes]:
    """The files that machine code is made from, and the one with the release's number."""
    sources = {path: path.read_bytes() for path in sorted(PACKAGE.glob("*/**/*.py"))}
    uses_numba = re.compile(rb"^(from|import) (numba|svcqr_cvx\.linalg\.compiling)\b", re.MULTILINE)
    chosen = {path: text for path, text in sources.items() if uses_numba.search(text)}
    return chosen | {path: path.read_bytes() for path in PACKAGE.glob("__init__.py")}


@cache
def _stamp() -> str:
    """A function holds the code of those that it calls, so its own file, which numba goes by, is not enough."""
    return hashlib.sha256(b"".join(compiled_sources().values())).hexdigest()


class _Files(IndexDataCacheFile):
    """Each entry says what it was compiled from, since a crash can leave a new index beside an old entry."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (_stamp(), key, data))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        return entry[2] if entry and entry[:2] == (_stamp(), key) else None


class _Cache(FunctionCache):
    """A cache only saves time, so no fault of it may end a fit. Damaged files can raise nearly anything."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if type(vars(self).get("_cache_file")) is not IndexDataCacheFile:
            raise TypeError("numba keeps its cache in another way")
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, _stamp())

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().load_overload(*arguments, **options)
        except Exception:
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments, **options)


class _Notice(event.Listener):
    """Numba reports each function that it compiles, and within that each one that it calls."""

    def __init__(self) -> None:
        self._depth, self._spent, self._since, self._has_spoken = 0, 0.0, 0.0, False
        self._is_kept = True

    def on_start(self, started: Any) -> None:
        if self._depth:
            self._count(1)
        elif _is_ours(started):
            self._depth, self._since = 1, time.perf_counter()
            self._is_kept = isinstance(getattr(started.data["dispatcher"], "_cache", None), _Cache)

    def on_end(self, ended: Any) -> None:
        if self._depth:
            self._count(-1)

    def _count(self, step: int) -> None:
        now = time.perf_counter()
        self._depth, self._spent, self._since = self._depth + step, self._spent + now - self._since, now
        if self._spent > PATIENCE and not self._has_spoken:
            self._has_spoken = True
            later = "later runs skip it" if self._is_kept else "it cannot be kept for later runs"
            notice = f"svcqr-cvx is compiling its solver for this machine. That takes some seconds, and {later}."
            logging.getLogger(PACKAGE.name).warning(notice)


class _NoCollecting(event.Listener):
    """Compiling makes so many objects that the garbage collector would take an eighth of its time."""

    def __init__(self) -> None:
        self._was_on: list[bool] = []

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            self._was_on.append(gc.isenabled())
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended) and self._was_on.pop():
            gc.enable()


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith(PACKAGE.name)


event.register("numba:compile", _Notice())
event.register("numba:compile", _NoCollecting())
