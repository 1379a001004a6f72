"""From the pieces that a caller offers to the terms that the mixed model can have."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.io.observations import are_the_same
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.mixed.locations import Locations
from svcqr_cvx.mixed.sizing import first_size
from svcqr_cvx.mixed.terms import DriftingWaves, ManyIntercepts, Penalised, TermLevels, Waves
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.terms.catalogue import learn_basis
from svcqr_cvx.terms.kinds import Drift, SharedIntercepts
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.space_time import way_of

MOST_SURFACES = 100
"""At the smallest size of a basis, so many fill two thirds of the room for coefficients."""


class Offers:
    """A curve or random intercepts enter the model at once, as they are declared. Any other function is an effect
    that may vary over some axes, and a surface stands in for it.

    Attributes
    ----------
    groups : the pieces that may vary, with those that are tested together in one list, such as a factor's
    shared_noise : by its axes, the name of each piece that holds what the rows of a station or a date share
    intercepts : a piece for the intercept over each set of axes, whether it was offered or not
    blocks : where the tests keep the rows that flip together, so that later tests of these offers find them
    """

    def __init__(self, model: WorkingModel, data: Training, pieces: Sequence[Piece]) -> None:
        self.data, self.blocks = data, dict[Any, Any]()
        self._terms = [covariate.term for covariate in data.schema.encoder.covariates]
        self.shared_noise = {piece.axes: piece.name for piece in pieces if isinstance(piece.term, SharedIntercepts)}
        self._locations = dict[Axes | None, Locations]()
        self._pieces = dict[tuple[int, Axes | None], Piece]()
        groups = dict[tuple[object, str], dict[str, Piece]]()
        self._group_of = dict[str, int]()
        for piece in pieces:
            if piece.is_random:
                _add_declared(model, data, piece)
                continue
            if piece.axes not in self._locations:
                self._locations[piece.axes] = Locations(piece, data, model.rows.training)
            if self._can_vary(piece, model.rows.free):
                (j,) = piece.effects
                first = self._pieces.setdefault((j, piece.axes), piece)  # one surface does for all of them
                key = self._terms[j - 1] if j else piece.axes, way_of(piece.term)
                groups.setdefault(key, {})[first.name] = first
                self._group_of[piece.name] = list(groups).index(key)
        self.groups = [list(group.values()) for group in groups.values()]
        name = data.schema.effect_names[0]
        self.intercepts = [
            self._pieces.get((0, axes)) or Piece(f"{name} over {own.axes.names}", own.surface, (0,), (), axes, name)
            for axes, own in self._locations.items()
            if len(own.sites) > 1
        ]

    def _can_vary(self, piece: Piece, free: Array) -> bool:
        (j,), locations = piece.effects, self.locations(piece)
        if j:
            return j in free and len(locations.sites) > 1
        is_covariate = locations.axes.covariate is not None  # whose two values its constant effect already tells apart
        return len(locations.sites) > 1 + is_covariate

    @property
    def pieces(self) -> list[Piece]:
        return [piece for group in self.groups for piece in group]

    def by_name(self, outcomes: Sequence[Any]) -> dict[str, Any]:
        """From one for each group to one for each piece that was offered and can be tested."""
        return {name: outcomes[k] for name, k in self._group_of.items()}

    def by_term(self, effects: Iterable[int]) -> list[list[int]]:
        """The effects, with those of one term of the formula together."""
        groups = dict[str, list[int]]()
        for j in effects:
            groups.setdefault(self._terms[j - 1], []).append(j)
        return list(groups.values())

    def locations(self, piece: Piece) -> Locations:
        return self._locations[piece.axes]

    @property
    def shared_sites(self) -> Array | None:
        """Numbers the rows' stations, if those have several rows each."""
        return next((own.station for own in self._locations.values() if own.holds_sites and own.are_shared), None)

    @property
    def unmodelled_sites(self) -> Array | None:
        """The same for the stations of a map, if no piece holds the noise that their rows share."""
        maps = (own for axes, own in self._locations.items() if own.is_map and axes not in self.shared_noise)
        return next((own.station for own in maps if own.are_shared), None)

    def enter(self, model: WorkingModel, pieces: Iterable[Piece]) -> None:
        """Give the model a surface for each."""
        pieces = list(pieces)
        count = len(model.surfaces) + len(pieces)
        if count > MOST_SURFACES:
            raise TooManySurfaces(f"{count} effects would vary at once, and the limit is {MOST_SURFACES}")
        for piece in pieces:
            model.terms.append(self._surface(model, piece, first_size(self.locations(piece), count)))

    def enter_at(self, model: WorkingModel, piece: Piece, levels: TermLevels) -> None:
        """Give the model a surface of this size and shape, and any detail. Their variances are still to be set."""
        surface = self._surface(model, piece, levels.n_basis)
        surface.logs = np.r_[surface.logs[0], np.log(levels.shape)]
        model.terms.append(surface)
        if levels.detail:
            model.add_detail(surface, surface.variance, levels.detail_shape)

    def _surface(self, model: WorkingModel, piece: Piece, size: int) -> Waves:
        by = model.rows.x[:, piece.effects[0]]
        kind = DriftingWaves if isinstance(piece.term, Drift) else Waves
        return kind(piece, by, model.response.first_variance / np.mean(by**2), self.locations(piece), size)


class TooManySurfaces(NoInterval):
    """Unlike other reasons for having no mixed model, this one is the user's to mend."""


def _add_declared(model: WorkingModel, data: Training, piece: Piece) -> None:
    assert piece.axes is not None
    rows, points = model.rows, data.places[piece.axes]
    basis = learn_basis(piece.term, piece.axes, points, data.counts, np.flatnonzero(data.kept))
    points = points[rows.training]
    kind = ManyIntercepts if getattr(basis, "is_sparse", False) else Penalised
    model.terms.append(kind(piece, rows.x[:, 0], model.response.first_variance, basis, points))
    is_grouping = piece.axes.are_groups or isinstance(piece.term, SharedIntercepts)
    if is_grouping and model.shared and are_the_same(basis.at(points).indices, model.shared.groups):
        model.terms.remove(model.shared)  # the clusters have their intercepts in the fit
