"""Held-out losses of a declared model along paths of penalty levels."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from svcqr_cvx.arrays import Array
from svcqr_cvx.io.training import Training
from svcqr_cvx.model import bulk
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.solving import PathSolver
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.tuning.folds import Split, given_folds, is_fold_count, random_folds
from svcqr_cvx.tuning.held_out import HeldOut, batch_sums
from svcqr_cvx.tuning.parallel import parallel_map, progress_bar
from svcqr_cvx.tuning.settings import Settings

Step = tuple[Coefs, dict[str, float]]
"""The coefficients of one candidate, and measures of them such as their ``size``."""
PathRule = Callable[[DeclaredModel, Sequence[Any], PathSolver], Iterable[Step]]
"""Solves the candidates of a path on the training rows of one fold, with any pilot that they need."""


def in_turn(
    size: Callable[[DeclaredModel, Coefs], float], model: DeclaredModel, path: Sequence[Any], solver: PathSolver
) -> Iterator[Step]:
    """The rule for a model that needs no pilot, whose candidates are its levels by name."""
    for levels in path:
        coefs = solver.estimate(model.problem(levels))
        yield coefs, {"size": size(model, coefs)}


class Scores(NamedTuple):
    """``measures`` holds an array of candidates by folds for each name."""

    held_out: HeldOut
    measures: dict[str, Array]

    @classmethod
    def joined(cls, parts: Sequence["Scores"]) -> "Scores":
        losses = np.vstack([part.held_out.losses for part in parts])
        measures = {name: np.vstack([part.measures[name] for part in parts]) for name in parts[0].measures}
        return cls(HeldOut(losses, parts[0].held_out.weights), measures)

    def backwards(self) -> "Scores":
        measures = {name: values[::-1] for name, values in self.measures.items()}
        return Scores(HeldOut(self.held_out.losses[::-1], self.held_out.weights), measures)

    def table(self) -> pd.DataFrame:
        """A row for each candidate with its loss, its standard error and its mean measures."""
        means = {name: values.mean(axis=1) for name, values in self.measures.items()}
        return pd.DataFrame({"loss": self.held_out.mean, "std_error": self.held_out.error, **means})


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """``folds`` takes the place of random ones where ``cv`` is a number."""

    settings: Settings
    data: Training
    model: DeclaredModel
    rule: PathRule
    folds: Callable[[int], list[Split]] | None = None

    @cached_property
    def splits(self) -> list[Split]:
        cv, data, units = self.settings.cv, self.data, self.data.observations.units
        if not is_fold_count(cv):
            are_subjects = bool(data.schema.grouping)
            return given_folds(cv, data.given.data, data.given_y, data.kept, units, are_subjects)
        return self.folds(cv) if self.folds else random_folds(units, cv, self.settings.random_state)

    def run(self, path: Sequence[Any]) -> Scores:
        return self.run_each([path])[0]

    def run_each(self, paths: Sequence[Sequence[Any]]) -> list[Scores]:
        """Every fold of every path is a task of its own."""
        splits, groups, options = self.splits, self.data.observations.units, self.settings.options
        solver = self.settings.solver, self.settings.tol, self.settings.max_iter
        with progress_bar("Cross-validating", options.verbose) as progress:
            tasks = [(fold, path) for path in paths for fold in range(len(splits))]
            work = partial(_fold, self.model, self.rule, splits, groups, solver)
            losses, measures, gaps = zip(*parallel_map(work, tasks, options.n_jobs, progress), strict=True)
        if max(gaps):
            warnings.warn(
                f"In cross-validation some fits stopped short, at a gap of up to {max(gaps):.2e}. Raise max_iter.",
                ConvergenceWarning,
                stacklevel=6,
            )
        weights = np.concatenate([batch_sums(self.data.weights[test], groups[test]) for _, test in splits])
        runs = [slice(first, first + len(splits)) for first in range(0, len(tasks), len(splits))]
        return [
            Scores(
                HeldOut(np.hstack(losses[run]), weights),
                {name: np.column_stack([fold[name] for fold in measures[run]]) for name in measures[0]},
            )
            for run in runs
        ]

    def choose_alpha(self, alphas: Array) -> tuple[float, pd.DataFrame | None]:
        """By the rule "min" or "1se", with a row for each level if there was a choice."""
        if len(alphas) == 1:
            return float(alphas[0]), None
        scores = self.run([{"alpha": alpha} for alpha in alphas.tolist()])
        best = scores.held_out.best if self.settings.selection == "min" else scores.held_out.first_within_one_error()
        results = pd.DataFrame({"alpha": alphas}).join(scores.table())
        return float(alphas[best]), results.assign(chosen=results.index == best)


def _fold(
    model: DeclaredModel,
    rule: PathRule,
    splits: list[Split],
    groups: Array,
    options: tuple[str, float, int | None],
    task: tuple[int, Sequence[Any]],
) -> tuple[Array, Mapping[str, Array], float]:
    (train, test), solver = splits[task[0]], PathSolver(*options)
    (trained, held), fits, measures = model.fold(train, test), [], []
    for coefs, measured in rule(trained, task[1], solver):
        fits.append(held.fitted(coefs))
        measures.append(measured)
    by_name = {name: np.array([measured[name] for measured in measures]) for name in measures[0]}
    losses = bulk.held_out_losses(held.loss.judge, model.y, held.y, np.array(fits)) * model.weights[test]
    return batch_sums(losses.T, groups[test]), by_name, solver.worst_gap
