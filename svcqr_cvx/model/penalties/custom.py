"""A user's own penalty."""

from collections.abc import Callable
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.penalties.base import Norm


def convex_expression(function: Callable[[Any], Any], argument: Any, piece: str) -> Any:
    """``function(argument)``, refused by name unless CVXPY's rules prove it convex."""
    import cvxpy as cp

    try:
        expression = function(argument)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{piece} could not be built from a CVXPY variable: {error}") from error
    if not isinstance(expression, cp.Expression):
        raise ValueError(f"{piece} must return a CVXPY expression, got {type(expression).__name__}.")
    if not expression.is_convex():
        raise ValueError(
            f"{piece} is not convex by CVXPY's rules: its curvature is {expression.curvature.lower()}. "
            "Only convex models can be solved and certified."
        )
    return expression


class OwnPenalty(Norm):
    """level · f(x) for any convex f ≥ 0 with f(0) = 0. It takes the place of a term's norm.

    ``prox(v, t)`` minimises t·f(x) + ½‖x − v‖². The dual bound is ``conjugate(v)`` = f*(v), or ``dual_norm(v)`` for
    a norm, or both where f* is finite only in that norm's unit ball.
    """

    degree = None
    built_in = False

    def __init__(
        self,
        level: float,
        name: str,
        shape: Callable[[Any], Any],
        prox: Callable[[Array, float], Array] | None = None,
        dual_norm: Callable[[Array], float] | None = None,
        conjugate: Callable[[Array], float] | None = None,
    ) -> None:
        super().__init__(level)
        self.name, self.shape = name, shape
        self._prox, self._dual_norm, self._conjugate = prox, dual_norm, conjugate

    @property
    def is_proven(self) -> bool:
        return bool(self._dual_norm or self._conjugate)

    @property
    def has_prox(self) -> bool:
        return self._prox is not None

    def check(self, size: int) -> None:
        """Refuse a shape that is not convex, and a proximal map or dual bound that belongs to another shape."""
        import cvxpy as cp

        piece = f"The penalty {self.name!r}"
        if convex_expression(self.shape, cp.Variable(size), piece).size != 1:
            raise ValueError(f"{piece} must give one number. Wrap it in cp.sum().")
        unit = self.at(1.0)
        if not abs(unit.value(np.zeros(size))) <= 1e-12:
            raise ValueError(f"{piece} must be zero where the coefficients are.")
        for scale in (0.3, 3.0, 30.0) if self._prox and self.is_proven else ():
            point = scale * np.random.default_rng(0).normal(size=size)
            x = unit.prox(point, 0.7)
            slope = (point - x) / 0.7
            # At a true proximal point Fenchel's inequality is an equation, and the slope is on the dual ball's edge.
            slack = unit.value(x) + unit.conjugate(slope, x) - slope @ x
            reach = unit.dual_norm(slope)
            inside = reach < 1 - 1e-6 and x.any() and not self._conjugate
            if not abs(slack) <= 1e-6 * (1 + unit.value(x)) or reach > 1 + 1e-6 or inside:
                raise ValueError(f"{piece} has an expression, a prox and a dual bound that do not agree.")

    def formula(self, x: str) -> str:
        return f"{self.name}({x})"

    def value(self, x: Array) -> float:
        import cvxpy as cp

        return self.level * float(np.sum(self.shape(cp.Constant(x)).value))

    def expression(self, x: Any) -> Any:
        return self.shape(x)

    def prox(self, v: Array, step: float) -> Array:
        if self._prox:
            return np.asarray(self._prox(v.copy(), step * self.level), dtype=float)
        import cvxpy as cp

        x = cp.Variable(len(v))
        cp.Problem(cp.Minimize(step * self.level * self.shape(x) + cp.sum_squares(x - v) / 2)).solve("CLARABEL")
        return x.value

    def snap(self, x: Array, negative_gradient: Array, step: float) -> Array:
        moved = self.prox(x + step * negative_gradient, step)
        return np.where(np.abs(moved) <= (0 if self._prox else 1e-7 * step * np.abs(negative_gradient).max()), 0.0, x)

    def dual_norm(self, v: Array) -> float:
        return float(self._dual_norm(v / self.level)) if self._dual_norm else 0.0

    def conjugate(self, v: Array, near: Array) -> float:
        if self._conjugate:
            return self.level * float(np.sum(self._conjugate(v / self.level)))
        if self._dual_norm:
            return 0.0
        import cvxpy as cp

        # Rounding can put v just outside the conjugate's domain, so the supremum is taken over a box around the
        # solution. By convexity, a point that is optimal within the box is optimal.
        radius, size = np.abs(near).max() or 1.0, max(self.value(near), abs(float(v @ near))) or self.level
        x = cp.Variable(len(v))
        gain = (radius * v @ x - self.level * self.shape(radius * x)) / size
        program = cp.Problem(cp.Maximize(gain), [cp.abs(x - near / radius) <= 1])
        return size * float(program.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, accept_unknown=True))
