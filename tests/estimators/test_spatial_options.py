"""The spatial model's threshold, the width of its graph, and the search over its number of neighbours."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.model_selection import KFold, cross_val_score

import svcqr_cvx as sv
from tests.cases import CASES

CASE = CASES["spatial"]
PLAIN = {"adaptive": False, "standardize": False, "varying_intercept": False}


def reloaded(model, folder):
    model.save(folder / "fit.svcqr")
    return sv.load(folder / "fit.svcqr")


def test_sigma_gives_the_papers_adjacency(tmp_path):
    X, y = CASE.data()
    distances = cdist(X[["u", "v"]], X[["u", "v"]])
    near = (distances <= np.sort(distances)[:, [6]]) & (distances > 0)
    adjacency = (near | near.T) * np.exp(-(distances**2) / 0.3**2)
    ours = CASE.model(graph=sv.KNNGraph(6, sigma=0.3)).fit(X, y)
    assert ours.objective_ == pytest.approx(CASE.model(graph=adjacency).fit(X, y).objective_, rel=1e-5)
    assert ours.objective_ != pytest.approx(CASE.model(graph=sv.KNNGraph(6)).fit(X, y).objective_, rel=1e-3)
    assert reloaded(ours, tmp_path).graph == sv.KNNGraph(6, sigma=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"sigma": 0}, "positive"), ({"sigma": [1, 2]}, "positive"), ({"sigma": 1, "weights": "self-tuning"}, "gaussian")],
)
def test_a_bad_sigma_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sv.KNNGraph(**options)


def test_a_sigma_in_the_wrong_units_is_refused():
    with pytest.raises(ValueError, match="every edge without weight"):
        CASE.model(graph=sv.KNNGraph(sigma=1e-9)).fit(*CASE.data())


@pytest.mark.parametrize("side", [0.99, 1.01])
def test_the_threshold_is_on_the_root_mean_square_over_the_rows(side, tmp_path):
    X, y = CASE.data()
    X.iloc[:20, :2] = X.iloc[20, :2].to_numpy()  # so that a mean over sites would differ
    whole = CASE.model(**PLAIN).fit(X, y)
    sizes = np.sqrt(((whole.coef_at(X)[["a", "b", "c"]] - whole.coef_) ** 2).mean())
    threshold = side * sizes["b"]
    model = CASE.model(threshold=threshold, **PLAIN).fit(X, y)
    assert sizes["a"] > threshold > 0
    assert (model.structure_ == "varying").tolist() == (sizes > threshold).tolist()
    np.testing.assert_array_equal(model.predict(X), whole.predict(X))
    loaded = reloaded(model, tmp_path)
    assert (loaded.threshold, loaded.structure_.tolist()) == (threshold, model.structure_.tolist())
    assert str(loaded.summary()) == str(model.summary())


def test_the_threshold_follows_no_units_and_is_explained():
    X, y = CASE.data()
    model = CASE.model(threshold=0.1, adaptive=False).fit(X, y)
    rescaled = CASE.model(threshold=0.1, adaptive=False).fit(X.assign(a=1e3 * X["a"], b=X["b"] / 1e3), 50 * y)
    assert model.structure_.tolist() == rescaled.structure_.tolist() == ["varying", "constant", "constant"]
    assert "within the threshold" in " ".join(model.summary().notes)
    assert "b" not in model.bands().estimate
    assert CASE.model(threshold=100).fit(X, y).plot().axes


def test_the_search_over_k_agrees_with_scikit_learn(tmp_path):
    (X, y), cv, counts = CASE.data(), KFold(3), [3, 8, 20]
    shared = {"cv": cv, "selection": "min", **PLAIN}
    losses = [-cross_val_score(CASE.model(graph=sv.KNNGraph(k), **shared), X, y, cv=cv).mean() for k in counts]
    model = CASE.model(graph=sv.KNNGraph(), n_neighbors=counts, **shared).fit(X, y)
    np.testing.assert_allclose(model.cv_results_["loss"], losses, rtol=1e-2)
    assert model.n_neighbors_ == counts[np.argmin(losses)]
    direct = CASE.model(graph=sv.KNNGraph(model.n_neighbors_), **shared).fit(X, y)
    assert model.objective_ == pytest.approx(direct.objective_, rel=1e-5)
    loaded = reloaded(model.set_params(cv=3), tmp_path)
    assert (loaded.n_neighbors, loaded.n_neighbors_) == (counts, model.n_neighbors_)
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))


def test_k_is_searched_with_the_levels_and_kept_for_refits():
    X, y = CASE.data()
    model = CASE.model(tuned=True, n_neighbors=[4, 12], quantile=[0.3, 0.7], random_state=None).fit(X, y)
    for fit in model.estimators_:
        assert fit.cv_results_.query("chosen")["n_neighbors"].tolist() == [fit.n_neighbors_]
        assert fit._fits.first.source.settings.n_neighbors == fit.n_neighbors_
    assert model.certificate_.certified
    assert model.plot("tuning").axes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_neighbors": []}, "empty list"),
        ({"n_neighbors": [5, 2.5]}, "whole number"),
        ({"n_neighbors": [5, 90]}, "below the number of distinct sites, 90"),
        ({"n_neighbors": 5, "graph": np.ones((90, 90))}, "edges are given"),
        ({"threshold": -1}, "threshold must be"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        CASE.model(**options).fit(*CASE.data())


def test_the_command_takes_all_three(svcqr, tmp_path):
    X, y = CASE.data()
    X.assign(y=y).to_csv(tmp_path / "data.csv", index=False)
    flags = f"{CASE.flags} --neighbors 4 12 --sigma 0.2 --threshold 0.1 --json".split()
    status, out, err = svcqr("fit", "spatial", tmp_path / "data.csv", "--formula", "y ~ a + b + c", *flags)
    graph = sv.KNNGraph(10, "gaussian", "combinatorial", 2, True, 0.2)
    model = CASE.model(graph=graph, n_neighbors=[4, 12], threshold=0.1).fit(X, pd.Series(y))
    assert status == 0, err
    assert json.loads(out)["certificate"]["objective"] == pytest.approx(model.objective_, rel=1e-5)
    assert json.loads(out)["structure"] == model.structure_.to_dict()
