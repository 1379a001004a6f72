"""The threads that one fit may share its large products among. How work is cut up never depends on their number."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")
FEWEST_ROWS, FEWEST_COLUMNS = 5000, 500
"""Smaller work is done before another thread has woken."""
_POOL = ContextVar[tuple[ThreadPoolExecutor, int] | None]("pool", default=None)
"""Other threads do not inherit it, so the tasks of a parallel map keep to one thread each."""


@contextmanager
def threads(count: int) -> Iterator[None]:
    with ThreadPoolExecutor(count) as pool:
        token = _POOL.set((pool, count) if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def shared(function: Callable[[Task], Result], tasks: Sequence[Task], n_rows: int) -> list[Result]:
    """The results in the order of the tasks, each of which passes over ``n_rows``."""
    pool = _POOL.get()
    return list((pool[0].map if pool and len(tasks) > 1 and n_rows >= FEWEST_ROWS else map)(function, tasks))


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """Most of our products are too small to gain from BLAS threads, which would also compete with the tasks."""
    return _blas().limit(limits=1, user_api="blas")


def threaded_blas(n_columns: int) -> AbstractContextManager[Any]:
    """For the factor of a square matrix."""
    pool = _POOL.get()
    return _blas().limit(limits=pool[1], user_api="blas") if pool and n_columns >= FEWEST_COLUMNS else nullcontext()
