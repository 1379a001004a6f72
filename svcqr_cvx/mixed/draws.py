"""Draws of how far the working model's estimates may lie from the truth, with smoothing bias and noise together.

Each draw takes true effects from the prior, and noise from the residuals with random signs, and solves the model's
linear equations. Nothing is refitted. The residuals keep the draws true to unequal noise and to clusters.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.io.training import Places
from svcqr_cvx.mixed.rounds import Round
from svcqr_cvx.mixed.sizing import ENTERS, detail_score
from svcqr_cvx.mixed.terms import RandomTerm

FEWEST, MOST = 200, 2000
"""Draws. They give a standard deviation to 5%, or to 1.6%."""
WORK, SPARSE_WIDTH, SPARSE_STEPS = 2e9, 300, 10
"""The multiplications that the draws may take, which is about a second. A sparse term costs about as much as so many
dense columns, in each of so many steps."""
ENTRIES = 2_000_000
"""So many are solved for at a time, which bounds the memory."""
FEWEST_DF = 5.0
"""With four degrees of freedom a t law has no fourth moment, and a few draws would set the whole band."""


class Draws:
    """Every array has the estimates as its first column, and an error in each of the others.

    Attributes
    ----------
    dense : a row for each dense coefficient, the constants first
    coefs : those of each term, apart from shared noise
    """

    def __init__(self, found: Round, seed: int | None) -> None:
        self._found, self._model = found, found.model
        self._rough = {term: block for term, block in found.sparse.items() if term is not found.model.shared}
        n, rng = len(found.u), np.random.default_rng(seed)
        work = n * (len(found.theta) + SPARSE_WIDTH * len(found.sparse)) * (SPARSE_STEPS if found.sparse else 1)
        self.count = int(np.clip(WORK / work, FEWEST, MOST))
        batches = np.array_split(np.arange(self.count), min(1 + self.count * n // ENTRIES, self.count))
        residuals = _residuals(found)
        estimates = [found.theta[:, None], *(block.coefs(found.u)[:, None] for block in self._rough.values())]
        dense, *rough = zip(estimates, *(self._draw(residuals, rng, len(batch)) for batch in batches), strict=True)
        self.dense = np.hstack(dense)
        self.coefs: dict[RandomTerm, Array] = {term: self.dense[place] for term, place in found.places.items()}
        for term, columns in zip(self._rough, rough, strict=True):
            self.coefs[term] = np.hstack(columns, dtype=np.float32)

    def _draw(self, residuals: Array, rng: np.random.Generator, size: int) -> list[Array]:
        """Errors of the dense coefficients, and then of each sparse term's."""
        found, model, noise = self._found, self._model, self._model.response.noise
        groups = np.arange(len(residuals)) if model.groups is None else model.groups
        a = residuals[:, None] * rng.choice([-1.0, 1.0], (groups.max() + 1, size))[groups]
        a *= _doubt(rng, groups.max(), size)
        truths = {}
        for term, block in self._rough.items():
            truths[term] = np.sqrt(noise * block.variance) * block.covariance.draw(rng, size)
            a += block.by[:, None] * block.covariance.at_rows(truths[term])
        b = np.sqrt(noise * found.blocks.precision)[:, None] * rng.normal(size=(len(found.theta), size))
        for place in found.places.values():
            b[place] *= _doubt(rng, found.coefficient_df[place].sum(), size)
        u, theta = model.solve(found.system, a, b)
        errors = (block.coefs(u.T).T - truths[term] for term, block in self._rough.items())
        return [theta, *(each.astype(np.float32) for each in errors)]

    def of_constants(self, weights: Array) -> Array:
        """Their sum with a weight for each effect."""
        rows = self._model.rows
        return weights[rows.free] @ rows.to_effects @ self.dense[: len(rows.free)]

    def of_functions(self, weights: Mapping[str, float], places: Places, rng: np.random.Generator) -> Array:
        """Their sum with a weight for each piece, by its name, and a row for each point."""
        n_points = len(next(iter(places.values())))
        values = np.zeros((n_points, 1 + self.count))
        for name, terms in self._model.by_piece().items():
            if not (weight := weights.get(name)):
                continue
            unseen = np.full(n_points, self._unresolved.get(name, 0.0))
            for term in terms:
                assert term.piece.axes is not None
                shares, left_out = term.reader.at(places[term.piece.axes])
                values += weight * (shares @ self.coefs[term])
                unseen += term.variance * left_out
            fresh = rng.normal(size=(n_points, self.count))
            values[:, 1:] += weight * np.sqrt(self._model.response.noise * unseen)[:, None] * fresh
        return values

    @property
    def left_out(self) -> dict[RandomTerm, tuple[float, float]]:
        """For each term that has draws: its variance, and that which it has at scales finer than its basis."""
        noise, surfaces = self._model.response.noise, self._model.surfaces
        finer: dict[RandomTerm, float] = {own: self._unresolved.get(own.piece.name, 0.0) for own in surfaces}
        return {term: (noise * term.variance, noise * finer.get(term, 0.0)) for term in self.coefs}

    @cached_property
    def _unresolved(self) -> dict[str, float]:
        """The variance of each surface at scales finer than its basis: as its spectrum suggests, but no more than would
        have shown in the residuals as detail."""
        unresolved = {}
        for surface in (surface for surface in self._model.surfaces if surface.may_be_rough):
            score = detail_score(self._found, surface)
            hidden = (max(score.score, 0) / score.std + ENTERS) / score.std
            at_rows = hidden * np.mean(surface.locations.detail[1].diagonal)
            unresolved[surface.piece.name] = min(surface.beyond_basis(), at_rows)
        return unresolved


def _doubt(rng: np.random.Generator, df: float, count: int) -> Array:
    """Factors for a standard deviation that is itself estimated, with about this many degrees of freedom."""
    df = max(df, FEWEST_DF)
    return np.sqrt(df / rng.chisquare(df, count))


def _residuals(found: Round) -> Array:
    """With any shared noise left in, and enlarged to make up for what the fit took from them."""
    model, response = found.model, found.model.response
    weights, groups, own_share = response.weights, model.groups, model.rows.copies**-0.5
    if groups is None or model.shared is None:
        centred = response.errors - np.average(response.errors, weights=weights)
        return own_share * _sized(centred, weights, found.noise)
    residual = found.u / weights + model.shared.variance * found.scores[model.shared].image
    masses = np.bincount(groups, weights)
    means = np.bincount(groups, weights * residual) / masses
    within = _sized(residual - means[groups], weights, found.noise * (1 - len(masses) / len(groups)))
    between = _sized(means, 1 / (model.shared.variance + 1 / masses), found.noise)
    return own_share * within + between[groups]


def _sized(values: Array, weights: Array, mean_square: float) -> Array:
    return values * np.sqrt(mean_square / (np.mean(weights * values**2) or 1.0))
