"""The one parallel map that folds, bootstraps, batches of sites and replications go through."""

import os
import pickle
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed
from joblib.parallel import get_active_backend
from tqdm import tqdm

from svcqr_cvx.linalg.threads import serial_blas

Task = TypeVar("Task")
Result = TypeVar("Result")


def progress_bar(description: str, verbose: bool | int) -> tqdm:
    """A bar on standard error, which grows with each :func:`parallel_map` that it is passed to."""
    return tqdm(total=0, desc=description, disable=not verbose, leave=False, unit="task")


def thread_count(n_jobs: int | None) -> int:
    """How many threads one fit may use."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or not n_jobs):
        raise ValueError(f"n_jobs must be a number of workers, -1 for all cores, or None; got {n_jobs!r}.")
    backend, configured = get_active_backend(prefer="threads")
    return min(backend.effective_n_jobs(n_jobs or configured or 1), cpu_count())


def parallel_map(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    n_jobs: int | None,
    progress: tqdm | None = None,
) -> list[Result]:
    """The results in the order of the tasks. ``function`` carries the data, and the tasks are small.

    Compiled loops release the GIL, so tasks run on threads unless ``joblib.parallel_config`` names a backend.
    """
    backend = get_active_backend(prefer="threads")[0]
    client = getattr(backend, "client", None) if n_jobs != 1 else None
    call = (delayed(function),) if client is None else (delayed(_call), _share(client, function))
    pending, results = [call[0](*call[1:], task) for task in tasks], []
    if progress is not None:
        progress.total += len(pending)
        progress.refresh()
    return_as = "generator" if backend.supports_return_generator else "list"
    for result in Parallel(n_jobs, prefer="threads", return_as=return_as)(pending):
        results.append(result)
        if progress is not None:
            progress.update()
    return results


def parallel_map_with_warnings(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_jobs: int | None, progress: tqdm | None = None
) -> list[Result]:
    """The same, and warnings that were raised in other processes are raised again here."""
    found = parallel_map(partial(_recording, function, os.getpid()), tasks, n_jobs, progress)
    for message in (message for _, messages in found for message in messages):
        warnings.warn(message, stacklevel=2)
    return [result for result, _ in found]


def _recording(function: Callable[[Task], Result], home: int, task: Task) -> tuple[Result, list[Any]]:
    if os.getpid() == home:
        return function(task), []
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(task)
    return result, [each.message for each in caught or ()]


def _share(client: Any, function: Callable[..., Any]) -> Any:
    """The function as the result of a Dask task. Each worker fetches it once, and unlike scattered data it can be
    made again when the worker that held it dies."""
    import cloudpickle

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, cloudpickle.dumps(function), pure=False)


def _call(function: Any, task: Any) -> Any:
    if not callable(function):  # on a cluster of one thread joblib runs the tasks here, and the future is not resolved
        function = function.result()
    with serial_blas():
        return function(task)
