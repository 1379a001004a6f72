"""A list of quantiles: each level is tuned on its own, and then all are solved together without crossing."""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from svcqr_cvx.checks import check_quantile
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.estimators.presentation import Presented
from svcqr_cvx.model.joint import Joint
from svcqr_cvx.model.solution import Certificate
from svcqr_cvx.solving import PathSolver, warn_unless_certified

CLASSES = ["zero", "constant", "varying"]


class Levelled(Presented):
    _joins_quantiles = True
    """Whether the levels are one problem, or else separate fits."""
    estimators_: list[Self]

    def _fit_levels(self, data: Training) -> None:
        quantiles = [check_quantile(quantile) for quantile in self.quantile]
        if not quantiles or (np.diff(quantiles) <= 0).any():
            raise ValueError(f"quantile must list its levels in rising order, each once; got {self.quantile!r}.")
        parts = [copy.copy(self) for _ in quantiles]
        for position, (part, quantile) in enumerate(zip(parts, quantiles, strict=True)):
            part.__dict__.update(quantile=quantile, _known={}, _quiet=position > 0)
            part._fit(data)
        if self._joins_quantiles:
            self._join(parts)
        else:
            certificate = Certificate.total([part.certificate_ for part in parts])
            self._keep_certificate(certificate, parts[0].solver_, max(part.n_iter_ for part in parts))
        self.estimators_ = parts
        self.coef_, self.intercept_ = (
            np.array([getattr(part, name) for part in parts]) for name in ("coef_", "intercept_")
        )
        ranks = np.max([[CLASSES.index(name) for name in part.structure_] for part in parts], axis=0)
        self._keep_structure([CLASSES[rank] for rank in ranks], any(part._intercept_varies for part in parts))

    def _join(self, parts: list[Self]) -> None:
        joint = Joint([part.problem_ for part in parts], [f"{part.quantile:g}" for part in parts])
        solution = joint.stack([part.solution_ for part in parts], self.tol)
        if solution.certificate.violation > 1e-2 * self.tol or not solution.certificate.certified:
            solver = self.solver if self.solver in ("clarabel", "scs", "osqp", "consensus") else "auto"
            solution = PathSolver(solver, self.tol, self.max_iter).solve(joint.problem, solution)
            warn_unless_certified(solution.certificate, solution.solver)
        self.problem_, self.solution_ = joint.problem, solution
        for model in (self, *parts):
            model._keep_certificate(solution.certificate, solution.solver, solution.n_iter)
        for part, coefs in zip(parts, joint.split(solution.coefs), strict=True):
            part._read(coefs)

    @property
    def _parts(self) -> list[Self]:
        check_is_fitted(self)
        return vars(self).get("estimators_", [self])

    @property
    def _has_levels(self) -> bool:
        return self._parts[0] is not self

    def _by_level(self, frames: list[Any], axis: Any) -> Any:
        if not self._has_levels:
            return frames[0]
        return pd.concat(frames, axis=axis, keys=[part.quantile for part in self._parts], names=["quantile"])

    def _levels_title(self) -> str:
        levels = ", ".join(f"{part.quantile:g}" for part in self._parts)
        return f"{self._parts[0]._title().split(' at ')[0]} at quantiles {levels}"
