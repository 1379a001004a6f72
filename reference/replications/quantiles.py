"""Quantiles that are built on the median: on real data beside peers, in simulations, and the tests between them."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import svcqr_cvx as sv
from reference.replications.league_data import N_FOLDS, entry
from reference.replications.league_peers import gpboost_quantiles, lightgbm_quantiles
from reference.replications.multiscale import FIRST_SEED, ROWS, percent
from reference.replications.multiscale_designs import UV, random_field, real_data, with_added_effects
from reference.replications.study import replicate

CONTINUOUS = ["Meuse", "Dublin", "Boston", "Ames", "Ozone", "Lucas"]
QUANTILES, JUDGED = (0.05, 0.25, 0.75, 0.9, 0.95), (0.05, 0.9)
MOST_ROWS = 5000
"""Of Lucas County, a random sample of so many sales is taken."""
N_ROWS, N_POINTS = 800, 200
NOISES = ("Even", "Spread", "Tail")


def _staged(data, train):
    """Each side of the median has at most two of the quantiles in one fit, so that all are tuned."""
    first = data.estimator(loss="check", quantile=[0.05, 0.25, 0.75, 0.9]).fit(data.frame[train])
    last = data.estimator(loss="check", quantile=0.95).fit(data.frame[train])
    return np.column_stack([model.predict(data.frame[~train]) for model in (first, last)])


def _direct(data, train):
    models = (data.estimator(loss="check", quantile=quantile, staged=False) for quantile in JUDGED)
    return np.column_stack([model.fit(data.frame[train]).predict(data.frame[~train]) for model in models])


CONTENDERS = {
    "Staged": (_staged, QUANTILES),
    "Direct": (_direct, JUDGED),
    "LightGBM": (partial(lightgbm_quantiles, quantiles=JUDGED), JUDGED),
    "GPBoost": (partial(gpboost_quantiles, quantiles=JUDGED), JUDGED),
}


def _fold(name, settings, contender, k):
    """The residual of each held-out row at each quantile."""
    data, (predict, quantiles) = entry(name, settings), CONTENDERS[contender]
    if len(data.frame) > MOST_ROWS:
        data = data._replace(frame=data.frame.sample(MOST_ROWS, random_state=FIRST_SEED))
    train = (data.frame["fold"] != k).to_numpy()
    with warnings.catch_warnings(action="ignore"):
        residuals = data.frame["response"][~train].to_numpy()[:, None] - predict(data, train)
    residuals = pd.DataFrame(residuals, data.frame.index[~train], quantiles).stack()
    return {f"{quantile} {row}": residual for (row, quantile), residual in residuals.items()}


def held_out(name, settings, contender):
    """The residuals, with a column for each quantile."""
    found = replicate(partial(_fold, name, settings, contender), N_FOLDS, settings, f"quantiles-{name}-{contender}")
    residuals = found.sum()
    residuals.index = residuals.index.str.split(expand=True)
    return residuals.unstack(0).rename(columns=float)


def real(settings):
    shares, losses = [], []
    for name in (name for name in CONTINUOUS[: 1 if settings.quick else None] if entry(name, settings)):
        found = {contender: held_out(name, settings, contender) for contender in CONTENDERS}
        below = {contender: 100 * (own < 0).mean() for contender, own in found.items()}
        direct = ", ".join(f"{share:.1f}" for share in below["Direct"])
        cells = {f"τ = {q}": f"{share:.1f}" for q, share in below["Staged"].items()}
        shares.append({"Data": name, "Rows": len(found["Staged"]), **cells, "Direct, 0.05 and 0.9": direct})
        for q in JUDGED:
            each = {contender: own[q] * (q - (own[q] < 0)) for contender, own in found.items()}
            ours = each.pop("Staged")
            ratios = {f"Over {contender}": _ratio(ours, other) for contender, other in each.items()}
            losses.append({"Data": name, "τ": q, "Our loss": ours.mean(), **ratios})
    yield "quantiles-shares", pd.DataFrame(shares)
    yield "quantiles-losses", pd.DataFrame(losses)


def _ratio(ours, other):
    ratio = ours.mean() / other.mean()
    return f"{ratio:.2f} ({(ours - ratio * other).sem() / other.mean():.2f})"


def simulated(noise, seed, n=N_ROWS):
    """The rows, their responses, and a function from a quantile to the true effects there.

    ``a`` has a varying effect, ``b`` a constant one and ``c`` none. ``w`` widens the noise by an amount that varies
    over the map, or stretches only its upper half, or does neither.
    """
    rng = np.random.default_rng(seed)
    points, z = rng.random((n, 2)), rng.normal(size=n)
    X = pd.DataFrame(np.c_[points, rng.normal(size=(n, 3)), rng.uniform(0, 2, n)], columns=[*UV, *"abcw"])
    effects = {"intercept": random_field(rng, points, 0.15), "a": 1 + random_field(rng, points, 0.3)}
    effects = pd.DataFrame(effects | {"b": 1.0, "c": 0.0, "w": 1.0})

    def at(z):
        of_w = {"Even": 0.0, "Spread": 1.2 * points[:, 0] * z, "Tail": 0.8 * np.maximum(z, 0)}[noise]
        return effects.assign(intercept=effects["intercept"] + (1.0 if noise == "Even" else 0.6) * z, w=1 + of_w)

    own = at(z)
    return X, own["intercept"] + (X[[*"abcw"]] * own[[*"abcw"]]).sum(axis=1), lambda q: at(stats.norm.ppf(q))


def one_simulation(noise, n_rows, seed):
    X, y, truth = simulated(noise, FIRST_SEED + seed, n_rows + N_POINTS)
    rows, points, true = (X[:n_rows], y[:n_rows]), X[-2 * N_POINTS :], truth(0.9)[-2 * N_POINTS :]
    both = sv.MultiscaleRegressor(UV, quantile=[0.1, 0.9]).fit(*rows)
    model, direct = both.estimators_[1], sv.MultiscaleRegressor(UV, quantile=0.9, staged=False).fit(*rows)
    error, before = (np.sqrt(((each.coef_at(points) - true) ** 2).mean()).sum() for each in (model, direct))
    bands, ends, tests = model.bands(points), model.standard_errors()[1:], both.quantile_tests()
    banded, means = bands.lower.columns, truth(0.9)[:n_rows].mean()[ends.index]
    verdict = {"Even": "same", "Spread": "widens the spread", "Tail": "moves the upper tail"}[noise]
    return {
        "error": error,
        "before": before,
        "Bands cover": ((bands.lower <= true[banded]) & (true[banded] <= bands.upper)).to_numpy().mean(),
        "Intervals cover": ((ends["lower"] <= means) & (means <= ends["upper"])).mean(),
        "Verdict on w right": tests["verdict"]["w"] == verdict,
        "Its change varies": tests["p_varies"]["w"] <= 0.05,
        "Others called different": (tests["verdict"][[*"abc"]] != "same").mean(),
    }


def simulations(settings):
    for noise in NOISES:
        one_run = partial(one_simulation, noise, 300 if settings.quick else N_ROWS)
        found = replicate(one_run, settings.count(1, 40), settings, f"quantiles-{noise}")
        ratio = _ratio(found.pop("error"), found.pop("before"))
        yield {"Noise": noise, "Runs": len(found), "Error over direct": ratio, **found.apply(percent)}


def called_different(data, rows, seed):
    """All three added effects are the same at every quantile."""
    data = with_added_effects(data, FIRST_SEED + seed, rows)
    model = data.estimator(sv.MultiscaleRegressor, quantile=[0.1, 0.9]).fit(data.frame)
    tests, added = model.quantile_tests(), ["white", "clustered", "planted"]
    return {
        **(tests["verdict"][added] != "same").rename(str.title),
        "Change varies": (tests["p_varies"][added] <= 0.05).mean(),
        "Null varies at 0.9": (model.estimators_[1].structure_[added[:2]] == "varying").mean(),
        "Planted varies at 0.9": model.estimators_[1].structure_["planted"] == "varying",
    }


def nulls(settings):
    for name, rows in ROWS.items():
        if data := real_data(name, settings):
            one_run = partial(called_different, data, 300 if settings.quick else rows and 1000)
            found = replicate(one_run, settings.count(1, 30 if rows else 50), settings, f"quantiles-nulls-{name}")
            yield {"Data": name, "Runs": len(found), **found.apply(percent)}


def grid(settings):
    """The seconds of 19 quantiles over those of the median alone, in the same run."""
    for name in ("Boston", "Ames")[: 1 if settings.quick else None]:
        data, seconds = entry(name, settings), []
        for quantile in (0.9, 0.5, 0.9, np.arange(1, 20) / 20):  # the first compiles
            start = time.process_time()
            data.estimator(loss="check", quantile=quantile).fit(data.frame)
            seconds.append(time.process_time() - start)
        median, one, all_of_them = seconds[1:]
        yield {"Data": name, "Median, seconds": median, "τ = 0.9": one / median, "19 quantiles": all_of_them / median}


def run(settings):
    if settings.wants("quantiles-real"):
        yield from real(settings)
    for name, study in {"simulations": simulations, "nulls": nulls, "grid": grid}.items():
        if settings.wants(f"quantiles-{name}"):
            yield f"quantiles-{name}", pd.DataFrame(study(settings))
