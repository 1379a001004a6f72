"""What must change no result, for every estimator with its tuning: order, units, names and the scale of weights."""

import warnings

import libpysal
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import svcqr_cvx as sv
from tests.cases import CASES, sample

UV = ["u", "v"]
NAMES = {"a": "zeta m²", "b": "class", "c": "A", "u": "x 2", "v": "x 1", "t": "when", "id": "who"}


def declared(name=str, **options):
    terms = [
        sv.Linear([name("b"), name("c")], sv.Lasso()),
        sv.Field([name("u"), name("v")], name("a"), sv.Smooth(1), **options),
        sv.Curve(name("t"), name("a"), sv.Smooth(0.01)),
    ]
    return sv.Model(terms, standardize=True, cv=3)


def model_of(method, name=str):
    if method == "declared":
        return declared(name), [*UV, "t", "a", "b", "c"]
    case = CASES[method]
    roles = {role: list(map(name, keys)) if role == "coords" else name(keys) for role, keys in case.roles.items()}
    return case.model(True, **roles), [*case.role_columns, "a", "b", "c"]


def results(model, rows, factors=1.0):
    table = model.summary().table
    errors = table.get("std err", table["coef"] * 0).to_numpy() * factors
    return model.predict(rows), table["structure"].tolist(), errors


def assert_same(found, wanted):
    np.testing.assert_allclose(found[0], wanted[0], atol=3e-3 * np.std(wanted[0]))
    assert found[1] == wanted[1]
    np.testing.assert_allclose(found[2], wanted[2], rtol=0.03)


every = pytest.mark.parametrize("method", [*CASES, "declared"])


@every
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_shuffling_rescaling_and_renaming(method, seed):
    (X, y), rng, (model, columns) = sample(90, seed), np.random.default_rng(seed), model_of(method)
    X, order, factors = X[columns], rng.permutation(90), 10 ** rng.uniform(-8, 8, 3)
    wanted = results(model.fit(X, y), X)
    assert_same(results(clone(model).fit(X.iloc[order], y[order]), X), wanted)
    scaled = X.assign(**{name: factor * X[name] for name, factor in zip("abc", factors, strict=True)})
    units = np.r_[1, pd.Series(factors, list("abc"))[model.structure_.index]]
    assert_same(results(clone(model).fit(scaled, y), scaled, units), wanted)
    renamed = X.rename(columns=NAMES)
    assert_same(results(model_of(method, NAMES.get)[0].fit(renamed, y), renamed), wanted)


@every
@pytest.mark.slow
def test_only_the_ratios_of_sampling_weights_matter(method):
    (X, y), (model, columns) = sample(90, 3), model_of(method)
    if method == "declared":
        model.set_params(terms=model.terms[:1])  # a level that is given weighs against the loss as it is
    X, weights = X[columns], np.random.default_rng(3).integers(50, 150, 90)
    wanted = results(model.fit(X, y, weights / 100), X)
    assert_same(results(clone(model).fit(X, y, 20.01 * weights), X), wanted)
    with pytest.warns(UserWarning, match="weighting='counts'"):
        assert_same(results(clone(model).fit(X, y, weights), X), wanted)


@pytest.mark.parametrize(
    "model",
    [
        sv.SmoothedQuantileRegressor(alpha=0, tol=1e-9),
        sv.SmoothedQuantileRegressor(0.3, alpha=0, bandwidth=0, tol=1e-10),
        CASES["spatial"].model(tol=1e-9),
        CASES["time"].model(tol=1e-9),
    ],
    ids=["smoothed", "exact", "spatial", "time"],
)
def test_counts_are_repeated_rows_in_the_errors_too(model):
    X, y = sample(90, 4)
    X = X if "subject" in model.get_params() else X.drop(columns=["id", "t"])
    counts = np.random.default_rng(4).integers(1, 12, 90)
    rows = np.repeat(np.arange(90), counts)
    counted = clone(model).set_params(weighting="counts").fit(X, y, counts)
    assert_same(results(counted, X), results(clone(model).fit(X.iloc[rows], y[rows]), X))


GRAPHED = {
    "spatial": lambda graph: CASES["spatial"].model(True, graph=graph),
    "multiscale": lambda graph: CASES["multiscale"].model(graph=graph),
    "declared": lambda graph: declared(graph=graph),
}


@pytest.mark.parametrize("method", GRAPHED)
@pytest.mark.parametrize("labels", [range(90), [f"tract {k}" for k in range(90)]], ids=["numbers", "words"])
@pytest.mark.slow
def test_shuffling_the_rows_or_the_ids_of_a_graph(method, labels):
    X, y = sample(90, 5)
    X, order = X.drop(columns="id").set_axis(labels), np.random.default_rng(5).permutation(90)

    def weights(rows):
        return libpysal.weights.KNN(rows[UV].to_numpy(), k=6, ids=list(rows.index))

    wanted = results(GRAPHED[method](weights(X)).fit(X, y), X)
    for graph, rows in ((libpysal.graph.Graph.from_W(weights(X)), order), (weights(X.iloc[order]), np.arange(90))):
        with warnings.catch_warnings(action="error"):
            assert_same(results(GRAPHED[method](graph).fit(X.iloc[rows], y[rows]), X), wanted)


@pytest.mark.parametrize("ids", ["from one", "from one, in a column", "words, on a filtered frame"])
def test_a_count_is_not_taken_for_the_ids_of_a_graph(ids):
    weights = pytest.importorskip("libpysal").weights
    rng, lattice, k = np.random.default_rng(0), weights.lat2W(12, 12), np.arange(144)
    rows = pd.DataFrame({"rooms": rng.integers(1, 8, 144), "x": rng.normal(size=144), "u": k // 12.0, "v": k % 12.0})
    rows["y"] = rows.u / 4 * rows.x + 0.3 * rng.normal(size=144)
    names = [f"s{i}" if "words" in ids else i + 1 for i in range(144)]
    named = weights.W({names[i]: [names[j] for j in lattice.neighbors[i]] for i in range(144)}, id_order=names)
    given = rows.assign(ID=k + 1).sample(frac=1, random_state=0, ignore_index=True) if "column" in ids else rows
    found = [
        sv.SpatialQuantileRegressor.from_formula("y ~ vary(x)", coords=["u", "v"], graph=graph, alpha=0.1, smoothness=1)
        .fit(frame)
        .certificate_.objective
        for graph, frame in ((lattice, rows), (named, given.set_axis(3 * k) if "words" in ids else given))
    ]
    assert found[1] == pytest.approx(found[0], rel=1e-5)
