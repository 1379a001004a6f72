"""Held-out loss of several models on the same folds, with paired errors."""

from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_count, suggestion
from svcqr_cvx.estimators.comparing.entrants import named_clones
from svcqr_cvx.estimators.comparing.fitting import Entrant, OwnEntrant, forecasts
from svcqr_cvx.estimators.comparing.judging import Jury
from svcqr_cvx.estimators.comparing.rivals import RivalEntrant, strict_factors
from svcqr_cvx.estimators.comparing.rows import Contest
from svcqr_cvx.estimators.comparing.splitting import fold, without_new_levels
from svcqr_cvx.linalg.threads import serial_blas
from svcqr_cvx.tuning.held_out import HeldOut
from svcqr_cvx.tuning.parallel import progress_bar, thread_count

LARGEST_SEED = 2**32 - 1
"""That scikit-learn takes."""


def compare(
    models: Any,
    data: Any,
    y: Any = None,
    *,
    cv: Any = 5,
    folds: str = "random",
    coords: Any = None,
    time: Any = None,
    groups: Any = None,
    loss: Any = None,
    sample_weight: Any = None,
    baseline: Any = "best",
    n_jobs: int | None = None,
    random_state: int | None = 0,
    verbose: bool = False,
) -> pd.DataFrame:
    """The held-out loss of each model on the same folds, and how far it lies from the best one's.

    Every model is fitted afresh on each fold, tuning included.

    Parameters
    ----------
    models : dict or list
        Estimators by name, or a list of them. They are cloned, and never changed. Any scikit-learn regressor may be
        among them, and for yes or no any classifier with ``predict_proba``. Such a rival gets the columns that our
        models predict from, with text as indicators and dates as days. A ``Pipeline`` gets those columns as they are.
    data : DataFrame (pandas, GeoPandas, polars or Arrow), array or sparse matrix
        The rows, with every column that a model names.
    y : str or array of shape (n_samples,), optional
        The response, as the name of a column or as values. By default it is that of our models' formulas.
    cv : int, scikit-learn splitter or list of (train, test)
        The number of folds, or the folds themselves.
    folds : {"random", "blocks", "groups", "forward"}
        What is held out: random rows, contiguous regions, whole groups, or each period after training on all earlier
        ones. Random folds keep the rows of one cluster or subject together.
    coords : list of str, optional
        The columns of the coordinates, for blocks. By default they are those of our models, or the geometry.
    time : str, optional
        The column of numbers or dates, for folds forward in time. By default it is that of our models.
    groups : str or array of shape (n_samples,), optional
        The groups to keep whole, as the name of a column or as labels. By default they are our models' ``cluster`` or
        ``subject``, and under ``folds="groups"`` otherwise those of their ``re()``.
    loss : str or CustomLoss, optional
        The loss that scores all models: ``"squared"``, ``"check"``, ``"check(0.9)"``, or a family such as
        ``"poisson"`` or ``"tweedie(1.5)"``. By default it is that of the first of our models, and all must then aim at
        the same thing.
    sample_weight : array of shape (n_samples,), or the name of a column, optional
        The weight of each row, in the fits and in the mean loss. Rows of weight zero are dropped.
    baseline : "best", "first", or the name of a model
        The model from which the differences are taken.
    n_jobs : int, optional
        How many folds are fitted at once; -1 uses all cores. The results do not depend on it.
    random_state : int or None
        The seed of the folds, and of any model whose own ``random_state`` is None.
    verbose : bool
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        A row for each model, in the order given. It has the mean held-out ``loss`` with its ``std_error``, the
        ``difference`` from the baseline with its paired ``difference_error``, and the ``seconds`` of all its folds.
        Its ``attrs`` name the ``loss``, the ``baseline`` and the independent ``unit`` that the errors go by, and give
        ``n_units`` and the ``n_rows`` that were scored.

    Raises
    ------
    ValueError
        If the models have different responses or aims, or if one cannot be fitted. The message names the model.

    Notes
    -----
    The errors show how the result would vary with other held-out units. They leave out how the fits would vary with
    other training rows, and any dependence between units. From five blocks or periods they are rough.

    Examples
    --------
    >>> import svcqr_cvx as sv
    >>> from sklearn.neighbors import KNeighborsRegressor
    >>> line = sv.Model.from_formula("log(CMEDV) ~ RM + LSTAT", loss="squared")
    >>> table = sv.compare({"line": line, "neighbours": KNeighborsRegressor(20)}, sv.datasets.load_boston())
    >>> table["loss"].idxmin()
    'neighbours'
    """
    thread_count(n_jobs)
    seed = _seed(random_state)
    clones = named_clones(models, seed)
    if baseline not in (options := [*clones, "best", "first"]):
        raise ValueError(f"baseline={baseline!r} is not among the models. {suggestion(baseline, options)}")
    contest = Contest.read(clones, data, y, sample_weight, groups)
    jury = Jury.of(loss, clones, contest)
    folding = fold(contest, cv, folds, {"coords": coords, "time": time, "groups": groups}, seed)
    strict = [factor for model in clones.values() for factor in strict_factors(model, contest)]
    folding = without_new_levels(folding, contest, strict)
    entrants = {name: _entrant(name, model, contest, jury) for name, model in clones.items()}

    found = {}
    with serial_blas(), progress_bar("Comparing", verbose) as progress:
        for name, entrant in entrants.items():
            progress.set_postfix_str(str(name))
            found[name] = forecasts(name, entrant, folding.splits, n_jobs, progress)

    losses = []
    for name in clones:
        losses.append(jury.score(name, found, folding.splits))
    held_out = _by_unit(losses, contest.weights[folding.tested], folding.tested_units)
    table = _table(held_out, list(clones), baseline)
    table["seconds"] = [sum(forecast.seconds for forecast in own) for own in found.values()]
    table.attrs.update(loss=jury.title, unit=folding.unit, n_rows=len(np.unique(folding.tested)))
    return table


def _seed(random_state: Any) -> int:
    if random_state is None:
        return int(np.random.default_rng().integers(LARGEST_SEED))
    return check_count("random_state", random_state, 0, LARGEST_SEED)


def _entrant(name: Any, model: Any, contest: Contest, jury: Jury) -> Entrant:
    if name in contest.outlines:
        return OwnEntrant.of(name, model, contest, jury.positions(name))
    return RivalEntrant.of(name, model, contest)


def _by_unit(losses: list[Array], weights: Array, units: Array) -> HeldOut:
    sums = [np.bincount(units, weights * own) for own in losses]
    return HeldOut(np.array(sums), np.bincount(units, weights))


def _table(held_out: HeldOut, names: list[Any], baseline: Any) -> pd.DataFrame:
    position = names.index(baseline) if baseline in names else {"best": held_out.best, "first": 0}[baseline]
    excess = HeldOut(held_out.losses - held_out.losses[position], held_out.weights)
    columns = {
        "loss": held_out.mean,
        "std_error": held_out.error,
        "difference": excess.mean,
        "difference_error": excess.error,
    }
    table = pd.DataFrame(columns, pd.Index(names, name="model", tupleize_cols=False))
    n_units = len(held_out.weights)
    if n_units == 1:
        table[["std_error", "difference_error"]] = np.nan
    table.attrs.update(baseline=names[position], n_units=n_units)
    return table
