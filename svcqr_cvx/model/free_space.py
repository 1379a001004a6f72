"""The directions in which no penalty or constraint holds the coefficients back."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.linalg.accurate import accurate_product
from svcqr_cvx.linalg.column_space import ColumnSpace, column_norms, side_by_side, with_columns
from svcqr_cvx.linalg.separation import Separation, needed_separation, separate
from svcqr_cvx.model.linear_constraints import LinearConstraints
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term

WIDEST_EXAMINED = 200
"""Beside linear constraints, more free columns than this are mostly a function's values, each on a few rows."""


class FreeSpace(ColumnSpace):
    """The columns along which coefficients move at no cost."""

    def __init__(self, terms: Sequence[Term], n_rows: int) -> None:
        self._terms = [term for term in terms if term.outside_norm().any()]
        self._directions = [term.free_directions() for term in self._terms]
        pairs = zip(self._terms, self._directions, strict=True)
        super().__init__(side_by_side([t.free_columns(d) for t, d in pairs if d.shape[1]], n_rows))

    def serves(self, terms: Sequence[Term]) -> bool:
        """Whether ``terms`` have this same free space."""
        others = [term for term in terms if term.outside_norm().any()]
        return len(others) == len(self._terms) and all(map(_equally_free, others, self._terms))

    @cached_property
    def separation(self) -> Separation | None:
        """Where some columns nearly cancel."""
        return needed_separation(self)

    def overlap(self, u: Array) -> float:
        """Multipliers that look orthogonal to 1, t and t² need not be so to what is left when those cancel."""
        return self.separation.whole.overlap(u) if self.separation else super().overlap(u)

    def remove(self, u: Array, weights: Array) -> Array:
        return self.separation.whole.remove(u, weights) if self.separation else super().remove(u, weights)

    @property
    def names(self) -> list[str]:
        """Of the columns: their labels, or else their terms."""
        names = list[str]()
        for term, directions in zip(self._terms, self._directions, strict=True):
            if term.labels and not (term.quadratic or term.centring):
                names += compress(term.labels, term.outside_norm())
            else:
                names += [term.name] * directions.shape[1]
        return names

    def fit(self, y: Array) -> Coefs:
        """The least-squares fit along these directions, for the terms that have any."""
        coefficients = self.coefficients(y)
        return self.spread(coefficients + self.coefficients(y - self.columns @ coefficients))

    def spread(self, coefficients: Array) -> Coefs:
        """Coefficients of the free columns, as coefficients of the terms that they come from."""
        pieces = np.split(coefficients, np.cumsum([d.shape[1] for d in self._directions]))
        return {t.name: d @ piece for t, d, piece in zip(self._terms, self._directions, pieces, strict=False)}


def constrained_columns(terms: Sequence[Term], constraints: LinearConstraints, n_rows: int) -> tuple[Sparse, Array]:
    """Well separated columns for the directions that only linear constraints hold, with those as further rows.

    Each gets a length on the rows too. One of a function that has next to none gets a little of its term's.
    """
    above, below, least = [sparse.csr_array((n_rows, 0))], [sparse.csr_array((len(constraints), 0))], [np.empty(0)]
    for term in terms:
        if width := (directions := term.free_directions()).shape[1]:
            above.append(sparse.csr_array(term.free_columns(directions)))
            below.append(
                constraints.matrices.get(term.name, sparse.csr_array((len(constraints), term.size))) @ directions
            )
            least.append(np.full(width, 0.0 if term.design.has_own_units else 1e-3 * term.design.lengths.mean()))
    rows, links = sparse.hstack(above, format="csr"), sparse.hstack(below, format="csr")
    if (found := separate(rows, WIDEST_EXAMINED)).is_needed:
        rows, links = found.whole.columns, with_columns(links, found.moved, accurate_product(links, found.transform)[0])
    lengths = np.maximum(column_norms(rows), np.concatenate(least))
    return sparse.vstack([rows, links], format="csr"), np.where(lengths > 0, lengths, 1e-3 * lengths.max(initial=0))


def _equally_free(a: Term, b: Term) -> bool:
    return (
        (a.name, a.design, a.centring) == (b.name, b.design, b.centring)
        and (a.quadratic and a.quadratic.roughness) is (b.quadratic and b.quadratic.roughness)
        and np.array_equal(a.outside_norm(), b.outside_norm())
    )
