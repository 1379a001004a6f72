"""Splitting rows into folds."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_count
from svcqr_cvx.geometry.sites import distinct_rows

Split: TypeAlias = tuple[Array, Array]
"""The row numbers to train on and to test on."""


def is_fold_count(cv: Any) -> bool:
    if (hasattr(cv, "split") and not isinstance(cv, str)) or isinstance(cv, list | tuple):
        return False
    check_count("cv", cv, minimum=2)
    return True


def row_units(covariates: Matrix, y: Array, *keys: Array) -> Array:
    """A number for each distinct row that depends neither on the order of the rows nor on any column's units.

    Folds drawn on these keep duplicates together, as they would stay if given as one row with a weight.
    """
    table = np.column_stack([y, *keys])
    units = distinct_rows(table)[1]
    tied = np.flatnonzero(np.bincount(units)[units] > 1)
    if tied.size and covariates.shape[1]:
        rows, rank = covariates[tied], units[tied]
        for start in range(0, rows.shape[1], 64):  # a slab at a time, so that sparse rows stay sparse
            slab = rows[:, start : start + 64]
            rank = distinct_rows(np.column_stack([rank, slab.toarray() if sparse.issparse(slab) else slab]))[1]
        finer = np.zeros_like(units)
        finer[tied] = rank
        units = distinct_rows(np.column_stack([units, finer]))[1]
    return units


def random_folds(units: Array, n_folds: int, random_state: Any) -> list[Split]:
    """Folds that keep each unit whole. ``units`` numbers each row's unit from 0, such as its subject."""
    count = int(units.max()) + 1
    return _splits(np.random.default_rng(random_state).permutation(count)[units] % n_folds)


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


def given_folds(cv: Any, X: Any, y: Any, kept: Array, units: Array) -> list[Split]:
    """The splits of a scikit-learn splitter, or a list of them, renumbered for the rows in the mask ``kept``.

    A splitter that takes groups gets ``units``, such as the subjects.
    """
    groups = np.full(len(kept), -1)
    groups[kept] = units
    extra = {"groups": groups} if "Group" in type(cv).__name__ else {}
    number, splits = np.cumsum(kept) - 1, []
    for pair in cv.split(X, y, **extra) if hasattr(cv, "split") else cv:
        train, test = (np.arange(len(kept))[np.asarray(rows)] for rows in pair)
        splits.append((number[train[kept[train]]], number[test[kept[test]]]))
    return _usable(splits)


def _splits(fold: Array) -> list[Split]:
    return _usable([(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)])


def _usable(splits: list[Split]) -> list[Split]:
    usable = [(train, test) for train, test in splits if len(train) and len(test)]
    if not usable:
        raise ValueError("cv leaves no fold with rows both to train and to test on (1 sample?). Give the penalties.")
    return usable
