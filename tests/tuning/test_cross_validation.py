"""The one cross-validation and the pilots, beside ridge regression and optimality conditions in NumPy."""

from functools import partial

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import svcqr_cvx as sv
from svcqr_cvx.io.observations import row_groups
from svcqr_cvx.model.penalties.separable import SparseGroup
from svcqr_cvx.tuning import pilots
from svcqr_cvx.tuning.cross_validation import CrossValidation, Scores, in_turn
from tests import problems
from tests.cases import sample

FRAME, Y = sample(60, 0)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 60)
SPLITS = [(np.setdiff1d(np.arange(60), test), test) for test in np.split(np.arange(60), 3)]


def search(columns, penalty, frame=FRAME, **params):
    fit = sv.Model([sv.Linear(columns, penalty)], loss="squared", cv=SPLITS).fit(frame, Y, WEIGHTS)
    source = fit._fits.first.source
    rule = partial(in_turn, lambda model, coefs: len(model.y))
    return CrossValidation(source.settings.changed(**params), source.data, source.model, rule)


def ridge_loss(x, level):
    total = 0.0
    for train, test in SPLITS:
        a, w = np.c_[np.ones(60), x], WEIGHTS[train]
        hessian = a[train].T @ (w[:, None] * a[train]) + level * np.diag(np.arange(a.shape[1]) > 0)
        total += WEIGHTS[test] @ (Y[test] - a[test] @ np.linalg.solve(hessian, a[train].T @ (w * Y[train]))) ** 2
    return total / WEIGHTS.sum()


def test_held_out_losses_are_those_of_ridge_regression():
    paths = [[{"linear.Ridge": level} for level in levels] for levels in ([100.0, 10.0], [1.0])]
    table = Scores.joined(search(["a", "b", "c"], sv.Ridge(1.0)).run_each(paths)).table()
    wanted = [ridge_loss(FRAME[["a", "b", "c"]], level) for level in (100, 10, 1)]
    np.testing.assert_allclose(table["loss"], wanted, rtol=1e-4)
    assert table["size"].tolist() == [40, 40, 40]


def test_a_column_that_is_constant_in_training_gets_no_effect():
    frame = FRAME.assign(rare=3.0 + (np.arange(60) == 5))
    trained, held = search(["a", "rare"], None, frame).model.fold(*SPLITS[0])
    slope, intercept = np.polyfit(FRAME["a"][20:], Y[20:], 1, w=np.sqrt(WEIGHTS[20:]))
    residual = held.residual(sv.solve(trained.unpenalised, tol=1e-10).coefs)
    np.testing.assert_allclose(residual, Y[:20] - intercept - slope * FRAME["a"][:20], atol=1e-6)


def test_folds_that_stop_short_are_reported():
    with pytest.warns(ConvergenceWarning, match="In cross-validation"):
        search(["a", "b"], sv.Lasso(1.0), solver="scs", max_iter=1).run([{"linear.Lasso": 1.0}])


def test_equal_rows_share_a_group_in_any_order():
    rng = np.random.default_rng(1)
    x, y, order = rng.integers(0, 2, (50, 70)) * (np.arange(70) > 67), rng.integers(0, 3, 50), rng.permutation(50)
    groups = row_groups(x, y)
    np.testing.assert_array_equal(groups, np.unique(np.c_[y, x], axis=0, return_inverse=True)[1].ravel())
    np.testing.assert_array_equal(row_groups(5 * x[order], y[order]), groups[order])


@pytest.mark.parametrize("penalty", ["lasso", "group", "sparse_group"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_alpha_max_is_where_the_first_coefficient_enters(loss, penalty):
    problem = problems.linear(3, loss, penalty)
    term = problem.terms[1]
    top = pilots.alpha_max(term, pilots.null_fit(problem).dual.rows)
    above, below = (sv.solve(pilots.with_norm_levels(problem, [k * top]), "clarabel", tol=1e-8) for k in (1.02, 0.98))
    assert not above.coefs["x"][~term.outside_norm()].any()
    assert below.coefs["x"][~term.outside_norm()].any()


def test_the_noise_level_is_the_standard_deviation_of_a_null_gradient():
    rng = np.random.default_rng(2)
    x, u = rng.normal(3, 2, size=(4000, 40)), rng.choice([-0.5, 0.5], 4000)
    term = sv.SmoothedQuantileRegressor(alpha=1.0, bandwidth=1.0, standardize=False).fit(x, u).problem_.terms[1]
    assert pilots.noise_level(term, u, np.ones(4000)) == pytest.approx(2 * 0.5 * np.sqrt(4000), rel=0.01)


def test_adaptive_weights_are_the_largest_size_over_each_and_finite():
    norm = pilots.adaptive_norm(SparseGroup(5.0, np.ones(4), np.array([0, 0, 1, 1]), np.ones(2)), np.r_[4.0, -3, 2, 0])
    np.testing.assert_allclose(norm.parts(4).single, [1, 4 / 3, 2, 4])
    np.testing.assert_allclose(norm.parts(4).joint, [1, 2.5])
