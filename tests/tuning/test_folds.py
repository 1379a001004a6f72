"""Splitting rows into folds."""

from itertools import combinations

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, KFold

from svcqr_cvx.tuning.folds import block_folds, blocks, forward_folds, given_folds, is_fold_count, random_folds


def fold_of_each_row(splits, n):
    """Checks that every row is tested once, and trained on in every other split."""
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(n))
    fold = np.empty(n, int)
    for k, (train, test) in enumerate(splits):
        np.testing.assert_array_equal(train, np.setdiff1d(np.arange(n), test))
        fold[test] = k
    return fold


def as_lists(splits):
    return [(train.tolist(), test.tolist()) for train, test in splits]


@pytest.mark.parametrize(("n_units", "n_folds", "sizes"), [(23, 5, [4, 4, 5, 5, 5]), (3, 5, [1, 1, 1])])
def test_random_folds_share_out_whole_units_evenly(n_units, n_folds, sizes):
    units = np.random.default_rng(0).permutation(np.arange(100) % n_units)
    fold = fold_of_each_row(random_folds(units, n_folds, 0), 100)
    pairs = np.unique(np.c_[units, fold], axis=0)
    assert len(pairs) == n_units
    assert sorted(np.bincount(pairs[:, 1])) == sizes


def test_random_folds_follow_the_seed_and_not_the_order_of_the_rows():
    units, order = np.arange(60) // 2, np.random.default_rng(0).permutation(60)
    fold = fold_of_each_row(random_folds(units, 4, 1), 60)
    np.testing.assert_array_equal(fold_of_each_row(random_folds(units[order], 4, 1), 60), fold[order])
    assert (fold_of_each_row(random_folds(units, 4, 2), 60) != fold).any()


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8])
def test_blocks_are_equal_boxes_that_do_not_overlap(count):
    points = np.random.default_rng(count).random((103, 2))
    block = blocks(points, count)
    assert len(sizes := np.bincount(block)) == count
    assert np.ptp(sizes) <= 1
    for a, b in combinations([points[block == k] for k in range(count)], 2):
        assert ((a.max(axis=0) < b.min(axis=0)) | (b.max(axis=0) < a.min(axis=0))).any()


def test_blocks_cut_across_the_longest_side_and_rounding_does_not_decide_a_tie():
    points = np.random.default_rng(0).random((40, 2)) * [1, 10]
    np.testing.assert_array_equal(blocks(points, 2), points[:, 1] > np.median(points[:, 1]))
    square = np.array([[0, 0], [0, 1 + 1e-12], [1, 0], [1, 1]])
    assert blocks(square, 2).tolist() == [0, 0, 1, 1]
    assert sorted(blocks(square, 9)) == [0, 1, 2, 3]


def test_block_folds_give_each_row_the_block_of_its_site():
    rng = np.random.default_rng(0)
    points, site = rng.random((20, 2)), rng.permutation(np.arange(70) % 20)
    np.testing.assert_array_equal(fold_of_each_row(block_folds(points, site, 4), 70), blocks(points, 4)[site])


def test_given_folds_are_renumbered_for_the_kept_rows():
    kept, X = np.arange(20) % 3 > 0, np.zeros((20, 1))
    rows, pairs = np.flatnonzero(kept), list(KFold(4).split(X))
    wanted = [tuple(np.flatnonzero(np.isin(rows, part)).tolist() for part in pair) for pair in pairs]
    masks = [tuple(np.isin(np.arange(20), part) for part in pair) for pair in pairs]
    for cv in (KFold(4), pairs, as_lists(pairs), masks):
        assert as_lists(given_folds(cv, X, None, kept, np.arange(len(rows)))) == wanted


def test_a_splitter_that_takes_groups_gets_the_units():
    kept = np.arange(30) >= 2
    units = np.arange(28) % 7
    fold = fold_of_each_row(given_folds(GroupKFold(3), np.zeros((30, 1)), None, kept, units), 28)
    assert len(np.unique(np.c_[units, fold], axis=0)) == 7


def test_a_fold_with_an_empty_side_is_dropped_and_none_left_is_an_error():
    kept, empty, usable = np.array([True, True, False]), ([0, 1], [2]), ([0, 2], [1])
    assert as_lists(given_folds([empty, usable], None, None, kept, np.arange(2))) == [([0], [1])]
    with pytest.raises(ValueError, match="leaves no fold"):
        given_folds([empty], None, None, kept, np.arange(2))
    with pytest.raises(ValueError, match="leaves no fold"):
        random_folds(np.zeros(5, int), 3, 0)


def test_what_counts_as_a_number_of_folds():
    assert [is_fold_count(cv) for cv in (2, KFold(2), [([0], [1])])] == [True, False, False]
    for cv in (1, "five"):
        with pytest.raises(ValueError, match="cv"):
            is_fold_count(cv)


def test_forward_folds_train_on_all_of_the_past_and_keep_each_time_whole():
    times = np.random.default_rng(0).permutation(np.repeat(np.arange(9.0), 3))
    splits = forward_folds(times, 3)
    assert [sorted(set(times[test])) for _, test in splits] == [[3, 4], [5, 6], [7, 8]]
    for train, test in splits:
        np.testing.assert_array_equal(train, np.flatnonzero(times < times[test].min()))
