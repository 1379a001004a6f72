"""The SIMD lanes against NumPy. The loops here are not cached, so they see every change."""

import numpy as np
import pytest
from numba import TypingError, njit

from svcqr_cvx.linalg.lanes import WIDTH, load, load_from, splat, store, total


@njit
def arithmetic(a, b, factor, out):
    for i in range(len(a)):
        store(out, 3 * i, load(a, i) + load(b, i))
        store(out, 3 * i + 1, load(a, i) - load(b, i))
        store(out, 3 * i + 2, load(a, i) * splat(factor))


@njit
def row_total(a, row):
    return total(load(a, row))


@njit
def copy_run(a, start, out, row):
    store(out, row, load_from(a, start))


def test_arithmetic_is_lane_by_lane():
    a, b = np.random.default_rng(0).normal(size=(2, 7, WIDTH))
    a[0] = np.inf, np.nan, -0.0, 1e308
    out = np.empty((7, 3, WIDTH))
    arithmetic(a, b, -0.3, out)
    np.testing.assert_array_equal(out, np.stack([a + b, a - b, -0.3 * a], axis=1))


@pytest.mark.parametrize("index", [np.intp, np.uint32, np.uint64])
def test_rows_run_across_the_leading_axes_for_any_kind_of_index(index):
    a = np.random.default_rng(0).integers(-1000, 1000, (2, 3, WIDTH)).astype(float)
    assert [row_total(a, index(row)) for row in range(6)] == a.sum(axis=2).ravel().tolist()


@pytest.mark.parametrize("start", range(6))
def test_a_run_need_not_be_aligned_and_a_store_touches_only_its_own(start):
    a, out = np.arange(1.0, 10.0), np.zeros(1 + 3 * WIDTH)
    copy_run(a, start, out[1:], 1)
    np.testing.assert_array_equal(out, np.r_[np.zeros(1 + WIDTH), a[start : start + WIDTH], np.zeros(WIDTH)])


@pytest.mark.parametrize(
    "array",
    [np.ones((2, WIDTH), np.float32), np.ones((2, WIDTH), order="F"), np.ones((2, 2 * WIDTH))[:, ::2]],
    ids=["single", "fortran", "strided"],
)
def test_arrays_that_would_be_misread_do_not_compile(array):
    good = np.ones((2, WIDTH))
    for function, arguments in (
        (row_total, (array, 0)),
        (copy_run, (array, 0, good, 0)),
        (copy_run, (good, 0, array, 0)),
    ):
        with pytest.raises(TypingError):
            function(*arguments)
