"""The parallel map."""

import threading

import numpy as np
import pytest
from joblib import parallel_config
from threadpoolctl import threadpool_info, threadpool_limits

from svcqr_cvx.linalg.threads import serial_blas
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar


@pytest.mark.parametrize("n_jobs", [None, 1, 2, -1])
def test_the_results_are_those_of_a_loop(n_jobs):
    x = np.random.default_rng(0).normal(size=(25, 4))
    np.testing.assert_array_equal(parallel_map(lambda k: x[k].cumsum(), iter(range(25)), n_jobs), x.cumsum(axis=1))
    assert parallel_map(abs, [], n_jobs) == []


def test_tasks_share_memory_and_keep_their_order_when_the_first_ends_last():
    second_done, ended = threading.Event(), []

    def task(k):
        assert k == 1 or second_done.wait(60)
        ended.append(k)
        second_done.set()
        return k

    assert (parallel_map(task, [0, 1], 2), ended) == ([0, 1], [1, 0])


def test_a_configured_backend_is_used():
    with parallel_config(backend="sequential"):
        assert set(parallel_map(lambda _: threading.get_ident(), range(6), 2)) == {threading.get_ident()}


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_error_in_a_task_reaches_the_caller(n_jobs):
    with pytest.raises(ZeroDivisionError):
        parallel_map(lambda k: 1 / k, [2, 1, 0, 3], n_jobs)


@pytest.mark.parametrize("verbose", [False, True])
def test_one_bar_grows_over_several_maps_and_shows_only_if_asked(verbose, capsys):
    with progress_bar("Working", verbose) as bar:
        for count in (3, 4):
            parallel_map(abs, range(count), 1, bar)
        assert (bar.total, bar.n) == (7, 7 * verbose)
    out, err = capsys.readouterr()
    assert (out, "Working" in err) == ("", verbose)


def test_blas_is_serial_inside_and_as_it_was_after():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2, "blas"):
        before = threads()
        with serial_blas():
            assert threads() == [1] * len(before)
        assert threads() == before
