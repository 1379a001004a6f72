"""A score test of whether some effects vary, whose law comes from flipping signs.

With the effects constant, let u be the residuals of the working model, and x̃ a covariate less most of what space and
the other covariates explain of it. If its effect varies, x̃u has a smooth pattern. The statistic is
the strongest such pattern over several scales. Its law is found by flipping the signs of x̃u in small blocks of
neighbours, or by subject, so it needs neither equal noise nor independence within a block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.mixed.domain import MOST_BLOCKS, Domain
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.mixed.working import WorkingModel
from svcqr_cvx.linalg.mixed import MixedSystem
from svcqr_cvx.linalg.tabulated import Tabulated
from svcqr_cvx.terms.geometry import SpectralGeometry

FLIPS, TESTED_WAVES, MOST_REMOVED = 1999, 256, 0.7
SIGNS = np.array([-1, 1], np.float32)


class Outcome(NamedTuple):
    """``statistic`` is in standard deviations of its null law."""

    statistic: float
    p_value: float


class ScoreTest:
    """Each candidate is a list of parts that are tested together, such as those of one factor's indicators."""

    def __init__(self, model: WorkingModel, seed: int | None) -> None:
        self.model, self.seed, self._flipping = model, seed, dict[tuple[Domain, bool], tuple[Array, Array]]()

    def outside(self, candidates: Sequence[list[Part]], system: MixedSystem) -> list[Outcome]:
        """For candidates that the ``system`` lacks. They share one solve."""
        model, effects = self.model, sorted({part.effect for parts in candidates for part in parts})
        constants, (blocks,) = np.searchsorted(model.free, effects), system.fits
        a, b = np.zeros((1, len(model.y), 1 + len(effects))), np.zeros((len(blocks.precision), 1 + len(effects)))
        a[0, :, 0], b[constants, 1 + np.arange(len(effects))] = model.z, 1.0
        u, theta = model.solve(system, a[0], b)
        outcomes = []
        for parts in candidates:
            columns = {}
            for domain in dict.fromkeys(part.domain for part in parts):
                own = np.searchsorted(effects, [part.effect for part in parts if part.domain is domain])
                # A constant's influence on the estimates is in proportion to what the rest leaves of its covariate.
                left = -u[:, 1 + own] @ np.linalg.pinv(theta[np.ix_(constants[own], 1 + own)]) / model.weights[:, None]
                columns[domain] = self._adjusted(np.array(effects)[own], left)
            # A covariate of the sites themselves shares whatever the rows of one site have in common.
            domain, x = parts[0].domain, np.column_stack([part.by for part in parts])
            whole_sites = domain.repeats and not domain.varies_within_sites(x)
            outcomes.append(self._flip(columns, u[:, 0], *self._flips(domain, whole_sites)))
        return outcomes

    def inside(self, parts: list[Part], system: MixedSystem) -> Outcome:
        return self.outside([parts], self.model.without(system, parts))[0]

    def _adjusted(self, effects: Array, left: Array) -> Array:
        """The x̃ of some covariates, made orthonormal so that a factor's baseline does not matter.

        Smoothing leaves neighbours with opposite signs, in x as in u, and their products would then seem to have a
        pattern. So x loses only as much of its smooth part as predicts it at rows left out, and never all of it.
        """
        weights, x = self.model.weights, self.model.x[:, effects]
        x = x - (effects > 0) * np.average(x, axis=0, weights=weights)
        if not self.model.has_intercept:  # a factor may then have all its levels, of which one says nothing more
            kept = slice(int(np.linalg.matrix_rank(x, 1e-8 * np.linalg.norm(x)) < x.shape[1] > 1), None)
            x, left = x[:, kept], (left - np.average(left, axis=0, weights=weights))[:, kept]
        predicted = x - left / (1 - self.model.followed)
        share = np.clip(np.sum(weights @ (x * predicted)) / (np.sum(weights @ predicted**2) or 1.0), 0, 1)
        root = np.sqrt(weights)[:, None]
        return np.linalg.qr(root * (x - MOST_REMOVED * share * (x - left)))[0] / root

    def _flip(self, columns: dict[Domain, Array], u: Array, blocks: Array, signs: Array) -> Outcome:
        patterns = []
        for domain, x in columns.items():
            table, geometry = _waves(domain)
            power = np.zeros((len(signs), table.size), np.float32)
            for column in x.T:
                t = column * u / np.abs(u).max()
                (mean,) = table.sums((self.model.weights * column**2)[None])  # which the constant effect takes up
                sums = table.sums_by_group(blocks, t) - np.outer(np.bincount(blocks, t), mean)
                power += (signs @ sums.astype(np.float32)) ** 2
            patterns.append(power @ _kernels(geometry.frequencies))
        # A cube root makes sums of squares about normal, so that the scales compete on equal terms.
        roots = np.cbrt(np.hstack(patterns))
        spread = roots[1:].std(axis=0) + 1e-4 * roots.mean(axis=0) + 1e-300
        strongest = ((roots - roots[1:].mean(axis=0)) / spread).max(axis=1)
        return Outcome(float(strongest[0]), float(np.mean(strongest >= strongest[0] - 1e-4)))

    def _flips(self, domain: Domain, whole_sites: bool) -> tuple[Array, Array]:
        """The block of each row, and rows of signs for the blocks. The first row flips nothing."""
        if (key := (domain, whole_sites)) not in self._flipping:
            subjects = self.model.subjects
            blocks = domain.blocks(whole_sites) if subjects is None else subjects % MOST_BLOCKS
            signs = np.random.default_rng(self.seed).choice(SIGNS, (1 + FLIPS, blocks.max() + 1))
            signs[0] = 1
            self._flipping[key] = blocks, signs
        return self._flipping[key]


def _waves(domain: Domain) -> tuple[Tabulated, SpectralGeometry]:
    return domain.waves(min(TESTED_WAVES, domain.most_waves))


def _kernels(frequencies: Array) -> Array:
    """Gaussian weights on the waves: a column for each scale, each taking in about three times as many as the last."""
    counts = np.unique(np.minimum(2 * 3 ** np.arange(6), len(frequencies)))
    cutoffs = np.maximum(frequencies[counts - 1], 1e-6 * frequencies.max() + 1e-300)
    return np.exp(-((frequencies[:, None] / cutoffs) ** 2))
