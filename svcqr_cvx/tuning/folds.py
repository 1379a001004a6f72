"""Splitting rows into folds."""

import contextlib
import inspect
import warnings
from typing import Any, TypeAlias

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count

Split: TypeAlias = tuple[Array, Array]
"""The row numbers to train on and to test on."""


def is_fold_count(cv: Any) -> bool:
    if (hasattr(cv, "split") and not isinstance(cv, str)) or isinstance(cv, list | tuple | np.ndarray):
        return False
    check_count("cv", cv, minimum=2)
    return True


def random_folds(groups: Array, n_folds: int, random_state: Any) -> list[Split]:
    """Folds that keep each group whole. ``groups`` numbers each row's group from 0, such as its subject."""
    count = int(groups.max()) + 1
    return _splits(np.random.default_rng(random_state).permutation(count)[groups] % n_folds)


def block_folds(points: Array, site: Array, n_folds: int) -> list[Split]:
    return _splits(blocks(points, n_folds)[site])


def blocks(points: Array, n_blocks: int) -> Array:
    """Contiguous regions with about equal numbers of points, made by cutting across the longest side in turn."""
    fold = np.zeros(len(points), dtype=np.intp)

    def cut(members: Array, first: int, count: int) -> None:
        if count == 1:
            fold[members] = first
            return
        extent = np.ptp(points[members], axis=0)
        longest = np.argmax(extent >= extent.max() * (1 - 1e-7))
        members = members[np.argsort(points[members, longest], kind="stable")]
        half = count // 2
        cut(members[: len(members) * half // count], first, half)
        cut(members[len(members) * half // count :], first + half, count - half)

    cut(np.arange(len(points)), 0, min(n_blocks, len(points)))
    return fold


def forward_folds(times: Array, n_folds: int) -> list[Split]:
    """Each tests on one period, and trains on all earlier ones. The first period is only trained on.

    The ``n_folds + 1`` periods have about equal numbers of distinct times, and rows of one time share a period.
    """
    distinct, position = np.unique(times, return_inverse=True)
    period = position * (n_folds + 1) // len(distinct)
    return _usable([(np.flatnonzero(period < k), np.flatnonzero(period == k)) for k in range(1, n_folds + 1)])


def given_folds(cv: Any, X: Any, y: Any, kept: Array, groups: Array, are_subjects: bool = False) -> list[Split]:
    """The splits of a scikit-learn splitter, or a list of them, renumbered for the rows in the mask ``kept``.

    A splitter that takes ``groups`` gets them if they ``are_subjects``, or if it cannot do without.
    """
    labels = np.full(len(kept), -1)
    labels[kept] = groups
    number, splits = np.cumsum(kept) - 1, []
    for pair in _ask(cv, X, y, labels, are_subjects) if hasattr(cv, "split") else cv:
        train, test = (np.arange(len(kept))[np.asarray(rows)] for rows in pair)
        splits.append((number[train[kept[train]]], number[test[kept[test]]]))
    return _usable(splits)


def _ask(splitter: Any, X: Any, y: Any, groups: Array, are_subjects: bool) -> list[Any]:
    parameters = inspect.signature(splitter.split).parameters.values()
    if not any(p.name == "groups" or p.kind is p.VAR_KEYWORD for p in parameters):
        return list(splitter.split(X, y))
    if not are_subjects and "Group" not in type(splitter).__name__:
        with contextlib.suppress(ValueError, TypeError, AttributeError, AssertionError, IndexError):
            if len(splits := list(splitter.split(X, y))) > 0 and all(np.size(test) for _, test in splits):
                return splits
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")
        return list(splitter.split(X, y, groups=groups))


def _splits(fold: Array) -> list[Split]:
    return _usable([(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)])


def _usable(splits: list[Split]) -> list[Split]:
    usable = [(train, test) for train, test in splits if len(train) and len(test)]
    if not usable:
        raise ValueError("cv leaves no fold with rows both to train and to test on (1 sample?). Give the penalties.")
    return usable
