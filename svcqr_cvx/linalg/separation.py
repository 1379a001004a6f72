"""An exact change of variables that takes nearly dependent columns, such as 1, t and t², to well separated ones.

The columns that stand clear of each other stay. Each of the others loses its least-squares fit on those, in double
length, and the same is then done among what is left of them. The first round centres a column with a large offset, so
what it does in the next is judged by its spread and not by that offset.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg.accurate import EPS, accurate_product, two_sum
from svcqr_cvx.linalg.column_space import (
    RANK_TOLERANCE,
    WIDEST_GRAM,
    ColumnSpace,
    column_norms,
    dense,
    gram,
    with_columns,
)

CLEAR = 1e-7
"""A column stands clear of others if the squared sine of its angle to their span is above this."""
ROUNDING = 2 * EPS
"""A column is collinear with others if a round leaves less than this of the terms that cancel in it."""
MOST_CANCELLING = 1e15
"""Coefficients whose terms are this many times their sum have no digit left to hold it."""


@dataclass(frozen=True, eq=False)
class Separation:
    """``original @ transform`` takes the place of the ``moved`` columns. Each other attribute follows those.

    Attributes
    ----------
    values : the new columns, as a sparse matrix
    rounds : how many rounds each went through
    collinear : those that were rounding error or less, and are now zero
    faint : those that are real, but too slight for coefficients in floating point to make use of
    """

    original: Matrix
    moved: Array
    transform: Array
    values: Matrix
    rounds: Array
    collinear: Array
    faint: Array

    @property
    def is_needed(self) -> bool:
        """Collinear columns alone do no harm."""
        return not self.collinear.all()

    @cached_property
    def whole(self) -> ColumnSpace:
        """The span of the original columns."""
        return ColumnSpace(with_columns(self.original, self.moved, self.values))

    @cached_property
    def usable(self) -> ColumnSpace:
        """The same without the faint directions."""
        return ColumnSpace(with_columns(self.original, self.moved, self.values * ~self.faint))

    def involved(self, which: Array) -> Array:
        """The positions of the original columns that cancel in some of the moved ones."""
        shares = np.abs(self.transform[:, which]) * column_norms(self.original)[:, None]
        found = (shares > 1e-6 * shares.max(axis=0, initial=0)).any(axis=1)
        return np.union1d(np.flatnonzero(found), self.moved[which])

    def expand(self, coefs: Array) -> Array:
        """From coefficients of the new columns, along the last axis, to those of the original ones."""
        rest = coefs.copy()
        rest[..., self.moved] = 0.0
        return rest + coefs[..., self.moved] @ self.transform.T

    def restore(self, coefs: Array) -> Array:
        """Like :meth:`expand`, but what rounding takes from one coefficient is made up by those of earlier rounds."""
        space, x, rounds = self.usable, self.expand(coefs), np.zeros(len(coefs), dtype=np.intp)
        target, rounds[self.moved] = space.columns @ coefs, self.rounds
        for number in range(rounds.max() - 1, -1, -1):
            wanted = space.coefficients(target - accurate_product(self.original, x)[0]) * (rounds == number)
            x = x + self.expand(wanted) if number else self._settled(x, wanted, rounds == 0)
        return x

    def _settled(self, x: Array, wanted: Array, unmoved: Array) -> Array:
        """The last change rounds too. Some steps of one moved coefficient's last digit can make it round well."""
        if not (candidates := np.flatnonzero((self.rounds == 1) & ~self.collinear & ~self.faint)).size:
            return x + wanted
        k, norms = candidates[0], self.usable.norms
        steps = np.arange(-2048, 2049) * np.spacing(x[j := self.moved[k]])
        changes = wanted[unmoved] + steps[:, None] * self.transform[unmoved, k]
        lost = ((x[unmoved] + changes) - x[unmoved]) - changes
        best = np.argmin(((lost * norms[unmoved]) ** 2).sum(axis=1) + (steps * norms[j]) ** 2)
        x[unmoved] += changes[best]
        x[j] += steps[best]
        return x


class _Columns(NamedTuple):
    """``high + low`` is ``original @ transform``. Original columns have no low part."""

    high: Matrix
    low: Array | None
    transform: Matrix


def needed_separation(space: ColumnSpace) -> Separation | None:
    """None if the columns are clear of each other, or else collinear."""
    return None if space.is_clear or not (found := separate(space.columns)).is_needed else found


def separate(columns: Matrix, widest: int = WIDEST_GRAM) -> Separation:
    """Of more than ``widest`` sparse columns, only those with entries in a twentieth of the rows are examined."""
    (n, width), norms = columns.shape, column_norms(columns)
    examined = norms > 0
    if sparse.issparse(columns) and width > widest:
        examined &= 20 * np.diff(sparse.csc_array(columns).indptr) >= n
    positions, identity = np.flatnonzero(examined), sparse.eye_array(width, format="csc")
    clear, rest, factor = _pivoted(columns if examined.all() else columns[:, positions])
    found = [_no_columns(n, width)]
    if len(rest):
        first = _Columns(columns[:, positions[clear]], None, identity[:, positions[clear]])
        found += _rounds(columns, norms, positions[rest], [(first, factor)])
    moved, transform, values, rounds, collinear, faint = zip(*found, strict=True)
    joined = np.concatenate(moved), np.hstack(transform), sparse.hstack(values, format="csc")
    return Separation(columns, *joined, *map(np.concatenate, (rounds, collinear, faint)))


def _no_columns(n: int, width: int) -> tuple[Matrix, ...]:
    none, no = np.empty(0, np.intp), np.empty(0, bool)
    return none, np.empty((width, 0)), sparse.csc_array((n, 0)), none, no, no


def _rounds(
    columns: Matrix, norms: Array, pending: Array, settled: list[tuple[_Columns, Array]]
) -> list[tuple[Matrix, ...]]:
    """The fields of a :class:`Separation`, for one batch of moved columns after another."""
    (n, width), found = columns.shape, []

    def reduced(block: _Columns, positions: Array) -> tuple[_Columns, Array]:
        """What a round leaves of the columns that are not collinear, and their positions."""
        block, left = _reduce(block, settled)
        gone = left <= ROUNDING
        shares = np.abs(transform := block.transform[:, gone]) * norms[:, None]
        transform = transform * (shares > 100 * EPS * shares.max(axis=0, initial=0))
        count, flags = np.full(gone.sum(), len(settled)), np.ones(gone.sum(), bool)
        found.append((positions[gone], transform, sparse.csc_array((n, gone.sum())), count, flags, ~flags))
        return _take(block, ~gone), positions[~gone]

    parts = []
    for slab in np.array_split(pending, -(-len(pending) // max(4_000_000 // n, 1))):  # collinear ones take no memory
        values, unit = dense(columns[:, slab]), np.arange(width)[:, None] == slab
        parts.append(reduced(_Columns(values, np.zeros_like(values), 1.0 * unit), slab))
    blocks, positions = zip(*parts, strict=True)
    block, pending = _Columns(*map(np.hstack, zip(*blocks, strict=True))), np.hstack(positions)
    spreads = np.sqrt(np.maximum(norms**2 - columns.sum(axis=0) ** 2 / n, 0))
    spreads[pending] = column_norms((values := dense(columns[:, pending])) - values.mean(axis=0))
    sizes = norms, np.where(spreads > 1e-7 * norms, spreads, spreads * np.isin(np.arange(width), pending))
    while len(pending):
        clear, rest, factor = _pivoted(block.high)
        done, count = _take(block, clear), np.full(len(clear), len(settled))
        lengths, (whole, centred) = column_norms(done.high), (column_norms(done.transform * s[:, None]) for s in sizes)
        faint = (centred * RANK_TOLERANCE > lengths) | (whole > MOST_CANCELLING * lengths)
        found.append((pending[clear], done.transform, sparse.csc_array(done.high), count, count < 0, faint))
        settled.append((done, factor))
        block, pending = reduced(_take(block, rest), pending[rest])
    return found


def _take(block: _Columns, which: Array) -> _Columns:
    assert block.low is not None
    return _Columns(block.high[:, which], block.low[:, which], block.transform[:, which])


def _pivoted(columns: Matrix) -> tuple[Array, Array, Array]:
    """The columns that stand clear of each other, the rest, and the Cholesky factor of the former's Gram matrix."""
    if not columns.shape[1]:
        return np.empty(0, np.intp), np.empty(0, np.intp), np.empty((0, 0))
    norms = column_norms(columns)
    cosines = gram(columns) / np.outer(norms, norms)
    np.fill_diagonal(cosines, 1.0)
    factor, order, rank, _ = linalg.lapack.dpstrf(cosines, tol=CLEAR)
    clear = order[:rank] - 1
    return clear, np.sort(order[rank:] - 1), np.triu(factor[:rank, :rank]) * norms[clear]


def _reduce(block: _Columns, settled: list[tuple[_Columns, Array]]) -> tuple[_Columns, Array]:
    """The columns less their fit on the settled ones, and their lengths as shares of the terms that cancelled."""
    high, low, transform = block
    assert low is not None
    squares = column_norms(high) ** 2
    for _ in range(3 if high.shape[1] else 0):  # each pass gains at least eight digits
        for others, factor in settled:
            coefs = linalg.cho_solve((factor, False), others.high.T @ high)
            fit, small = accurate_product(others.high, coefs)
            high, left = two_sum(high, -fit)
            high, low = two_sum(high, left + low - small - (0.0 if others.low is None else others.low @ coefs))
            transform = transform - others.transform @ coefs
            squares += column_norms(factor) ** 2 @ coefs**2
        if (column_norms(high) ** 2 <= EPS**2 * squares / 4).all():
            break
    return _Columns(high, low, transform), column_norms(high) / np.sqrt(squares)
