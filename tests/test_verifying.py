"""``verify`` takes results as other software gives them."""

import json
import re
import shlex
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import svcqr_cvx as sv
from reference.benchmarks.r import has_r
from tests.cases import CASES, sample

UV = ["u", "v"]
MODELS = {name: CASES[name].model(formula="y ~ a + b + c", tol=1e-9) for name in CASES if name != "linear"}
MODELS["gw"].set_params(alpha=0)  # its lasso reports the mean of an effect that it calls constant
MODELS["multiscale"].set_params(
    levels={"a": {"surface": 1.0, "n_basis": 16, "detail": 5.0}, "b": {"surface": 9.0, "n_basis": 8}}
)
MODELS |= {
    "gwr": sv.LocalLassoRegressor(UV, formula="y ~ a + b", alpha=0, degree=0, n_neighbors=30),
    "demeaned": CASES["time"].model(formula="y ~ a + b + c", demean=True, refit=True, tol=1e-9),
    "no field of the intercept": CASES["spatial"].model(formula="y ~ vary(a) + b", varying_intercept=False, tol=1e-9),
    "quantiles": CASES["spatial"].model(formula="y ~ vary(a) + b", quantile=[0.4, 0.5], tol=1e-8),
    "declared": sv.Model(
        [
            sv.Field(UV, "a", sv.Smooth(1)),
            sv.Curve("t", "a", sv.Smooth(0.01)),
            sv.Curve("t", penalty=sv.Smooth(0.01)),
            sv.Steps("b", penalty=sv.TotalVariation(1)),
        ],
        "y",
        tol=1e-9,
    ),
}


@pytest.fixture(scope="module")
def data():
    frame, y = sample(60, 0)
    frame.loc[:4, UV] = 0.5
    return frame.assign(y=y, a=2 * frame["a"] + 1)


def effects_by_row(model, data):
    effects = model.coef_at(data)
    return (
        effects if "intercept" in effects or effects.columns.nlevels > 1 else effects.assign(intercept=model.intercept_)
    )


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_effects_by_row_pass_and_spoilt_ones_fail(name, standardize, data, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "De-meaning")
        model = MODELS[name].set_params(standardize=standardize).fit(data)
    sv.save_problem(model.problem_, tmp_path / "problem.json", model.solution_)
    effects = effects_by_row(model, data)
    for problem in (model.problem_, tmp_path / "problem.json"):
        verdict = sv.verify(problem, effects, tol=1e-5)
        assert verdict.passed, verdict
    assert not sv.verify(model.problem_, 1.05 * effects, tol=1e-5)


@pytest.mark.parametrize("name", ["spatial", "gwr", "multiscale"])
def test_effects_by_site_in_any_order_from_a_file(name, data, tmp_path, svcqr):
    model = MODELS[name].set_params(standardize=False).fit(data)
    sites = data[UV].drop_duplicates().sample(frac=1, random_state=0)
    table = sites.round(7).join(model.coef_at(sites)).rename(columns={"intercept": "(Intercept)"}).assign(a_SE=1.0)
    sv.save_problem(model.problem_, tmp_path / "problem.json")
    table.to_csv(tmp_path / "theirs.csv")
    status, out, err = svcqr("verify", tmp_path / "problem.json", tmp_path / "theirs.csv", "--tol", 1e-5, "--json")
    assert status == 0, out + err
    assert json.loads(out)["read_as"].startswith("effects")
    with pytest.raises(ValueError, match="no value at 2 sites"):
        sv.verify(model.problem_, table[2:])
    with pytest.raises(ValueError, match=r"nothing for 'b'"):
        sv.verify(model.problem_, table.drop(columns="b"))
    with pytest.raises(ValueError, match=r"one for each of the 60 rows.*'u', 'v'"):
        sv.verify(model.problem_, table.drop(columns=UV))


def test_a_field_of_another_program_in_the_order_of_the_rows():
    """Total variation over a given graph is a linear program, which SciPy solves knowing nothing of our sites."""
    frame, y = sample(50, 1)
    near = np.argsort(np.hypot(*(frame[UV].to_numpy()[:, None] - frame[UV].to_numpy()).T), axis=1)[:, 1:5]
    edges = np.unique(np.sort([(i, j) for i in range(50) for j in near[i]], axis=1), axis=0)
    graph = sparse.coo_array((np.ones(len(edges)), edges.T), (50, 50))
    field = sv.Field(UV, "a", sv.TotalVariation(0.1), graph=graph + graph.T, centred=False)
    problem = sv.Model([field]).fit(frame, y).problem_
    differences = np.eye(50)[edges[:, 0]] - np.eye(50)[edges[:, 1]]
    rows = np.block([[np.ones((50, 1)), np.diag(frame["a"])], [np.zeros((len(edges), 1)), differences]])
    costs, slack = np.r_[np.full(50, 0.5), np.full(len(edges), 0.1)], np.eye(len(rows))
    bounds = [(None, None)] * 51 + [(0, None)] * 2 * len(rows)
    target = np.r_[y, np.zeros(len(edges))]
    theirs = optimize.linprog(
        np.r_[np.zeros(51), costs, costs], A_eq=np.c_[rows, slack, -slack], b_eq=target, bounds=bounds
    ).x
    name = problem.terms[1].name
    for given in (
        theirs[:51],
        {"intercept": theirs[0], name: theirs[1:51]},
        {"intercept": theirs[0], "a": theirs[1:51]},
    ):
        assert sv.verify(problem, given).passed
    assert "order of the data's rows" in str(sv.verify(problem, theirs[:51]))
    entries = problem.entries(name)
    assert (entries["effect"] == "a").all()
    np.testing.assert_array_equal(entries[UV].to_numpy()[problem.terms[1].design.index], frame[UV])


def test_the_windows_of_local_fits_say_their_sites_and_come_by_row(data):
    model = MODELS["gw"].set_params(standardize=False).fit(data)
    entries = model.problem_.entries("local").assign(value=model.solution_.coefs["local"])
    by_row = data[UV].merge(entries.pivot(index=UV, columns="effect", values="value").reset_index(), on=UV)
    np.testing.assert_allclose(by_row["a"], model.coef_at(data)["a"], atol=1e-6)
    assert sv.verify(model.problem_, by_row[entries["effect"].unique()].to_numpy()).passed
    gwr = MODELS["gwr"].set_params(standardize=False).fit(data)
    assert sv.verify(gwr.problem_, gwr.coef_at(data).to_numpy()).passed


def test_curves_at_given_times_and_dates(data):
    dated = data.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta((400 * data["t"]).round(), unit="D"))
    for rows in (data, dated):
        model = MODELS["time"].set_params(standardize=False).fit(rows)
        times = rows["t"].min() + (rows["t"].max() - rows["t"].min()) * pd.Series(np.linspace(0, 1, 30), name="t")
        curves = model.coef_at(times.to_frame())
        assert sv.verify(model.problem_, curves.assign(t=times), tol=1e-5).differences.empty
        assert sv.verify(model.problem_, dict(curves.set_index(times.to_numpy()).items()), tol=1e-5).passed
    wiggly = sv.verify(model.problem_, curves.assign(t=times, a=curves["a"] + 0.01 * (-1) ** np.arange(30)), tol=1e-5)
    assert [name for name, size in wiggly.breaches.items() if size > 1e-5] == ["a has the model's form"]


def test_steps_at_every_value_or_only_at_their_jumps(data):
    model = MODELS["additive"].set_params(standardize=False).fit(data)
    jumps = {name: steps[steps.diff() != 0] + 1 for name, steps in model.steps_.items()}  # and not centred
    assert 1 < len(jumps["a"]) < 30
    for given in (model.steps_ | {"intercept": model.intercept_}, jumps | {"intercept": model.intercept_ - 3}):
        verdict = sv.verify(model.problem_, given)
        assert verdict.passed and verdict.differences.empty


def test_a_breach_is_reported_apart_from_the_distance(data):
    problem = sv.Model([sv.Linear(["a", "b"], upper=0.5)], "y").fit(data).problem_
    free = sv.Model([sv.Linear(["a", "b"])], "y").fit(data).solution_
    verdict = sv.verify(problem, free)
    assert (verdict.passed, verdict.excess, list(verdict.breaches)) == (False, 0, ["linear ≤ 0.5"])
    assert "breaks a constraint" in str(verdict) and "below" in str(verdict) and "is above" not in str(verdict)


def test_a_far_response_does_not_hide_wrong_coefficients(data):
    with pytest.warns(UserWarning, match="fill value"):
        model = sv.Model([sv.Linear(["a", "b"])], "y", tol=1e-9).fit(
            data.assign(y=data["y"].mask(data.index == 3, 1e20))
        )
    assert sv.verify(model.problem_, [model.intercept_, *model.coef_]).passed
    assert sv.verify(model.problem_, [model.intercept_ + 1, *model.coef_]).excess > 0.01


@pytest.mark.filterwarnings("ignore:The coordinates")
@pytest.mark.parametrize(("bandwidth", "status"), [("0.25", 0), ("0.2", 3)])
@pytest.mark.slow
def test_the_manuals_fit_from_r(bandwidth, status, svcqr, tmp_path, monkeypatch):
    if not has_r("quantreg"):
        pytest.skip("needs R with quantreg")
    page = (Path(__file__).parents[1] / "docs" / "verifying.md").read_text(encoding="utf-8")
    script, commands = re.search(r"from R\n.*?```r\n(.*?)```.*?```sh\n(.*?)```", page, re.DOTALL).groups()
    monkeypatch.chdir(tmp_path)
    sv.datasets.load_boston().to_csv("boston.csv")
    Path("fit.R").write_text(script.replace("0.25", bandwidth))
    subprocess.run(["Rscript", "fit.R"], check=True, capture_output=True)
    assert [svcqr(*shlex.split(line)[1:])[0] for line in commands.splitlines()] == [0, status]


@pytest.mark.parametrize("count", [10, 50])
def test_a_grid_of_unix_times_is_not_moved_onto_the_observed_ones(count):
    rng, start = np.random.default_rng(0), 1.7e9
    rows = pd.DataFrame({"t": start + 300.0 * rng.integers(0, 12, 240), "x": rng.normal(size=240)})
    rows["y"] = np.sin((rows.t - start) / 600) * rows.x + 0.3 * rng.normal(size=240)
    model = sv.Model([sv.Curve("t", by="x", n_basis=6, penalty=sv.Smooth(1e-4))], response="y").fit(rows)
    grid = pd.DataFrame({"t": start + np.linspace(0, 3300, count)})
    assert sv.verify(model.problem_, model.coef_at(grid).assign(t=grid.t)).passed
