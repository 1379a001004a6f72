"""The variances of the working model by restricted maximum likelihood, in damped Newton steps."""

import numpy as np
from scipy import linalg, optimize

from svcqr_cvx.arrays import Array
from svcqr_cvx.mixed.response import RECOVERY, SHORTENING
from svcqr_cvx.mixed.rounds import Round
from svcqr_cvx.mixed.sizing import Sizing, binding_caps
from svcqr_cvx.mixed.terms import Penalised, RandomTerm, SharedNoise
from svcqr_cvx.mixed.working import WorkingModel

SETTLED, CLOSE, NEAR = 0.1, 0.5, 2.0
"""In the log likelihood that one more step would gain. These are about a half, one and two standard errors."""
USUAL_DF = 100
"""Where surfaces and details have more degrees of freedom, those grow in proportion. A gain of g moves the fit about
as much as 2g degrees of freedom do, so a settled fit is then within 0.2% of its own error."""
EXACT = 1e-5
"""The gain at which curves and random intercepts alone have settled. Their variances are reported."""
STEPS_TO_ADAPT, STEPS_TO_SETTLE, MOST_STEPS = 5, 10, 20
"""Since the bases last changed. After the first they are judged even if the variances are not near. After the second,
close is enough, since pseudo-observations and probes keep the likelihood itself moving."""
MOST_ROUNDS = 60
"""In all. Bases change after one or two steps as a rule, and the largest real fits take about half as many."""
LONGEST_STEP = 1.5
"""In any logarithm. The quadratic model of the likelihood holds for about a factor of four."""
DAMPING = 0.2
"""Added to the information, which keeps a flat direction still."""
UNMOVED = 1e-12
"""The room that a number without any is given, since the solver wants some."""

UNSETTLED = (
    "The estimates of the penalties had not settled after {} steps of REML, so the fit may be too rough or too smooth. "
    "Let fewer effects vary, or look for rows that repeat one another or lie far out."
)


def estimate(model: WorkingModel, adapts: bool = True) -> Round:
    """Step until the variances settle, and say in the model's ``limits`` if anything stopped that.

    If it ``adapts``, bases grow and shrink, and details enter and leave. Otherwise it stops as soon as it is near.
    """
    sizing, steps = Sizing(), 0
    is_cheap = {type(term) for term in model.terms} - {SharedNoise} == {Penalised}
    for count in range(1, MOST_ROUNDS + 1):
        found = Round(model)
        found.absorb()
        before = {term: term.logs for term in model.terms}
        gain = step(found) / _leeway(found) + model.response.unsettled
        steps += 1
        is_near = gain < NEAR or steps >= STEPS_TO_ADAPT
        if adapts and is_near and count < MOST_ROUNDS and sizing.adapt(found):
            steps = 0
            continue
        is_settled = steps > 1 and (gain < _tolerance(is_cheap, steps) if adapts else is_near)
        if is_settled or steps == MOST_STEPS:
            break
    for term, logs in before.items():  # the last round is the answer, and its step is not taken
        term.logs = logs
    model.limits["bases"] = binding_caps(found) if adapts else []
    model.limits["variances"] = [] if is_settled else [UNSETTLED.format(count)]
    return found


def _leeway(found: Round) -> float:
    """The factor by which the tolerances grow."""
    return max(sum(df for term, df in found.df.items() if not term.piece.is_random) / USUAL_DF, 1.0)


def _tolerance(is_cheap: bool, steps: int) -> float:
    """A variance that tends to zero never gains less than the exact tolerance, and need not."""
    if steps >= (MOST_STEPS if is_cheap else STEPS_TO_SETTLE):
        return CLOSE
    return EXACT if is_cheap else SETTLED


def step(found: Round) -> float:
    """Move every variance and shape. Returns the log likelihood that this should gain."""
    model, terms = found.model, [*found.places, *found.sparse]
    if not terms:
        return 0.0
    gradient, information = found.derivatives()
    means, precisions = map(np.concatenate, zip(*(term.prior(model.order) for term in terms), strict=True))
    logs, limits = np.concatenate([term.logs for term in terms]), np.vstack([term.limits() for term in terms])
    gradient -= precisions * (logs - means)
    newton = _within_limits(information + np.diag(precisions), gradient, *(limits - logs[:, None]).T)
    ends = np.cumsum([len(term.logs) for term in terms])[:-1]
    steps = dict(zip(terms, np.split(newton, ends), strict=True))
    slopes = dict(zip(terms, np.split(gradient, ends), strict=True))
    gain = 0.0
    for own in model.by_piece().values():
        grows = sum(steps[term][0] for term in own) > 0
        is_held = grows and model.response.is_saturated and own[0] is not model.shared
        gain += abs(sum(slopes[term] @ _move(term, steps[term] * (not is_held)) for term in own)) / 2
    return gain


def _within_limits(information: Array, gradient: Array, lowest: Array, highest: Array) -> Array:
    """Newton's step between these ends. Were it only cut off there, the other numbers would make up for a move that is
    never made."""
    ends = np.clip(lowest, -LONGEST_STEP, 0), np.clip(highest, UNMOVED, LONGEST_STEP)
    factor = linalg.cholesky(information + DAMPING * np.eye(len(gradient)))
    return optimize.lsq_linear(factor, linalg.solve_triangular(factor, gradient, trans="T"), ends, "bvls").x


def _move(term: RandomTerm, step: Array) -> Array:
    """Take a step, and return it as it was taken.

    The average information can miss curvature, so a step that turns back is shortened, and so are the next.
    """
    turns_back = np.sum(step * term.last_step) < 0
    term.stride = SHORTENING * term.stride if turns_back else min(RECOVERY * term.stride, 1.0)
    after = np.clip(term.logs + term.stride * step, *term.limits().T)
    taken = after - term.logs
    term.logs, term.last_step = after, taken
    return taken
