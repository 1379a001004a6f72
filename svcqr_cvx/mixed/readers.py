"""How a random term is read at any points, in a form that a saved fit can hold."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import TINY, Array, Matrix
from svcqr_cvx.geometry.sites import distinct_rows, embed
from svcqr_cvx.geometry.vecchia import Vecchia, root_of
from svcqr_cvx.linalg.covariance import Covariance
from svcqr_cvx.terms.catalogue import export_basis, restore_basis
from svcqr_cvx.terms.kriged import NEIGHBOURS, KrigedBasis, SharedBasis
from svcqr_cvx.terms.surfaces import DetailBasis, SurfaceBasis

AROUND = 3
"""So many sites enclose a point. What the fit cannot know there is alike about as far as the last of them."""


class Stretch(NamedTuple):
    """Makes of a time, the last column, one more coordinate."""

    lonlat: bool
    start: float
    speed: float

    def of(self, points: Array) -> Array:
        return np.column_stack([embed(points[:, :-1], self.lonlat), self.speed * (points[:, -1] - self.start)])


@dataclass(frozen=True, eq=False)
class TermReader:
    """A basis, with any ``stretch`` of its points, and for a detail on a graph its ``spreads``."""

    basis: Any
    stretch: Stretch | None = None
    spreads: tuple[float, ...] = ()

    def at(self, points: Array) -> tuple[Matrix, Array]:
        """The weight of each coefficient at the points, and the share of its variance that they leave out."""
        basis, points = self.basis, self._placed(points)
        if isinstance(basis, KrigedBasis):
            return basis.kriged(points)
        if isinstance(basis, DetailBasis):
            return basis.at(points), basis.left_out(points, *self.spreads)
        if isinstance(basis, SurfaceBasis):  # far from the sites the waves fade to their means
            return basis.at(points) + basis.mean, 1 - basis.nearness(points) ** 2
        return basis.at(points), basis.is_new(points) / basis.unit**2

    def _placed(self, points: Array) -> Array:
        return self.stretch.of(points) if self.stretch else points

    def unseen(self, points: Array, count: int, rng: np.random.Generator) -> Array:
        """Draws of what the coefficients leave out, with a variance of about 1 and a row for each point.

        Equal points get equal values, and on a map near ones get similar values.
        """
        basis, points = self.basis, self._placed(points)
        if isinstance(basis, KrigedBasis):
            places, tree, longest = basis.scaled(points), basis.tree, 1.0
        elif hasattr(basis, "sites") and not isinstance(basis, SharedBasis):
            places, tree, longest = embed(points[:, : basis.coords.shape[1]], basis.lonlat), basis.sites.tree, np.inf
        else:
            first, of_row = distinct_rows(points)
            return rng.normal(size=(len(first), count))[of_row]
        first, of_row = distinct_rows(places)
        if len(first) == 1:
            return rng.normal(size=(1, count))[of_row]
        ranges = np.clip(tree.query(places[first], [min(AROUND, tree.n)])[0][:, 0], TINY, longest)
        factors = Vecchia(places[first], NEIGHBOURS).factors(places[first], ranges)
        return Covariance(sparse.eye_array(len(first), format="csr"), root_of(factors), factors).draw(rng, count)[
            of_row
        ]

    def export(self) -> dict[str, Any]:
        return {"basis": export_basis(self.basis), "stretch": self.stretch, "spreads": self.spreads}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        stretch = state["stretch"] and Stretch(*state["stretch"])
        return cls(restore_basis(state["basis"]), stretch, tuple(state["spreads"]))
