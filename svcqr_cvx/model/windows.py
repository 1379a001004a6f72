"""The design of geographically weighted models: one local polynomial fit per site, never stored as a matrix."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.linalg import windowed
from svcqr_cvx.linalg.column_space import ColumnSpace, with_columns
from svcqr_cvx.linalg.separation import Separation, needed_separation
from svcqr_cvx.model.designs import Design
from svcqr_cvx.model.solution import Coefs


class Windows(Design):
    """Each row of the design pairs a site with a row of ``x`` in its window. Site t has the pairs from ``starts[t]``.

    A pair's entries are x[row] times each of its ``basis`` values: 1, and then its offsets from the site. The
    coefficients, reshaped to ``layout``, are indexed by site, basis value and column of ``x``.
    """

    def __init__(self, x: Array, starts: Array, rows: Array, basis: Array) -> None:
        self.x, self.basis = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(basis, dtype=float)
        self.starts, self.rows = np.asarray(starts, dtype=np.intp), np.asarray(rows, dtype=np.intp)
        self.layout = len(starts) - 1, basis.shape[1], x.shape[1]
        self.n_sites, self.width = self.layout[0], self.layout[1] * self.layout[2]
        self.shape, self._padded = (len(rows), self.n_sites * self.width), windowed.padded(self.x)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """What the compiled loops read."""
        return self.x, self.starts, self.rows, self.basis

    @cached_property
    def site(self) -> Array:
        """The site of each pair."""
        return np.repeat(np.arange(self.n_sites), np.diff(self.starts))

    def apply(self, x: Array) -> Array:
        return windowed.apply(self._padded, *self.arrays[1:], windowed.padded(x.reshape(self.layout)))

    def adjoint(self, u: Array) -> Array:
        return windowed.adjoint(self._padded, *self.arrays[1:], np.ascontiguousarray(u))[:, :, : self.layout[2]].ravel()

    def squares(self, weights: Array) -> Array:
        return Windows(self.x**2, self.starts, self.rows, self.basis**2).adjoint(weights)

    def grams(self, weights: Array, out: Array | None = None) -> Array:
        """Z'WZ for each site."""
        out = np.empty((self.n_sites, self.width, self.width)) if out is None else out
        windowed.grams(self._padded, *self.arrays[1:], np.ascontiguousarray(weights), self.layout[2], out)
        return out

    def matrix(self) -> Matrix:
        values = self.basis[:, :, None] * self.x[self.rows, None, :]
        columns = self.site[:, None] * self.width + np.arange(self.width)
        return sparse.csr_array((values.ravel(), columns.ravel(), self.width * np.arange(len(values) + 1)), self.shape)

    @property
    def nnz(self) -> int:
        return self.shape[0] * self.width

    def with_x(self, x: Array) -> "Windows":
        return Windows(x, self.starts, self.rows, self.basis)

    def own_space(self, term: Any) -> Any:
        return None if term.quadratic or term.constraint else WindowSpace(term)


class WindowSpace:
    """The unpenalised columns of each window. It stands in for :class:`FreeSpace`, one site at a time.

    ``shared`` holds the positions of the columns of ``x`` that are free in some window.
    """

    def __init__(self, term: Any) -> None:
        self._name, self._design, self._free = term.name, term.design, np.array(term.outside_norm())
        self._mask, by_column = (
            self._free.reshape(self._design.n_sites, -1),
            self._free.reshape(-1, term.design.layout[2]),
        )
        self.shared, self.is_even = np.flatnonzero(by_column.any(axis=0)), bool((by_column == by_column[0]).all())
        self.names = [f"column {j} of the windows" for j in self.shared]

    def serves(self, terms: Any) -> bool:
        same = len(terms) == 1 and terms[0].design is self._design and not (terms[0].quadratic or terms[0].constraint)
        return same and np.array_equal(terms[0].outside_norm(), self._free)

    @cached_property
    def separation(self) -> Separation | None:
        """Of the shared columns, where some nearly cancel over all the windows' rows."""
        return needed_separation(ColumnSpace(self._design.x[:, self.shared]))

    @cached_property
    def _separated(self) -> Windows:
        if not self.separation:
            return self._design
        return self._design.with_x(with_columns(self._design.x, self.shared, self.separation.whole.columns))

    def overlap(self, u: Array) -> float:
        if not self._free.any():
            return 0.0
        if self.separation and not self.is_even:  # the one change of variables would not suit every window
            return float(u.any())
        cosines = self._separated.adjoint(u)[self._free] / (self._separated.lengths[self._free] + 1e-300)
        return float(np.abs(cosines).max() / (np.linalg.norm(u) or 1.0))

    def remove(self, u: Array, weights: Array) -> Array:
        design, root = self._separated, np.sqrt(weights)
        return u - root * windowed.least_squares(*design.arrays, self._mask, root, design.adjoint(u), True)

    def fit(self, y: Array) -> Coefs:
        return {self._name: windowed.least_squares(*self._design.arrays, self._mask, np.ones(len(y)), y, False)}
