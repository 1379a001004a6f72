"""One way in which one effect varies, in the working model."""

from dataclasses import dataclass, field

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.spectra import matern_shares
from svcqr_cvx.inference.mixed.domain import Domain
from svcqr_cvx.linalg.mixed import DenseBlock, SparseBlock


@dataclass(eq=False)
class Part:
    """How one effect varies over one domain: a surface of ``size`` waves, and detail if that has a variance.

    ``shape`` holds the logarithms of the surface's variance, reach and order.
    """

    effect: int
    domain: Domain
    by: Array
    size: int = 0
    shape: Array = field(default_factory=lambda: np.zeros(3))
    detail: float = 0.0
    stride: Array = field(default_factory=lambda: np.ones(4))
    last_step: Array = field(default_factory=lambda: np.zeros(4))

    def variances(self, shape: Array | None = None) -> Array:
        return self.domain.variances(self.size, self.shape if shape is None else shape)

    def beyond_basis(self) -> float:
        """The variance of the waves that are too fast for the basis, if its spectrum goes on to twice the frequency."""
        frequencies, (variance, reach, order) = self.domain.waves(self.size)[1].frequencies, np.exp(self.shape)
        if not (middle := frequencies[(self.size - 1) // 2]) > 0 or self.size >= len(self.domain.sites) - 1:
            return 0.0
        growth = max(np.log2(frequencies[-1] / middle), 0.25)  # of the frequency, as a power of the number of waves
        faster = frequencies[-1] * (np.arange(self.size, self.size * 2 ** (1 / growth)) / self.size) ** growth
        shares = matern_shares(np.r_[frequencies, faster], reach, order)
        return float(variance * shares[self.size :].sum() / shares[: self.size].sum())

    def dense_block(self) -> DenseBlock:
        return DenseBlock(self.by, self.domain.waves(self.size)[0], 1 / self.variances())

    def sparse_block(self) -> SparseBlock:
        return SparseBlock(self.by, self.domain.detail, self.detail)
