"""Held-out losses and the rules that choose among them, against NumPy."""

import numpy as np
import pytest

from svcqr_cvx.tuning.held_out import BATCHES, HeldOut, batch_sums


@pytest.mark.parametrize("n_units", [7, 3 * BATCHES + 1])
def test_units_are_dealt_whole_to_the_batches_in_turn(n_units):
    rng = np.random.default_rng(0)
    rank, values = rng.permutation(np.arange(300) % n_units), rng.normal(size=(300, 3))
    wanted = np.array([values[rank % BATCHES == k].sum(axis=0) for k in range(BATCHES)]).T
    np.testing.assert_allclose(batch_sums(values, 5 * rank + 2), wanted, atol=1e-13)
    np.testing.assert_allclose(batch_sums(values[:, 0], rank), wanted[0], atol=1e-13)


def test_equal_batches_give_the_usual_standard_errors_and_empty_ones_do_not_count():
    losses = np.random.default_rng(0).random((4, 30))
    held, best = (
        HeldOut(np.pad(2.5 * losses, [(0, 0), (0, 10)]), np.repeat([2.5, 0], [30, 10])),
        losses.mean(1).argmin(),
    )
    assert held.best == best
    np.testing.assert_allclose(held.mean, losses.mean(axis=1))
    np.testing.assert_allclose(held.error, losses.std(axis=1, ddof=1) / np.sqrt(30))
    np.testing.assert_allclose(held.excess_error, (losses - losses[best]).std(axis=1, ddof=1) / np.sqrt(30))


def test_unequal_batches_give_the_standard_error_of_a_ratio():
    rng = np.random.default_rng(1)
    weights, means = rng.uniform(0.5, 3, 20), rng.random(20)
    held, mean = HeldOut((weights * means)[None], weights), np.average(means, weights=weights)
    assert held.mean[0] == pytest.approx(mean)
    assert held.error[0] == pytest.approx(np.std(weights * (means - mean), ddof=1) / weights.mean() / np.sqrt(20))


def test_a_single_batch_has_no_error():
    held = HeldOut(np.array([[4.0], [2.0]]), np.array([2.0]))
    assert (held.error.tolist(), held.excess_error.tolist(), held.first_within_one_error()) == ([0, 0], [0, 0], 1)


def test_the_one_standard_error_rule_takes_the_first_that_is_close():
    noise = np.array([-1.0, 1.0])  # a standard error of 1
    assert HeldOut(np.array([[9], [6.1], [5.9], [5], [5.5]]) + noise, np.ones(2)).first_within_one_error() == 2


@pytest.mark.parametrize(
    ("errors", "margin", "wanted"), [(0, 0, 3), (0.9, 0, 3), (1.1, 0, 1), (0, 0.06, 2), (0, 0.3, 0)]
)
def test_the_simplest_is_judged_by_paired_errors_or_a_margin(errors, margin, wanted):
    # Above the best, of 10, by 2 ± 0, 1 ± 1 and 0.5 ± 0. The noise that all share must not matter.
    losses = np.array([[12, 12], [10, 12], [10.5, 10.5], [10, 10]]) + np.array([-5, 5])
    assert HeldOut(losses, np.ones(2)).simplest(np.arange(4), errors, margin) == wanted


def test_equally_simple_candidates_go_by_loss():
    held = HeldOut(np.array([[1.2], [1.1], [1.0]]), np.ones(1))
    assert held.simplest(np.array([1, 1, 2]), 0, 0.5) == 1
