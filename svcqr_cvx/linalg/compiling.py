"""How the hot loops are compiled, and how their machine code is kept from one run to the next."""

import contextlib
import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

PACKAGE = Path(__file__).parents[1]


def compiled(function: Callable[..., Any]) -> Any:
    """Without the GIL, and cached wherever there is a folder to write to.

    Sums may be reordered, so that they vectorise. Infinities keep their meaning, and dividing by zero gives one.
    """
    dispatcher = njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})(function)
    with contextlib.suppress(RuntimeError):  # neither the install folder nor the user's cache can be written
        dispatcher._cache = _Cache(function)
    return dispatcher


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
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, _stamp())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)
