"""The directions in which no penalty or constraint holds the coefficients back."""

from collections.abc import Sequence

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import ColumnSpace, side_by_side
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.model.terms import Term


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

    def fit(self, y: Array) -> Coefs:
        """The least-squares fit along these directions, for the terms that have any."""
        coefficients = self.coefficients(y)
        return self.spread(coefficients + self.coefficients(y - self.columns @ coefficients))

    def spread(self, coefficients: Array) -> Coefs:
        """Coefficients of the free columns, as coefficients of the terms that they come from."""
        pieces = np.split(coefficients, np.cumsum([d.shape[1] for d in self._directions]))
        return {t.name: d @ piece for t, d, piece in zip(self._terms, self._directions, pieces, strict=False)}


def _equally_free(a: Term, b: Term) -> bool:
    return (
        (a.name, a.design, a.centring) == (b.name, b.design, b.centring)
        and (a.quadratic and a.quadratic.roughness) is (b.quadratic and b.quadratic.roughness)
        and np.array_equal(a.outside_norm(), b.outside_norm())
    )
