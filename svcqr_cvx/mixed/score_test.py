"""A score test of whether some effects vary, whose law comes from flipping signs.

With the effects constant, let u be the residuals of the working model, and x̃ a covariate less most of what space and
the other covariates explain of it. If its effect varies, x̃u has a smooth pattern. The statistic is
the strongest such pattern over several scales: waves across the map, and neighbourhoods of a few dozen rows, which
are as fine as the sites are dense. Its law is found by flipping the signs of x̃u in small blocks of
neighbours, or by cluster, so it needs neither equal noise nor independence within a block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from svcqr_cvx.arrays import TINY, Array, Sparse
from svcqr_cvx.geometry.spectra import Box
from svcqr_cvx.linalg.column_space import summing
from svcqr_cvx.linalg.mixed import DenseBlock, MixedSystem
from svcqr_cvx.mixed.absorption import Absorption
from svcqr_cvx.mixed.locations import Locations
from svcqr_cvx.mixed.offers import Offers
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.terms.geometry import STILL
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.tuning.folds import blocks

FLIPS = 1999
"""With the rows as they are, that makes 2,000 patterns. A p-value near 0.05 is then known to a tenth of itself."""
TESTED_WAVES, SCALES = 256, 2 * 3 ** np.arange(6)
"""The waves in which a pattern is sought, and how many of them each scale takes in, from a tilted plane on."""
ROWS_PER_BLOCK, FEWEST_BLOCKS, MOST_BLOCKS = 4, 64, 2048
"""Blocks hold nearest neighbours, whose residuals are the most alike. There are enough for a smooth null law, and at
most eight to a tested wave."""
NEIGHBOURHOODS = (6, 24)
"""The numbers of nearest blocks in which a local pattern is sought: the ring that touches a block, and the next."""
MOST_REMOVED = 0.7
"""Of a covariate's smooth part. With all of it gone, a clustered covariate's null effect was too often found."""
ROUNDING = 1e-4
"""Of the statistics, which are summed in single precision."""
EXACT = 1e-8
"""Of standardised covariates, what is smaller than this is rounding."""
SIGNS = np.array([-1, 1], np.float32)


class Outcome(NamedTuple):
    """``statistic`` is in standard deviations of its null law."""

    statistic: float
    p_value: float


class Flips(NamedTuple):
    """The ``block`` of each row, and rows of ``signs`` for the blocks, of which the first flips nothing.

    Each of the ``neighbourhoods`` is a matrix that sums the blocks around each block.
    """

    block: Array
    signs: Array
    neighbourhoods: list[Sparse]


class ScoreTest:
    """Each group is a list of pieces that are tested together, such as those of one factor's indicators.

    ``rival`` is a term of the model that can take up much of the patterns that are sought.
    """

    def __init__(self, model: WorkingModel, offers: Offers, seed: int | None, rival: DenseBlock | None = None) -> None:
        self.model, self._offers, self._seed = model, offers, seed
        self._absorption = rival and Absorption(rival, model.response, FLIPS, seed)
        self._flipping = dict[tuple[Locations, bool, int], Flips]()

    def inside(self, system: MixedSystem, group: list[Piece]) -> Outcome:
        """For a group that the ``system`` may have. Shared noise is a way for the intercept to vary, and goes too."""
        names = [piece.name for piece in group]
        if group[0].effects == (0,) and group[0].axes in self._offers.shared_noise:
            names.append(self._offers.shared_noise[group[0].axes])
        return self.outside(self.model.without(system, names), [group])[0]

    def of_all(self, system: MixedSystem) -> list[Outcome]:
        """For every group of the offers, beside the others that the model has."""
        groups, present = self._offers.groups, self.model.by_piece()
        absent = [k for k, group in enumerate(groups) if group[0].name not in present and group[0].effects != (0,)]
        found = dict(zip(absent, self.outside(system, [groups[k] for k in absent]), strict=True))
        return [found[k] if k in found else self.inside(system, group) for k, group in enumerate(groups)]

    def outside(self, system: MixedSystem, groups: Sequence[list[Piece]]) -> list[Outcome]:
        """For groups that the ``system`` lacks. They share one solve."""
        if not groups:
            return []
        model, rows = self.model, self.model.rows
        effects = np.unique([piece.effects for group in groups for piece in group])
        constants = np.searchsorted(rows.free, effects)
        a = np.column_stack([model.response.z, np.zeros((len(rows), len(effects)))])
        b = np.zeros((len(system.fits[0].precision), 1 + len(effects)))
        b[: len(rows.free), 1:] = rows.to_effects[constants].T
        u, theta = model.solve(system, a, b)
        of_effects, outcomes = b[:, 1:].T @ theta[:, 1:], []
        for group in groups:
            columns = {}
            for locations in dict.fromkeys(map(self._offers.locations, group)):
                own = np.searchsorted(effects, [piece.effects[0] for piece in group if piece.axes == locations.axes])
                # A constant's influence on the estimates is in proportion to what the rest leaves of its covariate.
                left = -u[:, 1 + own] @ np.linalg.pinv(of_effects[np.ix_(own, own)])
                columns[locations] = self._adjusted(effects[own], left / model.response.weights[:, None])
            outcomes.append(self._flip(columns, u[:, 0], self._flips(group)))
        return outcomes

    def _adjusted(self, effects: Array, left: Array) -> Array:
        """The x̃ of some covariates, made orthonormal so that a factor's baseline does not matter.

        Smoothing leaves neighbours with opposite signs, in x as in u, and their products would then seem to have a
        pattern. So x loses only as much of its smooth part as predicts it at rows left out, and never all of it.
        """
        weights, x = self.model.response.weights, self.model.rows.x[:, effects]
        x = x - (effects > 0) * np.average(x, axis=0, weights=weights)
        if not self.model.rows.has_intercept:
            left = left - np.average(left, axis=0, weights=weights)
            if np.linalg.matrix_rank(x, EXACT * np.linalg.norm(x)) < x.shape[1] > 1:
                x, left = x[:, 1:], left[:, 1:]  # a factor with all its levels, of which one says nothing more
        predicted = x - left / (1 - self.model.response.followed)
        share = np.clip(np.sum(weights @ (x * predicted)) / (np.sum(weights @ predicted**2) or 1.0), 0, 1)
        root = np.sqrt(weights)[:, None]
        return np.linalg.qr(root * (x - MOST_REMOVED * share * (x - left)))[0] / root

    def _flip(self, columns: dict[Locations, Array], u: Array, flips: Flips) -> Outcome:
        (block, signs, neighbourhoods), largest = flips, np.abs(u).max()
        patterns, local = [], np.zeros((len(signs), len(neighbourhoods)), np.float32)
        for locations, x in columns.items():
            basis, table = locations.waves(min(TESTED_WAVES, locations.most_waves))
            power = np.zeros((len(signs), table.size), np.float32)
            for column in x.T:
                products = column * u / largest
                shares = self.model.response.weights * column**2  # by which the constant takes up their mean
                totals = np.bincount(block, products)
                sums = table.sums_by_group(block, products) - np.outer(totals, table.sums(shares[None])[0])
                if self._absorption:
                    taken, drawn = self._absorption.of(table, column, u, block)
                    flipped = signs[1:] @ (sums - taken / largest).astype(np.float32) + drawn / np.float32(largest)
                    power += np.vstack([sums.sum(axis=0, dtype=np.float32), flipped]) ** 2
                else:
                    power += (signs @ sums.astype(np.float32)) ** 2
                local += _local_power(flips, totals, np.bincount(block, shares))
            patterns.append(power @ _kernels(basis.geometry.frequencies))
        # A cube root makes sums of squares about normal, so that the scales compete on equal terms.
        roots = np.cbrt(np.hstack([*patterns, local]))
        spread = roots[1:].std(axis=0) + ROUNDING * roots.mean(axis=0) + TINY
        strongest = ((roots - roots[1:].mean(axis=0)) / spread).max(axis=1)
        return Outcome(float(strongest[0]), float(np.mean(strongest >= strongest[0] - ROUNDING)))

    def _flips(self, group: list[Piece]) -> Flips:
        rows, locations = self.model.rows, self._offers.locations(group[0])
        x = rows.x[:, [piece.effects[0] for piece in group]]
        # A covariate of the sites themselves shares whatever the rows of one site have in common.
        whole_sites = locations.are_shared and not _varies_within_sites(x, locations.station)
        # What near neighbours share is a nuisance to the test of a slope, but is itself variation of the intercept.
        size = 1 if locations.is_map and group[0].effects == (0,) and not locations.are_shared else ROWS_PER_BLOCK
        if (key := (locations, whole_sites, size)) not in self._flipping:
            if key not in (kept := self._offers.blocks):
                kept[key] = _blocks(locations, whole_sites, size, rows.clusters)
            block, neighbourhoods = kept[key]
            signs = np.random.default_rng(self._seed).choice(SIGNS, (1 + FLIPS, block.max() + 1))
            signs[0] = 1
            self._flipping[key] = Flips(block, signs, neighbourhoods)
        return self._flipping[key]


def least_p_value(n_clusters: float) -> float:
    """That the test can give. Flipping every sign changes nothing."""
    return max(1 / (1 + FLIPS), 2.0 ** (1 - n_clusters))


def _varies_within_sites(x: Array, site: Array) -> bool:
    """Whether at least half of the variance of these columns is between rows at one site."""
    means = summing(site) @ x / np.bincount(site)[:, None]
    return bool(2 * np.sum((x - means[site]) ** 2) >= np.sum((x - x.mean(axis=0)) ** 2) - EXACT)


def _blocks(locations: Locations, whole_sites: bool, size: int, clusters: Array | None) -> tuple[Array, list[Sparse]]:
    """That of each row, and their neighbourhoods."""
    if clusters is not None:
        return clusters % MOST_BLOCKS, []
    block = _neighbours(locations, whole_sites, size)
    return block, _neighbourhoods(locations, block)


def _neighbours(locations: Locations, whole_sites: bool, size: int) -> Array:
    """Numbers small, compact sets of rows. Where a site is parted, it is at random and not by the response."""
    sites, box = locations.sites, Box.around(locations.sites)
    points, n = box.unit(sites.points) * box.sides, len(sites.of_row)
    count = int(np.clip(n // size, min(n, FEWEST_BLOCKS), MOST_BLOCKS))
    if whole_sites:
        first = np.unique(locations.station, return_index=True)[1]
        return blocks(points[sites.of_row[first]], count)[locations.station]
    order = np.random.default_rng(0).permutation(n)
    return blocks(points[sites.of_row[order]], count)[np.argsort(order)]


def _neighbourhoods(locations: Locations, block: Array) -> list[Sparse]:
    """Those that are small beside the whole, which the waves see anyway."""
    sites = locations.sites
    centres = summing(block) @ sites.points[sites.of_row] / np.maximum(np.bincount(block), 1)[:, None]
    tree, found = KDTree(centres), []
    for count in (count for count in NEIGHBOURHOODS if 4 * count <= len(centres)):
        nearest = tree.query(centres, count)[1].ravel()
        starts = count * np.arange(len(centres) + 1)
        found.append(sparse.csr_array((np.ones(len(nearest), np.float32), nearest, starts), (len(centres),) * 2))
    return found


def _local_power(flips: Flips, totals: Array, shares: Array) -> Array:
    """For each flip and each size of neighbourhood, the sum of the squared totals of the neighbourhoods."""
    flipped = flips.signs.T * totals.astype(np.float32)[:, None]
    flipped -= np.outer(shares.astype(np.float32), flipped.sum(axis=0))
    each = [np.einsum("ij,ij->j", sums := around @ flipped, sums) for around in flips.neighbourhoods]
    return np.reshape(each, (len(each), len(flips.signs))).T


def _kernels(frequencies: Array) -> Array:
    """Gaussian weights on the waves, with a column for each scale."""
    counts = np.unique(np.minimum(SCALES, len(frequencies)))
    slowest = STILL * frequencies.max() + TINY
    return np.exp(-((frequencies[:, None] / np.maximum(frequencies[counts - 1], slowest)) ** 2))
