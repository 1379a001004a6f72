"""The one way into the mixed model."""

from collections.abc import Mapping, Sequence

import numpy as np

from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import reml
from svcqr_cvx.mixed.caution import ROUGH_ORDER
from svcqr_cvx.mixed.counts import CountResponse
from svcqr_cvx.mixed.offers import MOST_SURFACES, Offers, TooManySurfaces
from svcqr_cvx.mixed.plan import Plan
from svcqr_cvx.mixed.response import FIRST_ROUNDS, Response
from svcqr_cvx.mixed.result import MixedFit
from svcqr_cvx.mixed.rounds import Round
from svcqr_cvx.mixed.rows import WorkingRows
from svcqr_cvx.mixed.score_test import Outcome, ScoreTest, least_p_value
from svcqr_cvx.mixed.selection import Selection, weak_pieces
from svcqr_cvx.mixed.terms import Rough, TermLevels
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.scaling import Scaling


def fit_mixed(data: Training, loss: Loss, pieces: Sequence[Piece], plan: Plan) -> MixedFit:
    """The mixed model of these rows under this loss, with a constant for each effect and these functions.

    Each piece has one effect, a column and a name of its own. It raises :class:`NoInterval` where the data allow no
    such model.
    """
    model = WorkingModel(_response(data, loss, pieces, plan))
    model.is_lenient = plan.kept_up_to > 0
    offers = Offers(model, data, pieces)
    quantile = getattr(loss, "quantile", 0.5)
    if plan.levels is not None:
        found = _held(model, offers, plan.levels)
        tests = offers.by_name(ScoreTest(model, offers, plan.seed).of_all(found.system))
        return MixedFit(found, offers, plan, quantile, tests)
    if plan.significance is None:
        return MixedFit(_estimated(model, offers, plan), offers, plan, quantile)
    found, tests = _selected(model, offers, plan.significance, plan)
    return MixedFit(found, offers, plan, quantile, tests, _caveat(model.rows, quantile, plan.significance))


def _response(data: Training, loss: Loss, pieces: Sequence[Piece], plan: Plan) -> Response:
    if loss.is_paired and not isinstance(loss, Family):
        raise NoInterval("nothing is known of the variance under a loss of your own with two arguments")
    effects = [piece.effects[0] for piece in pieces if not piece.is_random]
    may_vary = np.isin(np.arange(data.covariates.shape[1]) + 1, effects)
    scaling = Scaling.learn(data.covariates, data.weights, may_centre=data.schema.has_intercept)
    if not plan.standardize:  # the units of a covariate only matter to the model if its effect may vary
        scaling = Scaling(np.where(may_vary, 0.0, scaling.centre), np.where(may_vary, 1.0, scaling.scale))
    has_intercept = data.schema.has_intercept or (plan.adds_intercept and 0 in effects)
    rows = WorkingRows.of(data, loss, scaling, may_vary, plan.used, has_intercept)
    if not isinstance(loss, Family):
        return Response(rows, is_stiffened=not plan.is_departure)
    # An intercept for each row is the user's own model of overdispersion.
    has_row_intercepts = any(piece.axes and len(piece.axes.labels or ()) == len(rows) for piece in pieces)
    return CountResponse(rows, is_known=has_row_intercepts)


def _estimated(model: WorkingModel, offers: Offers, plan: Plan) -> Round:
    """With every piece in the model."""
    sites = offers.unmodelled_sites
    if plan.demeaned is not None:
        model.share_noise(plan.demeaned[model.rows.training], are_free=True)
    elif plan.is_cautious and model.groups is None and sites is not None:
        model.share_noise(sites)
    if plan.is_cautious:
        model.order = ROUGH_ORDER
    offers.enter(model, offers.pieces[:MOST_SURFACES] if plan.is_rough else offers.pieces)
    return reml.estimate(model, adapts=not plan.is_rough)


def _held(model: WorkingModel, offers: Offers, levels: Mapping[str, TermLevels]) -> Round:
    """At given levels. The variances that they stand for depend on the residuals, so those are let settle."""
    for piece in offers.pieces:
        if piece.name in levels:
            offers.enter_at(model, piece, levels[piece.name])
    for _ in range(FIRST_ROUNDS):
        for term in model.terms:
            if own := levels.get(term.piece.name):
                level = own.detail if isinstance(term, Rough) and own.detail else own.level
                term.rescale(model.unit_level(term) / level / term.variance)
        found = Round(model)
        found.absorb()
    return found


def _selected(model: WorkingModel, offers: Offers, significance: float, plan: Plan) -> tuple[Round, dict[str, Outcome]]:
    """With the pieces that pass their tests. Weak ones enter only afterwards: pseudo-observations lean on the fit, so a
    weak piece that was tested from inside would confirm itself."""
    try:
        tests = offers.by_name(Selection(model, offers, significance, plan.seed, plan.n_jobs).run())
    except TooManySurfaces as reason:
        raise ValueError(f"{reason}. Name fewer candidates.") from None
    unasked = [piece.name for piece in offers.intercepts if piece.name not in tests and not plan.keeps_intercept]
    weak = weak_pieces(model, offers, tests, plan.kept_up_to) if model.is_lenient else []
    if not (unasked or weak):
        return Round(model), tests
    model.remove(unasked)
    if len(model.surfaces) + len(weak) <= MOST_SURFACES:
        offers.enter(model, weak)
    return reml.estimate(model), tests


def _caveat(rows: WorkingRows, quantile: float, significance: float) -> str | None:
    n_clusters = np.inf if rows.clusters is None else len(np.unique(rows.clusters))
    least = least_p_value(n_clusters)
    if significance < least:
        cause = f"With {n_clusters} subjects or clusters, a" if least > least_p_value(np.inf) else "A"
        return f"{cause} test of variation has no p-value below {least:.2g}, so none can pass at {significance:g}."
    if rows.quantile != quantile:
        return (
            f"Of {len(rows)} distinct rows, too few lie beyond the quantile {quantile:g} to show how effects vary "
            f"there. That was judged at the quantile {rows.quantile:.2g} instead."
        )
    return None
