"""A user's own loss."""

from collections.abc import Callable
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss, bisect
from svcqr_cvx.model.penalties.custom import convex_expression


class CustomLoss(Loss):
    """A convex loss of the residual, for :class:`Model`.

    Parameters
    ----------
    expression : function from a CVXPY vector of residuals to the vector of their losses
        This alone is enough for the conic solvers.
    prox : function ``(v, t)``, optional
        The minimiser of t·ℓ(r) + ½(r − v)² for each entry; ``t`` is an array too. With ``conjugate``, it opens
        the fast solver.
    conjugate : function of u, optional
        sup (ur − ℓ(r)) for each entry. It makes the certificate independent of the solver.
    domain : (float, float)
        The range of ℓ', on which ``conjugate`` is finite.
    name : str

    Examples
    --------
    >>> import cvxpy as cp
    >>> CustomLoss(lambda r: cp.huber(r, 1.0), name="huber").value(np.array([0.5, 3.0]))
    array([0.25, 5.  ])
    """

    built_in = False

    def __init__(
        self,
        expression: Callable[[Any], Any],
        prox: Callable[[Array, Any], Array] | None = None,
        conjugate: Callable[[Array], Array] | None = None,
        domain: tuple[float, float] = (-np.inf, np.inf),
        name: str = "own",
    ) -> None:
        import cvxpy as cp

        self._shape, self._prox, self._conjugate, self._domain, self.name = expression, prox, conjugate, domain, name
        piece = f"The loss {name!r}"
        if convex_expression(expression, cp.Variable(3), piece).shape != (3,):
            raise ValueError(f"{piece} must give one value for each residual, not their sum.")
        if not domain[0] < 0 < domain[1]:
            raise ValueError(f"{piece} needs a domain with zero strictly inside, got {domain}.")
        if prox and conjugate:
            v = np.linspace(-9, 9, 25)
            r = self.prox(v, 0.7)
            u = np.clip((v - r) / 0.7, *domain)
            if not np.allclose(self.value(r) + self.conjugate(u), u * r, atol=1e-7):
                raise ValueError(f"{piece} has an expression, a prox and a conjugate that do not agree.")

    def __repr__(self) -> str:
        return self.name

    @property
    def is_proven(self) -> bool:
        return self._conjugate is not None

    @property
    def has_prox(self) -> bool:
        return self._prox is not None

    @property
    def domain(self) -> tuple[float, float]:
        return self._domain

    def value(self, r: Array) -> Array:
        import cvxpy as cp

        return np.asarray(self._shape(cp.Constant(r)).value, dtype=float)

    def derivative(self, r: Array) -> Array:
        step = 1e-6 * np.abs(r) + 1e-10
        return (self.value(r + step) - self.value(r - step)) / (2 * step)

    def conjugate(self, u: Array) -> Array:
        if self._conjugate:
            return np.asarray(self._conjugate(u), dtype=float)
        return self.conjugate_near(u, np.zeros_like(u))

    def conjugate_near(self, u: Array, residual: Array) -> Array:
        if self._conjugate:
            return self.conjugate(u)
        # Rounding can put u just outside the domain, so the supremum is taken near the residuals being judged.
        reach = np.abs(residual) + (np.abs(residual).mean() or 1.0)
        r = bisect(lambda r: self.derivative(r) - u, residual - reach, residual + reach)
        return u * r - self.value(r)

    def prox(self, v: Array, step: Array | float) -> Array:
        if self._prox is None:
            raise ValueError(f"The loss {self.name!r} has no prox.")
        return np.asarray(self._prox(v.copy(), step), dtype=float)

    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        return weights @ self._shape(r)

    def rescaled(self, scale: float) -> tuple[Loss, float]:
        factor = float(self.value(np.array([-scale, scale])).mean()) or scale
        return CustomLoss(lambda r: self._shape(scale * r) / factor, name=self.name), factor


class UnsavedLoss(CustomLoss):
    """What a loaded fit has in place of a user's own loss, since no code is saved."""

    def __init__(self, name: str) -> None:
        self.name = name

    def value(self, r: Array) -> Array:
        raise ValueError(f"The loss {self.name!r} was code of your own, which a saved fit does not hold.")
