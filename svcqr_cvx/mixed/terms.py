"""The random terms of the mixed model. Each is a piece's basis, with the variances that its penalty stands for.

A dense term has a few coefficients, which are eliminated exactly. A sparse one has many, and enters only through the
covariance that it gives the rows.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.geometry.spectra import USUAL_ORDER, matern_shares
from svcqr_cvx.linalg.column_space import column_norms, summing
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.linalg.mixed import DenseBlock, SparseBlock
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.mixed.locations import Locations
from svcqr_cvx.mixed.readers import TermReader
from svcqr_cvx.terms.kinds import Drift, Intercepts
from svcqr_cvx.terms.kriged import KrigedBasis
from svcqr_cvx.terms.pieces import Piece

DENSE_RANGE, SPARSE_RANGE = (-14.0, 14.0), (-np.inf, 10.0)
"""Of the logarithm of a term's variance over the noise's. At a million times, it is as good as zero or free. A sparse
term stops sooner, since conjugate gradients slow down as it grows."""
SHARED_RANGE, FREE_VARIANCE = (np.log(1e-4), np.log(1e4)), 100.0
"""The same for shared noise, and the variance at which a group's intercept takes up 99% of its mean."""
WIDE = 1e8
"""The variance of a curve's straight part, which is as good as free."""
REACH_DOUBT, ORDER_DOUBT = 1.5, 0.7
"""Standard deviations of the normal priors on the logarithms of a reach and an order, which settle them where the data
cannot. Two of them span a factor of 20 in reach, which takes a tenth of the map beyond all of it, and of 4 in order."""
REACH_RANGE, ORDER_RANGE = np.array([-6.0, 4.0]), np.log([1.0, 16.0])
"""Of those logarithms, the first around its usual value. Beyond them the spectrum on a basis no longer changes."""
SLOWEST_GROWTH = 0.25
"""Frequencies grow as a power of the number of waves: 1 on a line, ½ on a plane, and this in four dimensions."""
DIFFERENCE = 1e-4
"""The step of a central difference in a logarithm."""
NUDGE = 0.05
"""The same for a sparse term's shape, whose covariance is worked out less exactly."""
ADAPTIVITY_DOUBT = 0.5
"""The same for a detail's adaptivity, around 0. Its largest value is two of these away."""
DETAIL_RANGE = np.log([1 / 4, 50.0])
"""Of a detail's range over the usual one. At the lower end it reaches only a site's nearest neighbours, and anything
shorter would be noise. Beyond the upper one it is like a Brownian surface at every scale that waves leave to it."""

Learnt = tuple[KrigedBasis, Covariance]


class TermLevels(NamedTuple):
    """What declares a piece with the mixed model's variances, against the loss with its weights as they are.

    A surface also has a ``shape`` for its Matérn penalty and a size, and perhaps the level of a ``detail``. That
    has a ``detail_shape``, its ranges and its adaptivity, unless it is on a graph.
    """

    level: float
    shape: tuple[float, ...] = ()
    n_basis: int = 0
    detail: float | None = None
    detail_shape: tuple[float, ...] = ()


class RandomTerm(ABC):
    """A function on the basis of a ``piece``, times the column ``by``.

    Attributes
    ----------
    logs : the logarithms of its variance, in units of the noise's, and of the numbers of its shape
    unit : the variance that the rows get from a penalty which stands for a variance of 1
    stride, last_step : the share of a Newton step that it takes, and the last that it took
    """

    variance_range: tuple[float, float]
    basis: Any
    unit = 1.0

    def __init__(self, piece: Piece, by: Array, variance: float) -> None:
        self.piece, self.by = piece, by
        (self.effect,) = piece.effects
        self.logs = np.log([variance])
        self.stride = 1.0
        self.last_step: Array | float = 0.0

    @property
    def variance(self) -> float:
        return float(np.exp(self.logs[0]))

    def rescale(self, factor: float) -> None:
        """Multiply its variance."""
        self.logs = np.r_[self.logs[0] + np.log(factor), self.logs[1:]]

    def prior(self, order: float) -> tuple[Array, Array]:
        """The means and the precisions of the ``logs``, where surfaces are expected to have this ``order``."""
        return np.zeros(1), np.zeros(1)

    def limits(self) -> Array:
        """A row with the lowest and the highest of each of the ``logs``."""
        return np.array([self.variance_range]) - np.log(np.mean(self.by**2))

    @property
    def reader(self) -> TermReader:
        return TermReader(self.basis)


class DenseTerm(RandomTerm):
    variance_range = DENSE_RANGE
    table: Tabulated

    @property
    def size(self) -> int:
        return self.table.size

    @abstractmethod
    def variances(self, logs: Array) -> Array:
        """Of its coefficients."""

    def block(self) -> DenseBlock:
        return DenseBlock(self.by, self.table, 1 / self.variances(self.logs))

    def log_slopes(self) -> Array:
        """How the logarithm of each coefficient's variance changes with each of the ``logs``."""
        steps = DIFFERENCE * np.eye(len(self.logs))
        changes = [np.log(self.variances(self.logs + step) / self.variances(self.logs - step)) for step in steps]
        return np.array(changes).T / (2 * DIFFERENCE)


class SparseTerm(RandomTerm):
    variance_range = SPARSE_RANGE
    covariance: Covariance

    def block(self) -> SparseBlock:
        return SparseBlock(self.by, self.covariance, self.variance)

    def nudged(self) -> list[SparseBlock]:
        """Its block with each number of its shape in turn raised by ``NUDGE``."""
        return []


class Waves(DenseTerm):
    """A surface with a Matérn spectrum. Its shape is a reach and an order."""

    def __init__(self, piece: Piece, by: Array, variance: float, locations: Locations, size: int) -> None:
        super().__init__(piece, by, variance)
        self.locations = locations
        self.may_be_rough = locations.surface.graph is None or not isinstance(piece.term, Drift)
        self.basis, self.table = locations.waves(size)
        self.logs = np.r_[self.logs, self.prior(USUAL_ORDER)[0][1:]]

    def prior(self, order: float) -> tuple[Array, Array]:
        means = np.log([1.0, self.basis.geometry.usual_reach, order])
        return means, np.array([0.0, REACH_DOUBT**-2, ORDER_DOUBT**-2])

    def limits(self) -> Array:
        return np.vstack([super().limits(), np.log(self.basis.geometry.usual_reach) + REACH_RANGE, ORDER_RANGE])

    def variances(self, logs: Array) -> Array:
        variance, *shape = np.exp(logs)
        return variance * self.basis.geometry.shares(*shape)

    def resize(self, size: int) -> None:
        """The waves that it keeps keep their variances."""
        before = self.variances(self.logs).max()
        self.basis, self.table = self.locations.waves(size)
        self.rescale(before / self.variances(self.logs).max())

    @property
    def reader(self) -> TermReader:
        return TermReader(self.basis, self.locations.stretch)

    def beyond_basis(self) -> float:
        """The variance of the waves that are too fine for the basis, if its spectrum goes on to twice the frequency."""
        frequencies, size = self.basis.geometry.frequencies, self.size
        middle = frequencies[(size - 1) // 2]
        if not middle > 0 or size >= len(self.locations.sites) - 1:
            return 0.0
        growth = max(np.log2(frequencies[-1] / middle), SLOWEST_GROWTH)
        faster = frequencies[-1] * (np.arange(size, size * 2 ** (1 / growth)) / size) ** growth
        shares = matern_shares(np.r_[frequencies, faster], *np.exp(self.logs[1:]))
        return float(self.variance * shares[size:].sum() / shares[:size].sum())


class DriftingWaves(Waves):
    """Products of waves in space and in time. Their shape is a reach in each."""

    def prior(self, order: float) -> tuple[Array, Array]:
        geometry = self.basis.geometry
        means = np.log([1.0, geometry.usual_reach, geometry.time.usual_reach])
        return means, np.array([0.0, REACH_DOUBT**-2, REACH_DOUBT**-2])

    def limits(self) -> Array:
        in_time = np.log(self.basis.geometry.time.usual_reach) + REACH_RANGE
        return np.vstack([super().limits()[:2], in_time])


class Rough(SparseTerm):
    """The detail beside a surface, which has the same piece."""

    def __init__(self, surface: Waves, variance: float) -> None:
        super().__init__(surface.piece, surface.by, variance)
        self.locations = surface.locations

    @property
    def shape(self) -> tuple[float, ...]:
        return ()


class Kriged(Rough):
    """One with an exponential covariance. Its ``shape`` is its ranges and its adaptivity."""

    def __init__(self, surface: Waves, variance: float, learnt: Learnt) -> None:
        super().__init__(surface, variance)
        self._learnt = learnt

    @property
    def shape(self) -> tuple[float, ...]:
        return *map(float, self.learnt[0].ranges), float(self.learnt[0].adaptivity)

    @property
    def learnt(self) -> Learnt:
        return self._learnt

    @property
    def covariance(self) -> Covariance:  # type: ignore[override]
        return self.learnt[1]

    @property
    def reader(self) -> TermReader:
        return TermReader(self.learnt[0], self.locations.stretch)


class ShapedKriged(Kriged):
    """One whose shape is estimated too. Its ``logs`` end in those of its ranges, and in its adaptivity itself."""

    def __init__(self, surface: Waves, variance: float, shape: tuple[float, ...] = ()) -> None:
        super().__init__(surface, variance, surface.locations.kriged_detail)
        self._usual = self._learnt_at = np.r_[np.log(self._learnt[0].ranges), 0.0]
        self.logs = np.r_[self.logs, np.r_[np.log(shape[:-1]), shape[-1]] if shape else self._usual]

    def _learn(self, logs: Array, keeps_neighbours: bool = False) -> Learnt:
        basis = self._learnt[0].reshaped(np.exp(logs[:-1]), logs[-1], keeps_neighbours)
        return basis, self.locations.covariance_of(basis)

    @property
    def learnt(self) -> Learnt:
        if not np.array_equal(self._learnt_at, self.logs[1:]):
            self._learnt, self._learnt_at = self._learn(self.logs[1:]), self.logs[1:]
        return self._learnt

    def nudged(self) -> list[SparseBlock]:
        each = self.logs[1:] + NUDGE * np.eye(len(self._usual))
        return [SparseBlock(self.by, self._learn(logs, keeps_neighbours=True)[1], self.variance) for logs in each]

    def prior(self, order: float) -> tuple[Array, Array]:
        doubts = np.r_[np.inf, np.full(len(self._usual) - 1, REACH_DOUBT), ADAPTIVITY_DOUBT]
        return np.r_[0.0, self._usual], doubts**-2

    def limits(self) -> Array:
        return np.vstack([super().limits(), self._usual[:-1, None] + DETAIL_RANGE, [0.0, 1.0]])


class OnAGraph(Rough):
    """One that knows only who is whose neighbour."""

    def __init__(self, surface: Waves, variance: float) -> None:
        super().__init__(surface, variance)
        self.basis, self.covariance = self.locations.graph_detail

    @cached_property
    def reader(self) -> TermReader:
        spreads = self.basis.spreads(self.covariance.draw(np.random.default_rng(0)))
        return TermReader(self.basis, self.locations.stretch, spreads)


class Penalised(DenseTerm):
    """A curve or random intercepts, under their own diagonal penalty."""

    def __init__(self, piece: Piece, by: Array, variance: float, basis: Any, points: Array) -> None:
        super().__init__(piece, by, variance)
        self.basis, self.table = basis, Tabulated(basis.in_fit(points))
        stiffness = basis.geometry.stiffness
        self._shares = np.divide(1, stiffness, out=np.zeros_like(stiffness), where=stiffness > 0)
        self.unit = float(self._shares @ column_norms(self.table.values) ** 2) / len(by) or 1.0

    def variances(self, logs: Array) -> Array:
        return np.where(self._shares > 0, np.exp(logs[0]) * self._shares / self.unit, WIDE)


class ManyIntercepts(SparseTerm):
    """Random intercepts of too many groups to eliminate."""

    def __init__(self, piece: Piece, by: Array, variance: float, basis: Any, points: Array) -> None:
        super().__init__(piece, by, variance)
        self.basis = basis
        self.covariance = _independent(basis.in_fit(points))


class SharedNoise(SparseTerm):
    """An intercept for each cluster or repeated site. The fit has none, so to the fit they are noise."""

    variance_range = SHARED_RANGE

    def __init__(self, groups: Array, are_free: bool) -> None:
        piece = Piece("shared noise", Intercepts(None), (0,))
        super().__init__(piece, np.ones(len(groups)), FREE_VARIANCE if are_free else 1.0)
        self.groups, self.are_free = groups, are_free
        self.covariance = _independent(summing(groups).T.tocsr())

    def limits(self) -> Array:
        return np.log([[FREE_VARIANCE] * 2]) if self.are_free else super().limits()


def _independent(indicators: Matrix) -> Covariance:
    return Covariance(indicators, sparse.eye_array(indicators.shape[1], format="csr"))
