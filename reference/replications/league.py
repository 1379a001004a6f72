"""Held-out loss of the multiscale defaults on real data, beside GPBoost, mgcv and LightGBM.

``--only`` takes the name of a data set too. With ``--cache`` the peers' predictions are kept, and ours never are.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import parallel_config
from scipy import special

from reference.benchmarks.harness import Timed
from reference.benchmarks.r import has_r
from reference.replications.league_data import KEPT_OUT, N_FOLDS, NAMES, entry
from reference.replications.league_peers import PEERS, SPATIAL
from svcqr_cvx.tuning.parallel import parallel_map

FOLDS = {"random": "fold", "blocked": "block"}
OURS, AUTO = "Ours", "Ours, with shapes"


def row_losses(data, mean):
    """The squared error, the log loss, or the Poisson or Tweedie (power 1.5) deviance."""
    y = data.frame["response"].to_numpy(float)
    if data.loss == "squared":
        return (y - mean) ** 2
    if data.score == "tweedie":
        mean = np.maximum(mean, 0.01 * y.mean())  # least squares can predict less than nothing
        return 4 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean)
    if data.loss == "poisson":
        return 2 * special.kl_div(y, mean)
    return -np.log(np.clip(np.where(y > 0, mean, 1 - mean), 1e-12, None))


def ours(data, train, **params):
    """The predictions are followed by whether it converged and was certified."""
    model = data.estimator(**params)
    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        model.fit(data.frame[train])
        seconds = time.perf_counter() - start
    is_sound = model.converged_ and model.certificate_.certified
    return Timed(np.r_[model.predict(data.frame[~train]), is_sound], seconds)


def _one_fold(name, settings, folds, contender, k):
    data = entry(name, settings)
    train = (data.frame[FOLDS[folds]] != k).to_numpy()
    if contender in (OURS, AUTO):
        return ours(data, train, shape="auto" if contender == AUTO else None)
    path = settings.cache and settings.cache / "league" / f"{name} {folds} {k} {contender.replace('/', '-')}.npy"
    if path and path.exists():
        kept = np.load(path)
        return Timed(kept[1:], kept[0])
    found = PEERS[contender](data, train)
    if path and found:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, np.r_[found.seconds, found.answer])
    return found


def held_out(name, settings, folds, contender):
    """Each row's loss, the seconds of each fold, and the number of our folds that converged and were certified."""
    data = entry(name, settings)
    with parallel_config(backend="loky"):
        found = parallel_map(partial(_one_fold, name, settings, folds, contender), range(N_FOLDS), settings.n_jobs)
    if not all(found):
        return None
    mean, n_sound = np.empty(len(data.frame)), 0
    for k, fold in enumerate(found):
        test = (data.frame[FOLDS[folds]] == k).to_numpy()
        mean[test] = fold.answer[: test.sum()]
        n_sound += int(fold.answer[test.sum() :].sum())
    return row_losses(data, mean), np.array([fold.seconds for fold in found]), n_sound


def paired_ratio(own, other, frame, folds):
    """Of the means of two sets of losses, with its paired error: by row, or by blocked fold."""
    ratio = own.mean() / other.mean()
    differences = pd.Series(own - ratio * other)
    sums = differences if folds == "random" else differences.groupby(frame["block"].to_numpy()).sum()
    return ratio, sums.std() * np.sqrt(len(sums)) / other.sum()


def compared(name, settings, folds):
    """A row for each contender. Ratios are our loss over its."""
    contenders = [OURS, *(peer for peer in PEERS if peer != "mgcv" or has_r("mgcv"))]
    found = {each: result for each in contenders if (result := held_out(name, settings, folds, each))}
    own, frame = found[OURS][0], entry(name, settings).frame
    for contender, (losses, seconds, n_sound) in found.items():
        ratio, error = paired_ratio(own, losses, frame, folds)
        yield {
            "Data": name,
            "Folds": folds,
            "Fit": contender,
            "Loss": losses.mean(),
            "Ratio": ratio,
            "Ratio SE": error,
            "Seconds": seconds.mean(),
            "Longest": seconds.max(),
            "Converged": n_sound if contender == OURS else np.nan,
        }


def standings(table):
    """Beside the best spatial peer, which is picked afterwards, and beside LightGBM."""
    for name, rows in table.set_index("Fit").groupby("Data", sort=False):
        peer = rows.loc[rows.index.isin(SPATIAL), "Loss"].idxmin()
        best, own = rows.loc[peer], rows.loc[OURS]
        yield {
            "Data": name + "*" * (name in KEPT_OUT),
            "Our loss": f"{own['Loss']:#.3g}".rstrip("."),
            "Best spatial peer": peer,
            "Ours over its": f"{best['Ratio']:.3f} ({best['Ratio SE']:.3f})",
            "Over LightGBM's": f"{rows.loc['LightGBM', 'Ratio']:.2f}",
            "Our seconds": own["Seconds"],
            "Its seconds": best["Seconds"],
        }


def run(settings):
    names = [name for name in NAMES if settings.only in f"league {name}" and entry(name, settings)]
    names = names[:1] if settings.quick else names
    rows = [row for name in names for folds in FOLDS for row in compared(name, settings, folds)]
    if not rows:
        return
    table, suffix = pd.DataFrame(rows), "" if len(names) == len(NAMES) else "-part"
    if not suffix:
        yield "league.csv", table
    for folds, own in table.groupby("Folds", sort=False):
        yield f"league-{folds}{suffix}", pd.DataFrame(standings(own))
