"""The working model: a response, the random terms that it has now, and their equations."""

import copy
from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.spectra import USUAL_ORDER
from svcqr_cvx.linalg.mixed import MOST_STEPS, Blocks, DenseBlock, MixedSolution, MixedSystem
from svcqr_cvx.mixed.response import Response
from svcqr_cvx.mixed.terms import (
    DenseTerm,
    Kriged,
    OnAGraph,
    RandomTerm,
    Rough,
    ShapedKriged,
    SharedNoise,
    SparseTerm,
    Waves,
)

ACCURACY = 0.02
"""Of a solution, as a share of its size. The probes that estimate traces are noisier than that."""
FEWEST_ROWS_EACH = 4
"""Where a sparse coefficient has more rows than this, an error of the solution adds up along it."""
STALE = 0.2
"""A preconditioner is kept until a sparse term's variance has changed by this share."""
EXACT = 1e-9
"""The accuracy of the fits of the constants alone."""

INEXACT = (
    f"Conjugate gradients did not solve the mixed model within {MOST_STEPS} steps, so its penalties, tests and errors "
    "are rough. Look for rows that nearly repeat one another, and for weights that differ by many powers of ten."
)


class _Kept(NamedTuple):
    """A system, with all that its Gram matrix depends on."""

    system: MixedSystem
    weights: Array
    columns: list[tuple[DenseTerm, int]]
    variances: dict[SparseTerm, float]


class WorkingModel:
    """Tuning changes it in place. Whatever is derived from a finished one works on a :meth:`copy`.

    Attributes
    ----------
    groups : numbers the rows that share noise, which are at first those of a cluster; or None
    shared_values : that noise at the rows, as last estimated
    order : the middle of the prior on how smooth a surface is
    is_lenient : whether it takes in what has only weak evidence
    limits : what stopped short, in words, by the loop that it stopped. A later estimate replaces an earlier one's.
    last_solution : that of the last round, with the columns that it was for
    """

    def __init__(self, response: Response) -> None:
        self.rows, self.response = response.rows, response
        self.terms = list[RandomTerm]()
        self.groups: Array | None = None
        self.shared_values: Array | float = 0.0
        self.order = USUAL_ORDER
        self.is_lenient = False
        self.limits = dict[str, list[str]]()
        self.last_solution: tuple[object, tuple[Array, Array]] | None = None
        self._kept: _Kept | None = None
        if self.rows.clusters is not None:
            self.share_noise(self.rows.clusters)
        response.start(self._fit_constants)

    def _fit_constants(self) -> None:
        self.renew()
        solved = self.iterate(self.system(), self.response.z[:, None], tol=EXACT)
        self.response.absorb(solved.u[0, :, 0], len(self.rows.free))

    def copy(self) -> Self:
        other = copy.copy(self)
        other.response = copy.copy(self.response)
        other.terms = [copy.copy(term) for term in self.terms]
        other.limits = dict(self.limits)
        return other

    @property
    def dense(self) -> list[DenseTerm]:
        return [term for term in self.terms if isinstance(term, DenseTerm)]

    @property
    def sparse(self) -> list[SparseTerm]:
        return [term for term in self.terms if isinstance(term, SparseTerm)]

    @property
    def surfaces(self) -> list[Waves]:
        return [term for term in self.terms if isinstance(term, Waves)]

    @property
    def shared(self) -> SharedNoise | None:
        return next((term for term in self.terms if isinstance(term, SharedNoise)), None)

    def by_piece(self) -> dict[str, list[RandomTerm]]:
        """A surface comes before its detail."""
        terms = dict[str, list[RandomTerm]]()
        for term in self.terms:
            terms.setdefault(term.piece.name, []).append(term)
        return terms

    def detail_of(self, surface: Waves) -> Rough | None:
        return next((term for term in self.terms if isinstance(term, Rough) and term.piece is surface.piece), None)

    def add_detail(self, surface: Waves, variance: float, shape: tuple[float, ...] | None = None) -> None:
        """With an empty ``shape`` it is on a graph. By default it is so only if its surface is.

        Rows say little of the shape of a slope's detail, so by default it keeps that which the intercept's has now.
        """
        is_on_graph = surface.locations.surface.graph is not None if shape is None else not shape
        beside = [term for term in self.terms if isinstance(term, Kriged) and term.locations is surface.locations]
        if is_on_graph:
            detail: Rough = OnAGraph(surface, variance)
        elif shape is None and beside and not beside[0].effect:
            detail = Kriged(surface, variance, beside[0].learnt)
        else:
            detail = ShapedKriged(surface, variance, shape or ())
        self.terms.insert(self.terms.index(surface) + 1, detail)

    def remove(self, names: Collection[str]) -> None:
        self.terms = [term for term in self.terms if term.piece.name not in names]

    def share_noise(self, groups: Array, are_free: bool = False) -> None:
        """Give each group of rows a random intercept, in place of any that clusters had."""
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.terms = [term for term in self.terms if not isinstance(term, SharedNoise)]
        if np.bincount(self.groups).max() > 1:
            self.terms.append(SharedNoise(self.groups, are_free))

    def renew(self) -> None:
        """Bring the response up to date with the fit. Variances are in units of its noise, and so change with that."""
        ratio = self.response.renew()
        for term in self.terms:
            if not (isinstance(term, SharedNoise) and term.are_free):
                term.rescale(1 / ratio)

    @property
    def ridge_unit(self) -> float:
        """The level of a plain ridge penalty is this over the variance that it stands for."""
        return self.response.unit_level(self.shared_values, self.shared.variance if self.shared else 0.0)

    def unit_level(self, term: RandomTerm) -> float:
        """The level of the term's penalty is this over its variance."""
        return term.unit * self.ridge_unit

    @property
    def columns(self) -> list[tuple[DenseTerm, int]]:
        return [(term, term.size) for term in self.dense]

    def _blocks(self, without: Collection[str] = ()) -> Blocks:
        """The constants come first."""
        constants = DenseBlock(np.ones(len(self.rows)), self.rows.constants, np.zeros(len(self.rows.free)))
        dense = [term.block() for term in self.dense if term.piece.name not in without]
        return Blocks([constants, *dense], [term.block() for term in self.sparse if term.piece.name not in without])

    def system(self) -> MixedSystem:
        """The equations as they are now. The Gram matrix of the last ones is used again if it is still about right."""
        kept, weights = self._kept, self.response.weights
        variances = {term: term.variance for term in self.sparse}
        if kept and kept.weights is weights and kept.columns == self.columns and list(kept.variances) == self.sparse:
            changes = [abs(variances[term] / before - 1) for term, before in kept.variances.items()]
            if max(changes, default=0.0) <= STALE:
                return kept.system.like(self._blocks())
        self._kept = _Kept(MixedSystem([self._blocks()], weights[:, None, None]), weights, self.columns, variances)
        return self._kept.system

    def without(self, system: MixedSystem, names: Collection[str]) -> MixedSystem:
        """The model's equations, less whichever of these pieces it has."""
        rest = self._blocks(names)
        if any(term.piece.name in names for term in self.sparse):
            return MixedSystem([rest], self.response.weights[:, None, None])
        (whole,) = system.fits
        kept = np.ones(len(whole.precision), dtype=bool)
        for term, place in zip(self.dense, whole.parts[1:], strict=True):
            kept[place] = term.piece.name not in names
        return system.like(rest, np.flatnonzero(kept))

    def iterate(
        self, system: MixedSystem, a: Array, b: Array | float = 0.0, tol: float = 0.0, enough: Array | float = 0.0
    ) -> MixedSolution:
        """:meth:`MixedSystem.solve`, which notes if that runs out of steps."""
        solved = system.solve(a[None], b, tol=tol, enough=enough)
        if not solved.is_accurate:
            self.limits["solver"] = [INEXACT]
        return solved

    def solve(
        self, system: MixedSystem, a: Array, b: Array, start: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """u and θ for the columns of both right-hand sides, from a ``start`` if there is one."""
        (blocks,) = system.fits
        if start is None or not blocks.sparse:
            first = self.iterate(system, a, b, tol=1.0)  # the preconditioner's, which without sparse terms is exact
            start = first.u[0], first.theta
        if not blocks.sparse:
            return start
        u, theta = start
        residual = u / self.response.weights[:, None]
        fewest = min(block.covariance.size for block in blocks.sparse)
        accuracy = ACCURACY * np.sqrt(min(FEWEST_ROWS_EACH * fewest / len(self.rows), 1))
        left_of_a = a - residual - blocks.covariance(u) - blocks.apply(theta)
        left_of_b = b - blocks.adjoint(u) + blocks.precision[:, None] * theta
        change = self.iterate(system, left_of_a, left_of_b, enough=accuracy * np.sqrt(np.mean(residual**2, axis=0)))
        return u + change.u[0], theta + change.theta
