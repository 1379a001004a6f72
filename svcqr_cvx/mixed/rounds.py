"""One solve of the working model, with the degrees of freedom and the derivatives of its restricted likelihood.

Traces are exact for the preconditioner, and fixed random probes estimate what the sparse terms add to them.
"""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.mixed import SparseBlock
from svcqr_cvx.mixed.terms import NUDGE, RandomTerm, SparseTerm
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.terms.kinds import Slopes

PROBED_ROWS, MOST_PROBES = 15_000, 7
"""A trace's relative error falls with the rows times the probes, which are kept near the first number. Products go
four vectors at a time, so the response and seven probes fill two packs."""
COEFFICIENT_PROBES = 4
"""For what sparse terms take from the dense coefficients. Large data has two, which fill the response's one pack."""
FAINT = 0.03
"""A term with less than this share of the noise's variance hardly moves the fit."""
INFORMATION_ACCURACY = 0.03
"""The information only sets the length of a step."""


class VarianceScore(NamedTuple):
    """For the variance of a sparse block, whose covariance is K at a variance of 1.

    Attributes
    ----------
    score, std : the part of the score from pairs of different rows, and its standard error
    own : the part from each row with itself
    even : the multiple of the noise's score that ``own`` would be, if K's diagonal were the same on every row
    trace, image : tr(PK) and Ku
    """

    score: float
    std: float
    own: float
    even: float
    trace: float
    image: Array


class Round:
    """The model as it was at one solve.

    Attributes
    ----------
    u, theta : the weighted residuals, and the dense coefficients
    places, sparse : where each dense term lies among those, and the block of each sparse term
    coefficient_df : the degrees of freedom of each dense coefficient
    """

    def __init__(self, model: WorkingModel) -> None:
        model.renew()
        self.model = model
        self.system = model.system()
        (self.blocks,) = self.system.fits
        self.places = dict(zip(model.dense, self.blocks.parts[1:], strict=True))
        self.sparse = dict(zip(model.sparse, self.blocks.sparse, strict=True))

        n, precision = len(model.rows), self.blocks.precision
        n_probes = int(np.clip(PROBED_ROWS // n, 1, MOST_PROBES))
        n_signs = 0 if not self.sparse else COEFFICIENT_PROBES if n_probes > 1 else COEFFICIENT_PROBES // 2
        rng = np.random.default_rng(0)
        self._probes = rng.choice([-1.0, 1.0], (n, n_probes))
        pushes = np.sqrt(precision)[:, None] * rng.choice([-1.0, 1.0], (len(precision), n_signs))
        a = np.column_stack([model.response.z, self._probes, np.zeros((n, n_signs))])
        b = np.column_stack([np.zeros((len(precision), 1 + n_probes)), -pushes])
        u, theta = self._solve(a, b)

        self.u, self.theta = u[:, 0], theta[:, 0]
        self._probed = u[:, 1 : 1 + n_probes]
        self.noise = model.response.noise_of(self.u)
        self.coefficient_df = 1 - precision * self.system.dense_variances()
        if n_signs:
            beyond_preconditioner = theta[:, 1 + n_probes :] - self.system.solve_dense(pushes)
            self.coefficient_df -= np.mean(pushes * beyond_preconditioner, axis=1)

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        """From the last round's solution, if that had the same unknowns."""
        model, unknowns = self.model, (self.model.columns, a.shape)
        is_alike = model.last_solution is not None and model.last_solution[0] == unknowns
        solution = model.solve(self.system, a, b, model.last_solution[1] if model.last_solution and is_alike else None)
        model.last_solution = unknowns, solution
        return solution

    def score_of(self, block: SparseBlock) -> VarianceScore:
        """Of a block that the model has, or of one with a variance of zero that it might get."""
        faintness = FAINT / (FAINT + np.mean(block.diagonal))
        block = block._replace(variance=1.0)
        weights, diagonal = self.system.weights[:, 0], block.diagonal[:, None]
        n_probes = self._probes.shape[1]
        columns = np.column_stack([self.u, self._probes])
        images = block.times(columns)
        from_others = images - diagonal * columns
        # While the fit hardly follows this block, the probes' own part of their solution only adds noise to the trace.
        own_part = weights * self._probes
        share = faintness * np.sum(own_part * self._probed) / np.sum(own_part**2)
        off_diagonal = np.sum((self._probed - share * own_part) * from_others[:, 1:]) / n_probes
        on_diagonal = np.sum(self._probed * diagonal * self._probes) / n_probes
        products = self.u * from_others[:, 0]
        std = np.sqrt(np.sum(products**2) * (1 + 1 / n_probes) / 2) / self.noise
        return VarianceScore(
            score=(products.sum() / self.noise - off_diagonal) / 2,
            std=std or np.inf,
            own=(self.u**2 @ diagonal[:, 0] / self.noise - on_diagonal) / 2,
            even=np.sum(weights * diagonal) / np.sum(weights[:, 0] / self.model.response.weights),
            trace=max(off_diagonal + on_diagonal, 0),
            image=images[:, 0],
        )

    @cached_property
    def scores(self) -> dict[SparseTerm, VarianceScore]:
        return {term: self.score_of(block) for term, block in self.sparse.items()}

    @cached_property
    def df(self) -> dict[RandomTerm, float]:
        df = dict[RandomTerm, float]()
        for term, place in self.places.items():
            df[term] = max(float(self.coefficient_df[place].sum()), 0.0)
        return df | {term: block.variance * self.scores[term].trace for term, block in self.sparse.items()}

    def values_of(self, names: Collection[str]) -> Array:
        """What the terms of these pieces add to the fit of each row."""
        theta = np.zeros_like(self.theta)
        for place in (place for term, place in self.places.items() if term.piece.name in names):
            theta[place] = self.theta[place]
        rough = (
            block.variance * self.scores[term].image for term, block in self.sparse.items() if term.piece.name in names
        )
        return sum(rough, self.blocks.apply(theta[:, None])[:, 0])

    def absorb(self) -> None:
        """Let the response follow this solution."""
        model, response, shared = self.model, self.model.response, self.model.shared
        response.weighted_leverage = 1 - float(np.mean(self._probes * self._probed) / np.mean(response.weights))
        shared_df = float(len(model.rows.free))
        if shared:
            shared_df += self.df[shared]
            model.shared_values = shared.variance * self.scores[shared].image
        response.absorb(self.u, shared_df, [(term.by, df) for term, df in self.df.items() if term is not shared])

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and Gilmour, Thompson and Cullis's average information, with the noise profiled out.

        Both are in the ``logs`` of the dense terms, and then of the sparse ones.
        """
        model, precision = self.model, self.blocks.precision
        each = [term.log_slopes() for term in self.places]
        slopes = linalg.block_diag(np.empty((len(model.rows.free), 0)), *each)
        gradient = slopes.T @ (precision * self.theta**2 / self.noise - self.coefficient_df) / 2
        moved = slopes * self.theta[:, None]
        held = precision[:, None] * moved
        products = moved.T @ held - held.T @ self.system.solve_dense(held)
        with_noise = self.theta @ held
        if self.sparse:
            firsts = np.cumsum([0, *(len(term.logs) for term in self.places)])[:-1]
            of_sparse, images = self._sparse_slopes(gradient[firsts].sum())
            gradient = np.r_[gradient, of_sparse]
            solved = model.iterate(self.system, images, tol=INFORMATION_ACCURACY)
            own, mixed = images.T @ solved.u[0], held.T @ solved.theta
            products = np.block([[products, mixed], [mixed.T, (own + own.T) / 2]])
            with_noise = np.r_[with_noise, self.u @ images]
        products -= np.outer(with_noise, with_noise) / (model.response.z @ self.u or 1.0)
        values, vectors = np.linalg.eigh(products)
        return gradient, (vectors * np.abs(values)) @ vectors.T / (2 * self.noise)

    def _sparse_slopes(self, of_dense_variances: float) -> tuple[Array, Array]:
        """For each of the sparse terms' ``logs``: the gradient, and as a column the slope of the covariance times u."""
        variances = {term: block.variance for term, block in self.sparse.items()}
        # Once the noise's variance is profiled out, its score is minus the sum of all the others.
        of_noise = -of_dense_variances - sum(variances[term] * (s.score + s.own) for term, s in self.scores.items())
        gradient, images = [], []
        for term, found in self.scores.items():
            variance = variances[term]
            # Rows that are merely noisier where a covariate is large must not speak for its detail. They may against.
            is_declared = isinstance(term.piece.term, Slopes)
            own = found.own if is_declared else min(found.own, found.even * of_noise)
            gradient.append(variance * (found.score + own))
            images.append(variance * found.image)
            for nudged in map(self.score_of, term.nudged()):
                gradient.append(variance * (nudged.score - found.score) / NUDGE)
                images.append(variance * (nudged.image - found.image) / NUDGE)
        return np.array(gradient), np.column_stack(images)
