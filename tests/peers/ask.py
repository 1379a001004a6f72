"""Writes four tables and the peers' answers. Needs the extra "peers", and R with the packages that ask.R names."""

import json
import subprocess
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from esda import Moran
from libpysal.weights import KNN
from mgwr.gwr import GWR
from scipy.special import expit
from spglm.family import Binomial, Poisson

HERE = Path(__file__).parent


def with_counts(frame):
    rng = np.random.default_rng(1)
    size, group, eta = rng.integers(5, 60, 150), np.arange(150) % 12, 0.5 * frame["x0"] - 0.4 * frame["x1"]
    frame = frame.assign(
        size=size, group=group, count=rng.poisson(size * np.exp(eta - 2 + 0.7 * np.sin(6.3 * frame["u"])))
    )
    frame = frame.assign(yes=1 * (rng.random(150) < expit(eta)), wins=rng.binomial(size, expit(eta + frame["v"] - 1)))
    return frame.assign(level=frame["x0"] + rng.normal(size=12)[group] + rng.normal(size=150))


def with_amounts(frame):
    rng = np.random.default_rng(3)
    size, mean = rng.integers(5, 60, 150), np.exp(0.5 * frame["x0"] - 0.4 * frame["x1"])
    parts = rng.poisson(mean**0.6 / 0.9)
    catch = rng.gamma(1.5 * parts + 1e-300, 0.6 * mean**0.4) * (parts > 0)
    many, cost = rng.poisson(size * mean * rng.gamma(2, 0.1, 150)), mean * rng.gamma(3, 5, 150)
    return frame.assign(size=size, many=many, catch=catch, cost=cost).round(5)


def with_terms(n=300):
    rng = np.random.default_rng(2)
    (a, b), x, group, kind = rng.random((2, n)), 5 + 2 * rng.normal(size=n), rng.integers(0, 15, n), np.arange(n) % 3
    means = {
        "sloped": x + rng.normal(size=15)[group] + 0.3 * rng.normal(size=15)[group] * (x - 5),
        "paired": np.sin(4 * a) * np.cos(3 * b) + a,
        "grouped": kind + np.sin(5 * a + kind),
        "scaled": x * np.cos(5 * a) / 5,
        "stepped": np.sin(5 * a) + (a >= 0.4),
    }
    responses = {name: mean + 0.3 * rng.normal(size=n) for name, mean in means.items()}
    columns = {"a": a, "b": b, "x": x, "group": group, "kind": np.array(list("pqr"))[kind]}
    return pd.DataFrame(columns | responses).round(4)


def main():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(150, 6)) + 0.5 * rng.normal(size=(150, 1))).add_prefix("x")
    x, (u, v) = (x - x.mean()) / x.std(), rng.random((2, 150))  # conquer penalises standardised columns
    y = 1 + (1 + u) * x["x0"] - x["x1"] + 0.3 * x["x2"] + rng.standard_t(4, 150)
    pd.concat([pd.DataFrame({"y": y, "u": u, "v": v}), x], axis=1).to_csv(HERE / "data.csv", index=False)
    counts = with_counts(x[["x0", "x1"]].assign(u=u, v=v))
    counts.to_csv(HERE / "counts.csv", index=False)
    with_amounts(x[["x0", "x1"]]).to_csv(HERE / "amounts.csv", index=False)
    with_terms().to_csv(HERE / "terms.csv", index=False)
    lines = subprocess.run(
        ["Rscript", "ask.R"], cwd=HERE, check=True, capture_output=True, text=True
    ).stdout.splitlines()
    answers = {
        name: [float(word) for word in numbers.split()] for name, numbers in (line.split(": ") for line in lines)
    }
    for kernel, width, fixed in (("bisquare", 40, False), ("bisquare", 0.5, True), ("gaussian", 0.25, True)):
        fit = GWR(
            np.c_[u, v], y.to_numpy()[:, None], x.to_numpy()[:, :2], width, kernel=kernel, fixed=fixed, n_jobs=1
        ).fit()
        answers[f"mgwr {kernel} {width}"] = fit.params.ravel().tolist()
        _, vif, condition, _ = fit.local_collinearity()
        found = {"std_error": fit.bse, "t": fit.tvalues, "vif": vif, "fit": np.c_[fit.localR2, condition]}
        whole = [fit.ENP, fit.aicc, np.sqrt(fit.sigma2), fit.adj_alpha[1], fit.critical_tval()]
        answers[f"report {kernel} {width}"] = {k: v[::5].ravel().tolist() for k, v in found.items()} | {"whole": whole}
    for family, response, offset in ((Poisson(), "count", counts[["size"]].to_numpy()), (Binomial(), "yes", None)):
        rows = np.c_[u, v], counts[[response]].to_numpy(float), x.to_numpy()[:, :2]
        fit = GWR(*rows, 100, family=family, offset=offset, n_jobs=1).fit(tol=1e-12)
        found = {"estimate": fit.params, "std_error": fit.bse}
        answers[f"local {response}"] = {k: v[::5].ravel().tolist() for k, v in found.items()} | {
            "whole": [fit.ENP, fit.aicc]
        }
    moran = Moran((y - np.median(y)).to_numpy(), KNN(np.c_[u, v], k=8), permutations=0)
    answers |= {"esda": [moran.I, moran.p_rand], "versions": {name: version(name) for name in ("mgwr", "esda")}}
    (HERE / "answers.json").write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in answers.items()) + "\n}\n"
    )


if __name__ == "__main__":
    main()
