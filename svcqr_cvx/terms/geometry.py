"""What the penalties and the centring of some coefficients refer to. Each part is built when first asked for."""

from functools import cached_property

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Sparse
from svcqr_cvx.geometry.graphs import SiteGraph
from svcqr_cvx.geometry.spectra import FAINTEST, USUAL_ORDER, matern_shares
from svcqr_cvx.geometry.splines import Splines
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.penalties.quadratic import Roughness
from svcqr_cvx.model.penalties.variation import chain_differences

STILL = 1e-6
"""A frequency below this share of the highest is zero, as that of each separate part of a graph is."""
DECAY = 0.05
"""The ε of a detail's roughness, as a share of the mean degree."""


class Geometry:
    """Coefficients in a row, each with a mass that counts in their mean."""

    is_chain = True

    def __init__(self, masses: Array) -> None:
        self.masses, self.size = masses, len(masses)

    @cached_property
    def differences(self) -> Sparse:
        return chain_differences(self.size)

    @cached_property
    def rises(self) -> Sparse:
        """The rows that are not negative where the function is increasing."""
        return chain_differences(self.size)

    @cached_property
    def roughness(self) -> Roughness:
        return Roughness(self.differences, np.ones((self.size, 1)), "D")

    @cached_property
    def centring(self) -> Centred | None:
        return Centred(self.masses)


class GraphGeometry(Geometry):
    is_chain = False

    def __init__(self, graph: SiteGraph) -> None:
        super().__init__(graph.degree)
        self.graph = graph

    @cached_property
    def differences(self) -> Sparse:
        return self.graph.differences

    @cached_property
    def roughness(self) -> Roughness:
        return Roughness(self.graph.root, self.graph.null_space, self.graph.symbol)

    @cached_property
    def centring(self) -> Centred | None:
        return Centred(self.graph.degree, self.graph.component)


class SplineGeometry(Geometry):
    def __init__(self, splines: Splines) -> None:
        super().__init__(splines.integrals)
        self.splines = splines

    @cached_property
    def roughness(self) -> Roughness:
        root, line = self.splines.roughness()
        return Roughness(root, np.column_stack([np.ones(self.size), line][: 1 + line.any()]), "Ω^½·")


class TrendGeometry(Geometry):
    """Values at some ``places`` between 0 and 1. The differences are those of the derivative of this ``order``."""

    is_chain = False

    def __init__(self, masses: Array, places: Array, order: int) -> None:
        super().__init__(masses)
        self.places, self.order = places, order

    @cached_property
    def differences(self) -> Sparse:
        rows = chain_differences(self.size)
        for k in range(1, min(self.order, self.size - 1) + 1):
            slopes = sparse.diags_array(k / (self.places[k:] - self.places[:-k])) @ rows
            rows = chain_differences(self.size - k) @ slopes
        return sparse.csr_array(rows)

    @cached_property
    def roughness(self) -> Roughness:
        return Roughness(self.differences, np.vander(self.places - 0.5, min(self.order + 1, self.size)), "D")


class DiagonalGeometry(Geometry):
    """Coefficients that each have a ``stiffness`` of their own. Their basis takes care of the mean."""

    is_chain, centring = False, None

    def __init__(self, stiffness: Array, symbol: str) -> None:
        super().__init__(np.ones(len(stiffness)))
        self.stiffness, self._symbol = stiffness, symbol

    @cached_property
    def roughness(self) -> Roughness:
        root, identity = sparse.diags_array(np.sqrt(self.stiffness)).tocsr(), sparse.eye_array(self.size, format="csc")
        return Roughness(root, identity[:, self.stiffness == 0], self._symbol)


class DeviationGeometry(Geometry):
    """``count`` curves end to end, on a basis in which equal coefficients add nothing to the fit."""

    def __init__(self, splines: Splines, exact: bool, count: int) -> None:
        super().__init__(np.tile(splines.integrals, count))
        self.splines, self.exact, self.count = splines, exact, count

    @cached_property
    def roughness(self) -> Roughness:
        (root, line), each = self.splines.roughness(self.exact), sparse.eye_array(self.count)
        return Roughness(sparse.kron(each, root), sparse.kron(each, line[:, None]), "Ω^½·")


class SpectralGeometry(Geometry):
    """The coefficients of waves. Their basis takes care of the mean."""

    is_chain, centring = False, None

    def __init__(self, frequencies: Array) -> None:
        super().__init__(np.ones(len(frequencies)))
        self.frequencies = frequencies

    @property
    def usual_reach(self) -> float:
        """About a tenth of the map."""
        moving = self.frequencies[self.frequencies > STILL * self.frequencies.max()]
        return float(0.25 / moving.min()) if moving.size else 1.0

    def shares(self, reach: float, second: float) -> Array:
        """Of the variance, by wave. The second number is the order."""
        return matern_shares(self.frequencies, reach, second)

    @cached_property
    def roughness(self) -> Roughness:
        """The thin-plate one, which is the integral of the squared Laplacian."""
        root = sparse.diags_array(self.frequencies**2).tocsr()
        return Roughness(root, sparse.eye_array(self.size, format="csc")[:, self.frequencies == 0], "ω²·")


class DriftGeometry(SpectralGeometry):
    """Products of the waves at the positions ``pairs``, of a geometry in ``space`` and one in ``time``.

    Its ``frequencies`` only rank the products.
    """

    def __init__(self, space: SpectralGeometry, time: SpectralGeometry, pairs: Array) -> None:
        super().__init__(np.sqrt(np.prod(pairs + 1.0, axis=1)))
        self.space, self.time, self.pairs = space, time, pairs

    @property
    def usual_reach(self) -> float:
        return self.space.usual_reach

    def shares(self, reach: float, second: float) -> Array:
        """The second number is the reach in time."""
        in_space, in_time = self.space.shares(reach, USUAL_ORDER), self.time.shares(second, USUAL_ORDER)
        shares = in_space[self.pairs[:, 0]] * in_time[self.pairs[:, 1]]
        return (shares := shares + FAINTEST * shares.max()) / shares.sum()


class KrigedGeometry(Geometry):
    """Values whose roughness is the inverse of their covariance."""

    is_chain, centring = False, None

    def __init__(self, roughness: Roughness) -> None:
        super().__init__(np.ones(roughness.root.shape[1]))
        self.roughness = roughness


class DetailGeometry(GraphGeometry):
    """δ'(D − A + εI)δ. With ε, values are unrelated beyond some dozens of sites, and need no centring.

    Variation over longer distances is a surface's job. Leaving it out keeps the equations well conditioned.
    """

    centring = None

    @cached_property
    def roughness(self) -> Roughness:
        decay = DECAY * self.graph.degree.mean()
        return Roughness(
            sparse.vstack([self.graph.root, np.sqrt(decay) * sparse.eye_array(self.size)]), None, "(L+ε)^½·"
        )
