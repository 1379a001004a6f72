"""A first look at the noise, for the default bandwidth of a model whose own terms have no level for it."""

from collections.abc import Sequence

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.io.training import Training
from svcqr_cvx.mixed import Plan, fit_mixed
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.terms.scaling import robust_scale


def rough_fit(data: Training, functions: Sequence[Piece]) -> tuple[float, Array]:
    """A robust standard deviation of the errors, and the residuals of a median that has all of these functions."""
    try:
        return fit_mixed(data, CheckLoss(), functions, Plan(is_rough=True)).residuals
    except NoInterval:
        return robust_scale(data.y, data.weights), data.y
