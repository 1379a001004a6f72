"""A user's own loss."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option
from svcqr_cvx.model.losses.base import Loss, bisect
from svcqr_cvx.model.losses.paired import INVERSE_LINKS, Paired
from svcqr_cvx.model.penalties.custom import convex_expression


class CustomLoss(Loss):
    """A convex loss of the residual, or of the response and the linear predictor, for :class:`Model`.

    Parameters
    ----------
    expression : callable
        The loss, as a function from a CVXPY vector of residuals to the vector of their losses. This alone is enough for
        the conic solvers. A function of two arguments gets the responses y as an array, and the linear predictor η as a
        CVXPY vector. The three below are then about η, and take y as their first argument.
    prox : callable, optional
        The proximal map: ``prox(v, t)`` is the r that minimises t·ℓ(r) + ½(r − v)² for each entry, where ``t`` is an
        array too. Together with ``conjugate``, it lets the fast solver run.
    conjugate : callable, optional
        The function that gives sup (ur − ℓ(r)) for each entry of u. It makes the certificate independent of the solver.
    domain : (float, float), or a function of y that gives both ends
        The range of ℓ', on which ``conjugate`` is finite.
    name : str
        What the loss is called in titles, in messages and in the printed problem.
    link : {"identity", "log", "logit"}
        For a loss of two arguments, the function of the prediction that η is.

    Examples
    --------
    >>> import cvxpy as cp
    >>> CustomLoss(lambda r: cp.huber(r, 1.0), name="huber").value(np.array([0.5, 3.0]))
    array([0.25, 5.  ])
    >>> gamma = CustomLoss(lambda y, eta: eta + cp.multiply(y, cp.exp(-eta)), name="gamma", link="log")
    """

    built_in = False

    def __init__(
        self,
        expression: Callable[..., Any],
        prox: Callable[..., Array] | None = None,
        conjugate: Callable[..., Array] | None = None,
        domain: Any = (-np.inf, np.inf),
        name: str = "own",
        link: str = "identity",
    ) -> None:
        import cvxpy as cp

        self._shape, self._prox, self._conjugate, self._domain, self.name = expression, prox, conjugate, domain, name
        piece, self.link = f"The loss {name!r}", check_option("link", link, INVERSE_LINKS)
        self.is_paired = _count_arguments(expression) == 2
        if self.is_paired:  # it is checked once it has its responses
            return
        if link != "identity" or callable(domain):
            raise ValueError(f"{piece} is of the residual alone. A link, or a domain by row, needs one of (y, eta).")
        if convex_expression(expression, cp.Variable(3), piece).shape != (3,):
            raise ValueError(f"{piece} must give one value for each residual, not their sum.")
        if not domain[0] < 0 < domain[1]:
            raise ValueError(f"{piece} needs a domain with zero strictly inside, got {domain}.")
        self._check_agreement(np.linspace(-9, 9, 25))

    def _check_agreement(self, v: Array) -> None:
        if self._prox and self._conjugate:
            r = self.prox(v, 0.7)
            u = np.clip((v - r) / 0.7, *self.domain)
            if not np.allclose(self.value(r) + self.conjugate(u), u * r, atol=1e-7):
                raise ValueError(f"The loss {self.name!r} has an expression, a prox and a conjugate that do not agree.")

    def __repr__(self) -> str:
        return self.name

    @property
    def is_proven(self) -> bool:
        return self._conjugate is not None

    @property
    def has_prox(self) -> bool:
        return self._prox is not None

    @property
    def domain(self) -> tuple[Any, Any]:
        return self._domain

    def value(self, r: Array) -> Array:
        """The loss of each residual.

        Parameters
        ----------
        r : array
            The residuals.

        Returns
        -------
        array
            ℓ(r) for each entry.
        """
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


class PairedCustomLoss(Paired, CustomLoss):
    """A user's loss of two arguments, turned into one of r = −η."""

    def __init__(self, given: CustomLoss) -> None:
        self._given, self.name, self.link = given, given.name, given.link

    def at(self, observed: Array, trials: Array | float = 1.0) -> Self:
        import cvxpy as cp

        other, piece = super().at(observed)._bound(), f"The loss {self.name!r}"
        if convex_expression(other._shape, cp.Variable(len(observed)), piece).shape != observed.shape:
            raise ValueError(f"{piece} must give one value for each row, not their sum.")
        if (other.domain[0] > 0).any() or (other.domain[1] < 0).any():
            raise ValueError(f"{piece} needs a domain that holds zero in every row.")
        other._check_agreement(np.linspace(-2, 2, len(observed)))
        return other

    def take(self, rows: Array) -> Self:
        return super().take(rows)._bound()

    def _bound(self) -> Self:
        given, y = self._given, self.observed
        prox, conjugate = given._prox, given._conjugate
        low, high = given._domain(y) if callable(given._domain) else given._domain
        self._shape, self._domain = (lambda r: given._shape(y, -r)), (0 * y - high, 0 * y - low)
        self._prox = None if prox is None else lambda v, t: -np.asarray(prox(y, -v, t))
        self._conjugate = None if conjugate is None else lambda u: conjugate(y, -u)
        return self

    def derivative(self, r: Array) -> Array:
        step = 1e-6 * (1 + np.abs(r))
        return (self.value(r + step) - self.value(r - step)) / (2 * step)


class UnsavedLoss(CustomLoss):
    """What a loaded fit has in place of a user's own loss, since no code is saved."""

    def __init__(self, name: str, link: str = "identity") -> None:
        self.name, self.link = name, link

    def mean(self, eta: Array) -> Array:
        return INVERSE_LINKS[self.link](eta)

    def value(self, r: Array) -> Array:
        raise ValueError(f"The loss {self.name!r} was code of your own, which a saved fit does not hold.")


def _count_arguments(function: Callable[..., Any]) -> int:
    """Those that have no default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
