"""An estimator's parameters, apart from the estimator."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from svcqr_cvx.solving import SEARCH_TOL, PathSolver

IS_TRIAL = "is_trial"
"""The key that marks a fit which another will replace. It makes every check, and gives no warning."""


class Options(NamedTuple):
    """How folds and bootstraps are run."""

    n_jobs: int | None = None
    random_state: int | None = 0
    verbose: bool = False


@dataclass(frozen=True, eq=False)
class Settings:
    """Each parameter is an attribute. A ``quiet`` fit repeats no warning or check that an earlier one has made."""

    params: Mapping[str, Any]
    quiet: bool = False

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("params", ()):
            raise AttributeError(name)
        return self.params[name]

    def changed(self, **params: Any) -> Self:
        return replace(self, params={**self.params, **params})

    def for_refit(self, **params: Any) -> Self:
        """For one of many fits to other rows or weights, or at another quantile."""
        rough = {"solver": "auto", "tol": max(self.tol, SEARCH_TOL), "max_iter": None, "n_jobs": 1, "verbose": False}
        return replace(self.changed(**rough | params), quiet=True)

    @property
    def options(self) -> Options:
        return Options(self.n_jobs, self.random_state, self.verbose)

    def path_solver(self) -> PathSolver:
        return PathSolver(self.solver, self.tol, self.max_iter)

    @property
    def checker(self) -> Callable[[str | None], None] | None:
        """:meth:`warn`, or None if checks that only lead to warnings and refusals can be skipped."""
        return None if self.quiet else self.warn

    def warn(self, message: str | None) -> None:
        if message and not (self.quiet or IS_TRIAL in self.params):
            warnings.warn(message, UserWarning, stacklevel=4)
