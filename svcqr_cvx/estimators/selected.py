"""Standard errors for the estimators whose constant effects are columns that a norm may select among."""

import copy
from typing import Self

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.scaling import Scaling
from svcqr_cvx.inference.refit import Support
from svcqr_cvx.inference.sandwich import Errors, Sandwich, check_width
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.solving import PathSolver


class SelectingRegressor(CertifiedRegressor):
    """The first term of the problem ``_whole`` is the intercept, and its second holds the constant effects.

    Where ``_support`` is set, ``problem_`` has only the columns that it lists.
    """

    _keeps_roughness = False
    _whole: Problem
    _support: Support | None
    _scaling: Scaling
    _centred: bool

    def _contrasts(self, kept: Array) -> Array:
        """What takes the intercept and the ``kept`` coefficients to the user's units."""
        return self._scaling.to_original(kept, self._centred)

    def _clusters(self) -> Array | None:
        return None

    def _expanded(self, coefs: Coefs) -> Coefs:
        self._coefs = self._support.expand(coefs) if self._support else coefs
        return self._coefs

    def _refit(self) -> tuple[Support, Self]:
        """The selected model without its norms, and a copy of this estimator that holds its fit."""
        support, twin = Support(self._whole, self._coefs, self._keeps_roughness), copy.copy(self)
        check_width(sum(term.size for term in support.problem.terms))
        twin.problem_, twin.solution_ = support.problem, PathSolver(tol=1e-8).solve(support.problem)
        if support.is_refit:
            twin._support = support
            twin._read(twin.solution_.coefs)
            twin._keep_structure(self.structure_)
        return support, twin

    def _sandwich(self, data: Training, method: str) -> Errors:
        support, twin = self._refit()
        problem, kept = support.problem, support.columns[self._whole.terms[1].name]
        residual, design = problem.residual(twin.solution_.coefs), support.design()
        sandwich = Sandwich(
            design, data.y, residual, problem.weights, problem.loss, support.hessian(), wide=method == "ker"
        )
        contrasts = np.pad(self._contrasts(kept), ((0, 0), (0, design.shape[1] - 1 - len(kept))))
        if (clusters := self._clusters()) is None:
            std, freedom, name = (
                sandwich.independent(contrasts),
                sandwich.freedom,
                "sandwich" + ", with quantreg's density" * (method == "ker"),
            )
        else:
            std, freedom, name = (
                sandwich.clustered(contrasts, clusters),
                clusters.max(),
                "sandwich, clustered by subject",
            )
        known, positions = sandwich.determined(contrasts), np.r_[0, kept + 1]
        estimate = np.r_[twin.intercept_, twin.coef_][positions]
        return Errors(positions[known], estimate[known], std[known], float(freedom), name, support.is_refit)

    def _bootstrap_errors(self, data: Training, method: str, n_boot: int, units: Array | None = None) -> Errors:
        support, twin = self._refit()
        twin._support = support
        found = CertifiedRegressor._bootstrap_errors(twin, data, method, n_boot)
        return found._replace(method=f"multiplier bootstrap of {n_boot} draws", refitted=support.is_refit)
