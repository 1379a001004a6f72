"""Over-relaxed consensus ADMM, which needs only proximal maps, and so takes a user's own loss or penalty.

    r = prox_{pieces/ρ}(v),  β = argmin ½β'Hβ + ½Σᵢ ρᵢ(t − Kβ + v − 2r)ᵢ² with Cβ = c,  v ← v + 1.6(t − Kβ − r)

K stacks the design, the boxed rows and the copied coefficients, and t their targets.
"""

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array
from svcqr_cvx.fast.general.stacked import Stacked
from svcqr_cvx.fast.rebalancing import Schedule, checkpoints
from svcqr_cvx.linalg.column_space import column_norms
from svcqr_cvx.linalg.normal import NormalSystem
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution, best_of
from svcqr_cvx.model.solver import Solver, with_exact_zeros

RELAXATION = 1.6
SCHEDULE = Schedule(steps_per_round=3, rounds_per_check=10, slowing=12, memory=15)


class Consensus(Solver):
    """Every piece gets a copy of what it depends on. One factorised system reconciles the copies."""

    name, rank, general = "consensus", 95, True

    def refusal(self, problem: Problem) -> str | None:
        pieces = [problem.loss, *(term.norm for term in problem.terms if term.norm)]
        if not (problem.is_proven and all(piece.has_prox for piece in pieces)):  # type: ignore[attr-defined]
            return "each piece of your own needs a prox and a dual bound"
        return None

    def solve(self, problem: Problem, tol: float, max_iter: int | None, start: Solution | None) -> Solution:
        stacked = Stacked(problem, windows=False)
        iterate, found = _Iterate(stacked), list[Solution]()
        for n_iter in checkpoints(iterate, SCHEDULE, max_iter or 50_000):
            coefs, dual = stacked.coefs(iterate.beta), stacked.dual(iterate.u[: iterate.n_rows], iterate.nu)
            found = [best_of(with_exact_zeros(problem, coefs, dual, tol, self.name, n_iter), *found)]
            if found[0].certificate.certified:
                break
        return found[0]


class _Iterate:
    """The state holds, for each row, its residual plus its scaled multiplier, weighted by √ρ.

    Coefficients under a group norm or an own penalty are rows too, with a residual of minus their value.
    """

    def __init__(self, stacked: Stacked) -> None:
        self.stacked, self.n, self.n_rows = stacked, len(stacked.y), len(stacked.y) + len(stacked.target)
        self.own = [(term, term.norm) for term in stacked.terms if term.norm and not term.norm.built_in]
        parts = [np.arange(stacked.size)[stacked.parts[term.name]] for term, _ in self.own]
        self.copied = np.concatenate([stacked.members, *parts])
        copies = sparse.eye_array(stacked.size, format="csr")[self.copied]
        self.system = NormalSystem(stacked.a, sparse.vstack([stacked.m, copies]), stacked.hessian, stacked.c)
        self.target = np.r_[stacked.y, stacked.target, np.zeros(len(self.copied))]
        self.kind = np.repeat([0, 1, 2], [self.n, len(stacked.target), len(self.copied)])
        # Rows on coefficients start as stiff as the loss makes a typical column.
        stiffness = float(np.median(column_norms(stacked.a) ** 2)) or 1.0
        self._use(np.array([1.0, stiffness / 4, stiffness / 4]))
        self.state, self._earlier = self.root * self.target, list[Array]()

    def _use(self, rhos: Array) -> None:
        self.rhos, self.rho = rhos, rhos[self.kind]
        self.root, self.solve = np.sqrt(self.rho), self.system.factor(self.rho)

    def _prox(self, v: Array) -> Array:
        stacked, (loss_rho, row_rho, copy_rho) = self.stacked, self.rhos
        unit, problem = stacked.unit, stacked.problem
        rows, boxed, grouped, own = np.split(v, [self.n, self.n_rows, self.n_rows + len(stacked.members)])
        lengths = np.sqrt(np.bincount(stacked.owners, grouped**2, len(stacked.levels)))
        pieces = [
            problem.loss.prox(unit * rows, problem.weights * unit / (stacked.weight * loss_rho)) / unit,
            boxed - np.clip(boxed, stacked.low / row_rho, stacked.high / row_rho),
            grouped * np.maximum(1 - stacked.levels / (copy_rho * lengths + 1e-300), 0)[stacked.owners],
        ]
        for term, penalty in self.own:
            scale, mine, own = unit * stacked.maps[term.name], own[: term.size], own[term.size :]
            pieces.append(-penalty.prox(-scale * mine, scale**2 / (unit * stacked.weight * copy_rho)) / scale)
        return np.concatenate(pieces)

    def step(self) -> None:
        stacked, v = self.stacked, self.state / self.root
        self.residual = self._prox(v)
        self.u = self.rho * (v - self.residual)
        right_side = self.rho * (self.target - self.residual) + self.u
        b = stacked.adjoint(right_side[: self.n_rows]) + np.bincount(
            self.copied, right_side[self.n_rows :], stacked.size
        )
        self.beta, nu = self.solve(b, stacked.c_target)
        self.nu = -nu
        fit = np.concatenate([stacked.fit(self.beta), self.beta[self.copied]])
        self.state += RELAXATION * self.root * (self.target - fit - self.residual)

    def rebalance(self) -> bool:
        """Set each kind's ρ so that its residuals and its multipliers have been travelling alike."""
        earlier, self._earlier = self._earlier, [self.residual, self.u]
        if not earlier:
            return False
        primal, dual = (
            np.sqrt(np.bincount(self.kind, (a - b) ** 2, 3)) for a, b in zip(earlier, self._earlier, strict=True)
        )
        ratio = np.divide(dual, primal * self.rhos, out=np.ones(3), where=(primal > 0) & (dual > 0))
        if np.abs(np.log(ratio)).max() < np.log(4):
            return False
        self._use(self.rhos * np.clip(np.sqrt(ratio), 1 / 4, 4))
        self.state[:] = self.root * (self.residual + self.u / self.rho)
        return True
