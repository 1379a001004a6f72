"""Products in double length, and the separation of columns that cancel, against rational arithmetic."""

import numpy as np
import pytest
from scipy import sparse

from reference.replications.certificates import exact, orthogonal
from svcqr_cvx.linalg.accurate import accurate_product
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.linalg.separation import separate

forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
RNG = np.random.default_rng(0)
A, B, ONE, T = RNG.normal(size=50), RNG.normal(size=50), np.ones(50), 1.7e9 + RNG.integers(0, 3600, 50)
DUMMY = 1.0 * (A > 0)


@forms
def test_a_product_keeps_what_is_left_when_its_terms_cancel(form):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(30, 6)) * 10.0 ** rng.integers(-20, 20, 6) * (rng.random((30, 6)) < 0.8)
    right = np.linalg.svd(matrix[:4] / np.abs(matrix).max(axis=0))[2][4:].T / np.abs(matrix).max(axis=0)[:, None]
    high, low = accurate_product(form(matrix), right)
    wanted = exact(matrix) @ exact(right)
    assert np.abs((exact(high) + exact(low) - wanted).astype(float)).max() < 1e-27
    assert np.abs(wanted[:4].astype(float)).max() < 1e-14


@forms
@pytest.mark.parametrize(
    "columns",
    [[ONE, T, T**2], [T**2, A, T, ONE], [ONE, A, A + 1e-13 * B], [ONE, DUMMY, DUMMY * T, DUMMY * T**2, 1 - DUMMY]],
    ids=["polynomial", "backwards", "near copy", "in a group"],
)
def test_separated_columns_have_the_exact_span(form, columns):
    columns = np.column_stack(columns)
    space = separate(form(columns)).whole
    found = dense(space.columns) @ space.whitener
    wanted = np.column_stack(
        [column.astype(float) / float(square) ** 0.5 for column, square in orthogonal(exact(columns), 50)]
    )
    np.testing.assert_allclose(found @ found.T, wanted @ wanted.T, atol=1e-11)


@forms
@pytest.mark.parametrize(
    ("columns", "collinear", "faint"),
    [
        ([ONE, A, 2 * A, 3 * A, B], [1, 2, 3], []),
        ([ONE, DUMMY, 1 - DUMMY, B], [0, 1, 2], []),
        ([ONE, 10 * A, 10 * A + 273.15], [0, 1, 2], []),
        ([ONE, A, A + 1e-14 * B], [], [1, 2]),
        ([ONE, A, A + 1e-9 * B], [], []),
        ([ONE, T, T**2], [], []),
    ],
)
def test_rounding_is_told_from_a_faint_direction_and_that_from_a_usable_one(form, columns, collinear, faint):
    found = separate(form(np.column_stack(columns)))
    assert (found.involved(found.collinear).tolist(), found.involved(found.faint).tolist()) == (collinear, faint)


def test_restored_coefficients_lose_far_less_than_their_last_digits():
    found = separate(columns := np.column_stack([ONE, T, T**2]))
    coefs = np.array([1.0, 2.0, 3.0]) / found.usable.norms * 7
    fits = [(exact(columns) @ exact(x)).astype(float) for x in (found.expand(coefs), found.restore(coefs))]
    plain, restored = (np.abs(fit - found.usable.columns @ coefs).max() for fit in fits)
    assert restored < 1e-5 < 1e-4 < plain
