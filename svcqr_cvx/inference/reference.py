"""The mixed model with the same varying effects as a fit, whose posterior says where the truth may lie.

Its smoothness is that of REML, whatever the fit's own penalties or windows are. So the distance between the two shows
the bias of the fit, and the posterior allows for the bias that the mixed model has itself.
"""

from functools import partial

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import ColumnSpace
from svcqr_cvx.mixed import MixedFit, Plan, fit_mixed
from svcqr_cvx.results.fit import REFERENCE, TUNING, VERDICTS, Fit
from svcqr_cvx.terms.kinds import Surface
from svcqr_cvx.terms.pieces import Piece

ROWS_PER_COVARIATE = 10
"""With at least this many rows for each, covariates that the fit dropped stay in, since they may confound others."""


def reference_of(fit: Fit) -> MixedFit:
    """It comes from the model that tuned the fit, if one did and has the same terms. Else it is estimated once."""
    return remember(fit, REFERENCE, "errors and bands", partial(_reference, fit))


def _reference(fit: Fit) -> MixedFit:
    data, pieces, tuning = fit.source.data, _pieces(fit), fit.known.get(TUNING)
    used = np.isin(np.arange(1, len(fit.names)), fit.present) | (ROWS_PER_COVARIATE * len(fit.names) <= len(data.y))
    plan = Plan(
        is_cautious=True,
        used=used,
        adds_intercept=fit.has_intercept or not _spans_one(data),
        demeaned=demeaned_by(fit),
        seed=fit.options.random_state,
    )
    mixed = tuning if tuning and tuning.serves(pieces, plan) else fit_mixed(data, fit.loss, pieces, plan)
    return mixed.cautious


def demeaned_by(fit: Fit) -> Array | None:
    """Numbers the groups of rows whose means the fit took out, if it did."""
    return getattr(getattr(fit.source, "model", None), "within", None)


def _pieces(fit: Fit) -> list[Piece]:
    """Every function that the fit draws or holds, and a varying intercept, which could else pass for any of them."""
    allowed, intercept = fit.source.functions, fit.names[0]
    columns = {*fit.drawn, *(f.column for f in fit.functions if f.column in fit.details.get(VERDICTS, ()))}
    pieces = [piece for piece in allowed if piece.is_random or piece.column in columns]
    beside = [
        piece for piece in allowed if not piece.is_random and (piece.effects != (0,) or piece.column == intercept)
    ]
    if fit.sites is not None and not beside:
        beside = [Piece("", Surface(None, lonlat=fit.sites.lonlat), (0,), axes=fit.axes[0])]
    if fit.has_intercept:
        pieces += [
            piece._replace(name=f"{intercept} beside {piece.name}", effects=(0,), column=intercept) for piece in beside
        ]
    return pieces


def _spans_one(data: Training) -> bool:
    """Whether the covariates add up to a constant, as all the levels of a factor do."""
    if not data.covariates.shape[1]:
        return False
    space, ones = ColumnSpace(data.covariates), np.ones(len(data.y))
    return np.allclose(space.columns @ space.coefficients(ones), ones)
