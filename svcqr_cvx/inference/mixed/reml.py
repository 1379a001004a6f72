"""The variances of the working model by restricted maximum likelihood, and the size of each basis.

Steps are Newton's, with the average information of Gilmour, Thompson and Cullis. Traces are exact for the
preconditioner, and fixed random probes estimate what the details add to them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from svcqr_cvx.arrays import Array
from svcqr_cvx.geometry.spectra import USUAL_ORDER
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.mixed.working import WorkingModel
from svcqr_cvx.linalg.mixed import SparseBlock

FIRST_SIZE, SMALLEST_SIZE, MOST_COEFFICIENTS = 64, 16, 2400
MANY_ROWS = 5000
DAMPING, LONGEST_STEP = 0.2, 1.5
SETTLED, NEARLY_SETTLED, MOST_ROUNDS = 0.1, 2.0, 30
"""In units of the log likelihood that one more step would gain."""
EXACT = 1e-5
"""The same for a formula's terms alone, whose steps are cheap and whose variances are reported."""
FAINT = 0.03
"""Of the noise's variance."""
ENTERS, LEAVES = 2.0, 1.0
"""Detail enters when its score is this many standard errors from zero, and leaves below the second."""


def start(model: WorkingModel, part: Part, count: int) -> Part:
    """A part that is one of ``count`` to enter."""
    room = 2 ** int(np.log2(max(MOST_COEFFICIENTS // count, SMALLEST_SIZE)))
    part.size = min(FIRST_SIZE if part.domain.points.shape[1] > 1 else SMALLEST_SIZE, part.domain.most_waves, room)
    part.shape = np.r_[
        np.log(model.first_variance / np.mean(part.by**2)), part.domain.usual_shape(part.size, USUAL_ORDER)
    ]
    part.detail = 0.0
    return part


class DetailScore(NamedTuple):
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
    """One solve of the working model, with all that the next step is read from."""

    def __init__(self, model: WorkingModel) -> None:
        model.renew()
        self.model, self.system = model, model.system()
        (self.blocks,), n, rng = self.system.fits, len(model.y), np.random.default_rng(0)
        root, count = np.sqrt(self.blocks.precision)[:, None], int(np.clip(15_000 // n, 1, 7))
        self._probes = rng.choice([-1.0, 1.0], (n, count))
        signs = rng.choice([-1.0, 1.0], (len(root), (2 if count == 1 else 4) * bool(self.blocks.sparse)))
        a = np.column_stack([model.z, self._probes, np.zeros((n, signs.shape[1]))])
        columns, (last, start) = (model.columns, a.shape), model.last_solve or (None, None)
        b = np.c_[np.zeros((len(root), 1 + count)), -root * signs]
        u, theta = model.solve(self.system, a, b, start if last == columns else None)
        model.last_solve = columns, (u, theta)
        self.u, self.theta, self._probed = u[:, 0], theta[:, 0], u[:, 1 : 1 + count]
        self.df = 1 - self.blocks.precision * self.system.dense_variances()
        """Of each dense coefficient."""
        if signs.size:
            self.df -= np.mean(signs * root * (theta[:, 1 + count :] - self.system.solve_dense(root * signs)), axis=1)
        self.noise = model.noise_of(self.u)

    def score_of(self, block: SparseBlock) -> DetailScore:
        faintness = FAINT / (FAINT + np.mean(block.diagonal))
        block, weights = block._replace(variance=1.0), self.system.weights[:, 0]
        columns, diagonal = np.column_stack([self.u, self._probes]), block.diagonal[:, None]
        images = block.times(columns)
        others = images - diagonal * columns
        # While the fit hardly follows this block, the probes' own part of their solution only adds noise to the trace.
        own, count = weights * self._probes, self._probes.shape[1]
        share = faintness * np.sum(own * self._probed) / np.sum(own**2)
        expected = np.sum((self._probed - share * own) * others[:, 1:]) / count
        on_diagonal = np.sum(self._probed * diagonal * self._probes) / count
        std = np.sqrt(np.sum((self.u * others[:, 0]) ** 2) * (1 + 1 / count) / 2) / self.noise
        return DetailScore(
            score=(self.u @ others[:, 0] / self.noise - expected) / 2,
            std=std or np.inf,
            own=(self.u**2 @ diagonal[:, 0] / self.noise - on_diagonal) / 2,
            even=np.sum(weights * diagonal) / np.sum(weights[:, 0] / self.model.weights),
            trace=max(expected + on_diagonal, 0),
            image=images[:, 0],
        )

    @cached_property
    def details(self) -> list[DetailScore]:
        return [self.score_of(block) for block in self.blocks.sparse]

    @cached_property
    def df_by_part(self) -> list[float]:
        details = iter(self.details)
        return [
            max(float(self.df[place].sum()), 0.0) + (part.detail * next(details).trace if part.detail else 0.0)
            for part, place in zip(self.model.parts, self.blocks.parts[1:], strict=True)
        ]

    def absorb(self) -> None:
        model = self.model
        model.weighted_leverage = 1 - float(np.mean(self._probes * self._probed) / np.mean(model.weights))
        of_subjects = model.subject_variance * self.details[-1].trace if model.subject_variance else 0.0
        if model.subject_variance:
            model.intercepts = model.subject_variance * self.details[-1].image
        model.absorb(self.u, len(model.free) + of_subjects, self.df_by_part)

    def step(self) -> float:
        """Move every variance, reach and order. Returns the log likelihood that this should gain."""
        model, (gradient, information) = self.model, self._derivatives()
        count, variances = 3 * len(model.parts), [block.variance for block in self.blocks.sparse]
        usual = [np.r_[0.0, part.domain.usual_shape(part.size, model.usual_order)] for part in model.parts]
        prior = np.concatenate([*(part.domain.prior_precision for part in model.parts), np.zeros(len(variances))])
        gradient[:count] -= prior[:count] * np.ravel([p.shape - u for p, u in zip(model.parts, usual, strict=True)])
        for damping in DAMPING * 3.0 ** np.arange(20):
            steps = np.linalg.solve(information + np.diag(prior + damping), gradient)
            if np.abs(steps).max(initial=0) <= 2 * LONGEST_STEP:
                break
        steps = np.clip(steps, -LONGEST_STEP, LONGEST_STEP)
        sparse_steps, gain = iter(steps[count:]), 0.0
        sparse_gradient = iter(gradient[count:])
        for k, part in enumerate(model.parts):
            own = slice(3 * k, 3 * k + 3)
            step, slope = np.r_[steps[own], 0.0], np.r_[gradient[own], 0.0]
            if part.detail:
                step[3], slope[3] = next(sparse_steps), next(sparse_gradient)
            if model.is_saturated and step[0] + step[3] > 0:
                step[:] = 0.0
            gain += abs(slope @ _move(part, step, usual[k][1:])) / 2
        if model.subject_variance and not model.has_free_intercepts:
            model.subject_variance = float(np.clip(model.subject_variance * np.exp(steps[-1]), 1e-4, 1e4))
            gain += abs(gradient[-1] * steps[-1]) / 2
        return gain

    def _derivatives(self) -> tuple[Array, Array]:
        """In the logarithms of each surface's three parameters, and then of the sparse blocks' variances."""
        model, precision, system = self.model, self.blocks.precision, self.system
        slopes = linalg.block_diag(np.empty((len(model.free), 0)), *map(_log_slopes, model.parts))
        gradient = slopes.T @ (precision * self.theta**2 / self.noise - self.df) / 2
        moved = slopes * self.theta[:, None]
        held = precision[:, None] * moved
        products, along = moved.T @ held - held.T @ system.solve_dense(held), self.theta @ held
        if self.blocks.sparse:
            variances = np.array([block.variance for block in self.blocks.sparse])
            images = np.column_stack([found.image for found in self.details]) * variances
            u, theta, _ = system.solve(images[None], tol=0.03)
            own = images.T @ u[0]
            products = np.block([[products, held.T @ theta], [theta.T @ held, (own + own.T) / 2]])
            scores, owns, evens = variances * np.array([(d.score, d.own, d.even) for d in self.details]).T
            # Once the noise's variance is profiled out, its score is minus the sum of all the others.
            of_noise = -(gradient[::3].sum() + (scores + owns).sum())
            # Rows that are merely noisier where a covariate is large must not speak for its detail. They may against.
            gradient = np.r_[gradient, scores + np.minimum(owns, evens * of_noise)]
            along = np.r_[along, self.u @ images]
        # The noise's variance is profiled out.
        values, vectors = np.linalg.eigh(products - np.outer(along, along) / (model.z @ self.u or 1.0))
        return gradient, (vectors * np.abs(values)) @ vectors.T / (2 * self.noise)


def _move(part: Part, step: Array, usual: Array) -> Array:
    """Take a step in the logarithms of the shape and of the detail's variance, and return it as it was taken.

    The average information can miss curvature, so a step that turns back is shortened, and so are the next.
    """
    turns = np.repeat([step[:3] @ part.last_step[:3] < 0, step[3] * part.last_step[3] < 0], [3, 1])
    part.stride = np.where(turns, part.stride / 2, np.minimum(1.3 * part.stride, 1.0))
    size, before = -np.log(np.mean(part.by**2)), np.r_[part.shape, np.log(part.detail or 1.0)]
    lowest, highest = np.column_stack([[size - 14, size + 14], part.domain.shape_limits(usual), [-np.inf, size + 10]])
    after = np.clip(before + part.stride * step, lowest, highest)
    part.shape, part.detail = after[:3], float(np.exp(after[3])) if part.detail else 0.0
    part.last_step = (after - before) * [1, 1, 1, bool(part.detail)]
    return part.last_step


def _log_slopes(part: Part) -> Array:
    """How the logarithm of each wave's variance changes with each entry of the shape."""
    ups, downs = ([np.log(part.variances(part.shape + 1e-4 * sign * e)) for e in np.eye(3)] for sign in (1, -1))
    return (np.array(ups) - np.array(downs)).T / 2e-4


def estimate(model: WorkingModel, adapt: bool = True) -> Round:
    """Step until the variances settle. With ``adapt``, bases grow and shrink, and details enter and leave."""
    left, grown, steps = set[Part](), set[Part](), 0
    is_cheap = bool(model.parts) and all(part.domain.is_added and not part.detail for part in model.parts)
    settled, most_steps = (EXACT, 20) if is_cheap else (SETTLED, 10)
    for remaining in range(MOST_ROUNDS, -1, -1):
        found = Round(model)
        found.absorb()
        before = [(part.shape, part.detail) for part in model.parts], model.subject_variance
        gain, steps = found.step() + model.unsettled, steps + 1
        nearly = gain < NEARLY_SETTLED or steps >= 5
        if adapt and nearly and remaining > 3 and _adapt(found, [detail for _, detail in before[0]], left, grown):
            steps = 0
        elif not remaining or (nearly and (gain < settled or not adapt) and steps > 1) or steps >= most_steps:
            for part, (shape, detail) in zip(model.parts, before[0], strict=True):
                part.shape, part.detail = shape, detail
            model.subject_variance = before[1]
            break
    return found


def _adapt(found: Round, variances: list[float], left: set[Part], grown: set[Part]) -> bool:
    """Returns whether the model changed. What has left does not enter again, and what has grown does not shrink."""
    model, changed, scores = found.model, False, iter(found.details)
    room = min(max(len(model.y), MOST_COEFFICIENTS // 4), MOST_COEFFICIENTS) + len(model.free) - len(found.df)
    dfs = {part: found.df[place] for part, place in zip(model.parts, found.blocks.parts[1:], strict=True)}
    edge = {part: df[3 * len(df) // 4 :].sum() for part, df in dfs.items()}
    for part in sorted(
        (part for part in model.parts if not part.domain.is_added), key=lambda part: -edge[part] / part.size
    ):
        # Beside detail, each stored wave is read in every step of conjugate gradients, and must be worth that.
        reading = len(model.y) / 1000 * part.domain.waves(part.size)[0].is_stored
        least = max(reading, part.size / 50, 1.0) if any(variances) else 1.0
        # The fastest quarter of the waves still carries much of the surface, so the next ones would too.
        if (
            edge[part] > max(0.08 * dfs[part].sum(), least)
            and part.size <= room
            and 2 * part.size <= part.domain.most_waves
        ):
            # With many rows, a basis whose fastest waves are followed all but wholly is far too small.
            is_full = len(model.y) >= MANY_ROWS and edge[part] > 0.8 * part.size / 4
            factor = 4 if is_full and 3 * part.size <= room and 4 * part.size <= part.domain.most_waves else 2
            room, changed = room - (factor - 1) * part.size, True
            grown.add(_resized(part, factor * part.size))
        elif (
            part not in grown
            and part.size > SMALLEST_SIZE
            and dfs[part][part.size // 2 :].sum() < 0.01 * dfs[part].sum()
        ):
            _resized(part, part.size // 2)
            changed = True
    growing = changed
    for part, variance in zip(model.parts, variances, strict=True):
        is_faint = variance and (score := next(scores)).score + variance * score.std**2 < LEAVES * score.std
        if is_faint and not part.domain.is_added:
            part.detail, changed = 0.0, True
            left.add(part)
    # The intercept's roughness would pass for that of any effect, and so would what a larger basis is about to take.
    waiting = [p for p, variance in zip(model.parts, variances, strict=True) if not variance and p not in left]
    waiting = [part for part in waiting if part.domain.may_be_rough and part.size < len(part.domain.sites)]
    waiting = [] if model.is_saturated else waiting
    for group in ([part for part in waiting if not part.effect], [] if growing else waiting):
        scored = {part: found.score_of(part.sparse_block()) for part in group}
        if entering := {part: s for part, s in scored.items() if s.score > ENTERS * s.std}:
            for part, score in entering.items():
                part.detail = min(score.score / score.std**2, 0.3 / score.even)
            return True
    return changed


def _resized(part: Part, size: int) -> Part:
    """With the same variance for the waves that it keeps."""
    before, part.size = part.variances().max(), size
    part.shape = part.shape + np.log([before / part.variances().max(), 1, 1])
    return part
