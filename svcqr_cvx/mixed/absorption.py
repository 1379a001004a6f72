"""The law of a score beside a shrunk term that can take up much of the same pattern.

Let Z hold the pattern's columns, S the term's, H its precisions, and M = (S'WS + H)⁻¹S'WZ. The score Z'u then varies as
(Z − SM)'u does under flips, plus a normal part with the covariance σ²M'HM. Flips of Z'u itself would vary more, and on
small data they would hide a third of the true variation that a plain test finds.
"""

import numpy as np
from scipy import linalg

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.mixed import DenseBlock
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.mixed.response import Response


class Absorption:
    """The ``term``'s columns are orthogonal to those of the constants. Its coefficients get ``count`` draws."""

    def __init__(self, term: DenseBlock, response: Response, count: int, seed: int | None) -> None:
        self._table, self._weights = term.table, response.weights
        self._factor = linalg.cho_factor(term.table.gram(term.table, self._weights) + np.diag(term.precision))
        draws = np.random.default_rng(seed).standard_normal((count, term.table.size), np.float32)
        self._pushes = draws * np.sqrt(response.noise * term.precision).astype(np.float32)

    def of(self, waves: Tabulated, column: Array, u: Array, block: Array) -> tuple[Array, Array]:
        """For Z, the ``waves`` times the ``column``: the sums of SM times u by ``block``, and the normal parts."""
        taken = linalg.cho_solve(self._factor, self._table.gram(waves, self._weights * column))
        return self._table.sums_by_group(block, u) @ taken, self._pushes @ taken.astype(np.float32)
