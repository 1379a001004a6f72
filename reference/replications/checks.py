"""How often ``check()`` warns of a model that is right, and how often it finds a fault that was planted."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import svcqr_cvx as sv
from reference.replications.multiscale_designs import random_field
from reference.replications.study import replicate

FIRST_SEED = 310_000
"""No seed from here on was used while the rules were written."""
N_ROWS, N_GROUPS, TRIALS = 500, 25, 10
OUTCOMES = {
    "Mean": {"loss": "squared"},
    "Median": {"loss": "check"},
    "0.9 quantile": {"loss": "check", "quantile": 0.9},
    "Poisson": {"loss": "poisson"},
    "Yes or no": {"loss": "binomial"},
    "Binomial": {"loss": "binomial", "trials": "trials"},
    "Negative binomial": {"loss": "negative_binomial"},
    "Tweedie": {"loss": "tweedie"},
}
COUNTS = ["Poisson", "Binomial"]


def draw(rng, outcome, eta):
    """Responses at these linear predictors. The noise of a mean or a quantile is Student's, with 5 degrees."""
    mean = np.exp(eta + 1)
    match outcome:
        case "Poisson":
            return rng.poisson(mean)
        case "Yes or no":
            return rng.binomial(1, expit(2 * eta))
        case "Binomial":
            return rng.binomial(TRIALS, expit(eta))
        case "Negative binomial":
            return rng.poisson(mean * rng.gamma(3, 1 / 3, len(eta)))
        case "Tweedie":  # with a power of 1.5 and a dispersion of 1
            return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
    return eta + 0.5 * rng.standard_t(5, len(eta))


def rows(rng, n=N_ROWS):
    """The covariates a and b have a correlation of 0.5."""
    data = pd.DataFrame(rng.random((n, 4)), columns=["u", "v", "t", "x"])
    a, other = rng.normal(size=(2, n))
    return data.assign(a=a, b=0.5 * a + 0.75**0.5 * other, group=rng.integers(N_GROUPS, size=n), trials=TRIALS)


def multiscale(rng, data, params):
    level, slope = (random_field(rng, data[["u", "v"]].to_numpy(), reach) for reach in (0.25, 0.5))
    eta = 0.4 * level + (0.3 + 0.2 * slope) * data["a"] - 0.2 * data["b"]
    return sv.MultiscaleRegressor.from_formula("y ~ a + b", coords=["u", "v"], **params), eta


def with_terms(rng, data, params):
    eta = 0.5 * np.sin(6 * data["x"]) + rng.normal(0, 0.3, N_GROUPS)[data["group"]] + 0.3 * data["a"] - 0.2 * data["b"]
    return sv.Model.from_formula("y ~ a + b + s(x) + re(group)", **params), eta


def over_time(rng, data, params):
    """Its search is shorter than the default one, which would take most of the study's time."""
    wave = np.sin(2 * np.pi * data["t"])
    eta = 0.4 * np.cos(4 * data["t"]) + (0.3 + 0.3 * wave) * data["a"] - 0.2 * data["b"]
    return sv.TimeVaryingRegressor.from_formula("y ~ a + b", time="t", cv=3, n_alphas=4, **params), eta


MODELS = {"Multiscale": (multiscale, 15), "`s()` and `re()`": (with_terms, 20), "Time": (over_time, 5)}
"""What makes each, and its number of runs."""


def checked(model, data):
    """Whether each check warns, with space and time named for every model; and the seconds that it all took."""
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        model.fit(data)
    fitted = time.process_time()
    table = model.check(coords=["u", "v"], time="t").table
    seconds = {"fit": fitted - start, "check": time.process_time() - fitted}
    return dict(table["warns"]) | {"any": table["warns"].any()} | seconds


def well_specified(name, outcome, seed):
    rng = np.random.default_rng([FIRST_SEED + seed, list(MODELS).index(name), list(OUTCOMES).index(outcome)])
    model, eta = MODELS[name][0](rng, data := rows(rng), OUTCOMES[outcome])
    return checked(model, data.assign(y=draw(rng, outcome, eta.to_numpy())))


def false_alarms(settings):
    table, everything = pd.DataFrame({"Outcome": [*OUTCOMES, "All"]}), []
    for name, (_, runs) in MODELS.items():
        cases = {outcome: partial(well_specified, name, outcome) for outcome in OUTCOMES}
        found = [
            replicate(case, settings.count(1, runs), settings, f"checks-{name}-{own}") for own, case in cases.items()
        ]
        everything.append(pd.concat(found))
        table[name] = [out_of(own["any"]) for own in (*found, everything[-1])]
    yield "checks-false-alarms", table
    found = pd.concat(everything)
    names = [name for name in (*dict.fromkeys(fault[0] for fault in FAULTS.values()), "any") if name in found]
    yield "checks-false-alarms-by-check", pd.DataFrame([{name: out_of(found[name]) for name in names}])


def out_of(flags):
    return f"{flags.sum():.0f} of {flags.count()}"


def planted(fault, outcome, seed):
    """A model of constant effects, unless the fault is one of a curve."""
    rng = np.random.default_rng([FIRST_SEED + seed, 10 + list(FAULTS).index(fault), list(OUTCOMES).index(outcome)])
    data, formula = rows(rng), "y ~ a + b"
    match fault:
        case "Collinear covariates":
            data["b"] = data["a"] + 0.2 * rng.normal(size=N_ROWS)
        case "A curve that another explains":
            data["b"] = 4 * (2 * data["x"] - 1) ** 2 + 0.1 * rng.normal(size=N_ROWS)
            formula = "y ~ a + b + s(x)"
    eta = 0.4 * data["a"] - 0.2 * data["b"]
    match fault:
        case "Overdispersion":
            eta += rng.normal(0, 0.6, N_ROWS)
        case "A missing square":
            eta += 0.3 * (np.minimum(data["a"] ** 2, 6) - 1)
        case "A missing map":
            eta += 0.5 * random_field(rng, data[["u", "v"]].to_numpy(), 0.2)
        case "A missing season":
            eta += 0.7 * np.sin(2 * np.pi * 4 * data["t"])
        case "Too small a basis":
            eta += 0.7 * np.sin(2 * np.pi * 4 * data["x"])
            formula += " + s(x, k=5)"
    y = draw(rng, outcome, eta.to_numpy() + (fault == "Excess zeros"))
    match fault:
        case "Underdispersion":
            y = np.round(np.mean([y, *(draw(rng, outcome, eta.to_numpy()) for _ in range(2))], axis=0))
        case "Excess zeros":
            y = y * (rng.random(N_ROWS) > 0.15)
        case "A mistyped covariate":
            # On the side where it contradicts the fit. A row below an upper quantile would hardly pull at it.
            is_upper = "quantile" in OUTCOMES[outcome]
            data.loc[np.argmin(y), "a"] = -30.0 if is_upper else 30.0
    return checked(sv.Model.from_formula(formula, **OUTCOMES[outcome]), data.assign(y=y))


FAULTS = {
    "Overdispersion": ("dispersion", COUNTS),
    "Underdispersion": ("dispersion", COUNTS),
    "Excess zeros": ("zeros", [*COUNTS, "Negative binomial", "Tweedie"]),
    "A missing square": ("bend", OUTCOMES),
    "A missing map": ("space", OUTCOMES),
    "A missing season": ("time", OUTCOMES),
    "Too small a basis": ("basis", OUTCOMES),
    "Collinear covariates": ("overlap", OUTCOMES),
    "A curve that another explains": ("overlap", OUTCOMES),
    "A mistyped covariate": ("influence", OUTCOMES),
}
"""The check that should find each, and the outcomes that can have it."""


def power(settings):
    for fault, (check, outcomes) in FAULTS.items():
        row = {"Fault": fault, "Check": check}
        for outcome in OUTCOMES:
            row[outcome] = ""
            if outcome in outcomes:
                case, name = partial(planted, fault, outcome), f"checks-{fault}-{outcome}"
                found = replicate(case, settings.count(1, 10), settings, name)
                row[outcome] = int(found[check].sum()) if check in found else 0
        yield row


def cost(settings):
    n_rows = 1000 if settings.quick else 20_000
    for name, outcome in (("Multiscale", "Mean"), ("`s()` and `re()`", "Poisson"), ("Time", "Mean")):
        rng = np.random.default_rng(FIRST_SEED)
        model, eta = MODELS[name][0](rng, data := rows(rng, n_rows), OUTCOMES[outcome])
        found = checked(model, data.assign(y=draw(rng, outcome, eta.to_numpy())))
        seconds = {"Fit, s": f"{found['fit']:.2f}", "Check, s": f"{found['check']:.2f}"}
        yield {"Model": name, "Outcome": outcome, "Rows": n_rows, **seconds}


def run(settings):
    if settings.wants("checks-false-alarms"):
        yield from false_alarms(settings)
    for name, study in {"power": power, "cost": cost}.items():
        if settings.wants(f"checks-{name}"):
            yield f"checks-{name}", pd.DataFrame(study(settings))
