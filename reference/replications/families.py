"""Counts, yes or no, and amounts: accuracy beside mgcv, false alarms, and the coverage of errors and bands."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import svcqr_cvx as sv
from reference.benchmarks.r import has_r
from reference.replications import league
from reference.replications import multiscale_peers as peers
from reference.replications.league_data import N_FOLDS, entry
from reference.replications.league_peers import PEERS
from reference.replications.multiscale import percent
from reference.replications.multiscale_designs import DESIGNS, UV, random_field
from reference.replications.study import mean_and_error, replicate

FIRST_SEED = 160_000
"""No seed from here on was used while the rules were written."""
OUTCOMES = {
    "Counts": ("poisson", "poisson", 0.3, 1500),
    "Overdispersed": ("poisson", "nb()", 0.3, 1500),
    "Yes or no": ("binomial", "binomial", 0.7, 3000),
}
"""Our loss, mgcv's family, the factor of the design's effects, and the number of rows."""
NULLS = ["constant", "zero"]


def draw(rng, outcome, eta):
    """Overdispersed counts are negative binomial, with a variance of μ + μ²/3."""
    if outcome == "Yes or no":
        return 1.0 * (rng.random(len(eta)) < expit(eta))
    return 1.0 * rng.poisson(np.exp(eta) * (rng.gamma(3, 1 / 3, len(eta)) if outcome == "Overdispersed" else 1))


def simulated(design, outcome, seed, quick=False):
    """Counts have an exposure, whose logarithm is the column ``o``. Their median is about 3."""
    _, _, factor, n = OUTCOMES[outcome]
    (X, _, effects), rng = DESIGNS[design](seed, 400 if quick else n), np.random.default_rng([seed, 1])
    effects, offset = factor * effects, rng.normal(1, 0.5, len(X)) * (outcome != "Yes or no")
    eta = effects["intercept"] + (X[effects.columns[1:]] * effects.iloc[:, 1:]).sum(axis=1) + offset
    return X.assign(o=offset), draw(rng, outcome, eta.to_numpy()), effects


def ours(design, outcome, quick, seed):
    X, y, truth = simulated(design, outcome, FIRST_SEED + seed, quick)
    model = sv.MultiscaleRegressor(UV, loss=OUTCOMES[outcome][0], offset="o").fit(X, y)
    assert model.certificate_.certified
    varies, interval = model.structure_ == "varying", model.standard_errors().reindex(["constant"]).iloc[0]
    found = {"null": varies[NULLS].mean(), "power": varies.drop(NULLS).mean()}
    found["interval"] = interval["lower"] <= truth["constant"][0] <= interval["upper"]
    if seed < 12 and len(names := list(varies.drop(NULLS).loc[lambda kept: kept].index)):
        bands = model.bands(X)
        found["band"] = ((bands.lower[names] <= truth[names]) & (truth[names] <= bands.upper[names])).mean().mean()
    return _errors(model.coef_at(X), truth) | found


def by_mgcv(design, outcome, quick, seed):
    X, y, truth = simulated(design, outcome, FIRST_SEED + seed, quick)
    columns = X[UV].to_numpy(), X[truth.columns[1:]].to_numpy(), y
    return _errors(peers.mgcv(*columns, OUTCOMES[outcome][1], X["o"], (20, 20) if quick else (150, 100)), truth)


def _errors(effects, truth):
    errors = np.sqrt(((effects - truth) ** 2).mean())
    return {"varying": errors.drop(["intercept", *NULLS]).sum(), "all": errors.sum()}


def accuracy(settings, designs=DESIGNS, outcomes=OUTCOMES):
    for design, outcome in ((design, outcome) for design in designs for outcome in outcomes):
        name, case = f"families-{design}-{outcome}", (design, outcome, settings.quick)
        found = replicate(partial(ours, *case), settings.count(1, 100), settings, name)
        row = {"Design": design, "Outcome": outcome, "Runs": len(found)}
        if has_r("mgcv"):
            peer = replicate(partial(by_mgcv, *case), min(len(found), 8), settings, f"{name}-mgcv")
            for label, key in (("Varying effects", "varying"), ("All effects", "all")):
                row[f"{label}: ours, mgcv"] = f"{found[key][: len(peer)].mean():.3f}, {peer[key].mean():.3f}"
            row["All, ours less mgcv"] = mean_and_error(found["all"] - peer["all"])
        shares = {"Nulls called varying": "null", "Power": "power", "Interval": "interval", "Bands": "band"}
        yield row | {label: percent(found[key]) for label, key in shares.items() if key in found}


def by_negative_binomial(design, quick, seed):
    X, y, truth = simulated(design, "Overdispersed", FIRST_SEED + seed, quick)
    found = {}
    for loss in ("poisson", "negative_binomial"):
        model = sv.MultiscaleRegressor(UV, loss=loss, offset="o").fit(X, y)
        found[loss] = _errors(model.coef_at(X), truth)["varying"]
    return found | {"theta": model.theta_}


def overdispersed(settings):
    for design in DESIGNS:
        name, runs = f"families-{design}-Overdispersed", settings.count(1, 12)
        found = replicate(partial(by_negative_binomial, design, settings.quick), runs, settings, f"{name}-both")
        row = {"Design": design, "θ": mean_and_error(found["theta"], 2), "Poisson": f"{found['poisson'].mean():.3f}"}
        row["Negative binomial"] = f"{found['negative_binomial'].mean():.3f}"
        if has_r("mgcv"):
            peer = replicate(partial(by_mgcv, design, "Overdispersed", settings.quick), runs, settings, f"{name}-mgcv")
            row["mgcv"] = f"{peer['varying'].mean():.3f}"
            row["Negative binomial less mgcv"] = mean_and_error(found["negative_binomial"] - peer["varying"])
        yield row


def cod_densities(settings, name="Cod, density"):
    if settings.quick or not (data := entry(name, settings)):
        return
    for folds, column in league.FOLDS.items():
        mean = np.empty(len(data.frame))
        for test in ((data.frame[column] == k).to_numpy() for k in range(N_FOLDS)):
            mean[test] = league.ours(data, ~test, loss="tweedie").answer[:-1]
        own = league.row_losses(data, mean)
        row = {"Folds": folds, "Our deviance": f"{own.mean():.1f}"}
        for peer in (league.OURS, *PEERS):
            if found := league.held_out(name, settings, folds, peer):
                ratio, error = league.paired_ratio(own, found[0], data.frame, folds)
                row[peer.replace(league.OURS, "Our Poisson")] = f"{ratio:.2f} ({error:.2f})"
        yield row


def real_outcomes(name):
    """A frame, the parameters of a model of it, and the standard deviation of a planted effect."""
    if name == "North Carolina":
        formula = "deaths ~ I(nonwhite_births / births) + C(year) + offset(log(births))"
        return (
            sv.datasets.load_sids(),
            {"coords": ["lon", "lat"], "lonlat": True, "formula": formula, "loss": "poisson"},
            0.3,
        )
    sales = sv.datasets.load_lucas().assign(attached=lambda sales: 1 * (sales["garage"] == "attached"))
    formula, loss = (
        ("attached ~ age + log(TLA)", "binomial")
        if name == "Lucas garages"
        else ("halfbaths ~ age + log(TLA)", "poisson")
    )
    return sales, {"coords": ["x", "y"], "formula": formula, "loss": loss}, 0.7 if loss == "binomial" else 0.4


def with_added(name, quick, seed):
    """``white`` and ``clustered`` are nulls, as in the multiscale study. An effect is planted by keeping or thinning:
    a yes or a no stays in the sample, or an event stays in its count, with a chance that holds that effect."""
    (frame, params, size), rng = real_outcomes(name), np.random.default_rng(FIRST_SEED + seed)
    frame = frame.sample(
        min(len(frame), 600 if quick else 6000 if params["loss"] == "binomial" else 3000), random_state=rng
    )
    points = frame[params["coords"]].to_numpy()
    points = (points - points.mean(axis=0)) / np.sqrt(12 * points.var(axis=0).mean())
    white, rest, planted = *rng.normal(size=(2, len(frame))), rng.choice([-1.0, 1.0], len(frame))
    clustered = np.sqrt(0.8) * random_field(rng, points, (0.03, 0.1, 0.3)[seed % 3]) + np.sqrt(0.2) * rest
    shift, response = size * random_field(rng, points, 0.3) * planted, params["formula"].split()[0]
    frame = frame.assign(white=white, clustered=clustered, planted=planted)
    if params["loss"] == "binomial":
        frame = frame[rng.random(len(frame)) < np.where(frame[response], expit(shift), expit(-shift))]
    else:
        top = np.quantile(shift, 0.9)
        frame[response] = rng.binomial(frame[response], np.exp(np.minimum(shift - top, 0)))
    params["formula"] += " + white + clustered + planted"
    model = sv.MultiscaleRegressor(**params).fit(frame)
    assert model.certificate_.certified
    return dict(model.structure_[["white", "clustered", "planted"]] == "varying")


def on_real_data(settings):
    for name in ("North Carolina", "Lucas garages", "Lucas half baths"):
        found = replicate(
            partial(with_added, name, settings.quick), settings.count(1, 60), settings, f"families-{name}"
        )
        yield {"Data": name, "Runs": len(found), **found.apply(percent).rename(str.title)}


def covered(outcome, has_groups, seed):
    """A model of 400 rows with constant effects, a curve, and maybe 20 groups that one covariate belongs to."""
    rng, n = np.random.default_rng(FIRST_SEED + seed), 400
    group, age = rng.integers(20, size=n), rng.uniform(0, 6, n)
    data = pd.DataFrame({"row": rng.normal(size=n), "of_group": rng.normal(size=20)[group], "age": age, "group": group})
    eta = (
        0.5
        + 0.5 * data["row"]
        + 0.3 * data["of_group"]
        + has_groups * (0.5 * np.sin(age) + rng.normal(0, 0.4, 20)[group])
    )
    formula = "y ~ row + of_group" + " + s(age) + re(group)" * has_groups
    model = sv.Model.from_formula(formula, loss=OUTCOMES[outcome][0]).fit(
        data.assign(y=draw(rng, outcome, eta.to_numpy()))
    )
    found = {}
    for errors in ("posterior",) if has_groups else ("sandwich", "quasi", "glm"):
        table = model.standard_errors(errors).loc[["row", "of_group"]]
        found |= {
            (errors, name): held
            for name, held in ((table["lower"] <= [0.5, 0.3]) & (table["upper"] >= [0.5, 0.3])).items()
        }
    if has_groups:
        bands, curve = model.bands(data), 0.5 * (np.sin(age) - np.sin(age).mean())
        found["posterior", "s(age)"] = np.mean((bands.lower["s(age)"] <= curve) & (curve <= bands.upper["s(age)"]))
    return {" ".join(key): value for key, value in found.items()}


def coverage(settings):
    for outcome in OUTCOMES:
        plain, grouped = (
            replicate(partial(covered, outcome, k), settings.count(1, 300), settings) for k in (False, True)
        )
        row = {f'"{name}"': percent(plain.filter(like=name).mean(axis=1)) for name in ("sandwich", "quasi", "glm")}
        labels = {"row": "Beside terms: a row's covariate", "of_group": "A group's covariate", "s(age)": "The curve"}
        yield {
            "Outcome": outcome,
            **row,
            **{label: percent(grouped[f"posterior {key}"]) for key, label in labels.items()},
        }


def run(settings):
    studies = {"accuracy": accuracy, "overdispersed": overdispersed, "cod": cod_densities}
    for name, study in (studies | {"real": on_real_data, "coverage": coverage}).items():
        if settings.wants(f"families-{name}"):
            yield f"families-{name}", pd.DataFrame(study(settings))
