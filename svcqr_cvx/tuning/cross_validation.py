"""Held-out losses along paths of penalty levels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.tuning.folds import Split
from svcqr_cvx.tuning.held_out import HeldOut, batch_sums
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar


class Foldable(Protocol):
    """A model on some rows, which can be declared afresh on a part of them."""

    @property
    def y(self) -> Array: ...

    @property
    def weights(self) -> Array: ...

    def held_out_fits(self, split: Split, path: Sequence[Any], solver: PathSolver) -> tuple[Array, Array]:
        """For each level of the path, the fit of the test rows (a column) and the size of the model."""
        ...


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """``units`` numbers the rows that belong together. ``solver`` holds the name, tol and max_iter."""

    model: Foldable
    splits: list[Split]
    units: Array
    loss: Loss
    solver: tuple[str, float, int | None]
    n_jobs: int | None
    verbose: bool

    def run(self, path: Sequence[Any]) -> tuple[HeldOut, pd.DataFrame]:
        """The losses, and a row for each level with its loss, standard error and mean size."""
        with progress_bar("Cross-validating", self.verbose) as progress:
            tasks = [(fold, path) for fold in range(len(self.splits))]
            losses, sizes, gaps = zip(*parallel_map(self._fold, tasks, self.n_jobs, progress), strict=True)
        if max(gaps):
            warnings.warn(
                f"In cross-validation some fits stopped short, at a gap of up to {max(gaps):.2e}. Raise max_iter.",
                ConvergenceWarning,
                stacklevel=5,
            )
        weights = [batch_sums(self.model.weights[test], self.units[test]) for _, test in self.splits]
        held_out = HeldOut(np.hstack(losses), np.concatenate(weights))
        return held_out, pd.DataFrame(
            {"loss": held_out.mean, "std_error": held_out.error, "size": np.mean(sizes, axis=0)}
        )

    def choose_alpha(self, alphas: Array, selection: str) -> tuple[float, pd.DataFrame]:
        """By the rule "min" or "1se", with a row for each level."""
        held_out, results = self.run(alphas.tolist())
        best = held_out.best if selection == "min" else held_out.first_within_one_error()
        return float(alphas[best]), pd.DataFrame({"alpha": alphas}).join(results).assign(chosen=results.index == best)

    def _fold(self, task: tuple[int, Sequence[Any]]) -> tuple[Array, Array, float]:
        split, solver = self.splits[task[0]], PathSolver(*self.solver)
        (fits, sizes), test = self.model.held_out_fits(split, task[1], solver), split[1]
        residuals = self.model.y[test, None] - fits
        losses = self.model.weights[test, None] * self.loss.value(residuals.ravel()).reshape(residuals.shape)
        return batch_sums(losses, self.units[test]), sizes, solver.worst_gap
