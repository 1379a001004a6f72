"""The three methods that give a covariance of a fit's constant effects. Each name that ``errors=`` takes is one of them
with some options.

A method has ``of(fit, n_boot)``, which gives :class:`Errors`. If it ``compares_quantiles``, it also has
``across(fits, effects, n_boot)``, which gives :class:`AcrossQuantiles`.
"""

from svcqr_cvx.inference.covariance.bootstrap import Bootstrap
from svcqr_cvx.inference.covariance.posterior import Posterior
from svcqr_cvx.inference.covariance.sandwich import Sandwich

__all__ = ["Bootstrap", "Posterior", "Sandwich"]
