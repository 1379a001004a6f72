"""Models declared from terms, penalties and constraints."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.isotonic import IsotonicRegression

import svcqr_cvx as sv
from reference.benchmarks.general import sharp_boundary
from tests.cases import sample
from tests.problems import log_uniform, pick

FRAME, Y = sample(70, 0)
DATA = FRAME.assign(y=Y, year=(FRAME["t"] * 3).astype(int), kind=np.array(list("pqr"))[np.arange(70) % 3])
HUBER = {
    "prox": lambda v, t: v - t * np.clip(v / (1 + t), -1, 1),
    "dual_norm": lambda v: np.abs(v).max(),
    "conjugate": lambda v: v @ v / 2,
}


def huber(x):
    return cp.sum(cp.huber(x, 1)) / 2


ORDERED = ("linear", "curve", "steps")


def random_term(rng, kind):
    penalties = [
        p(log_uniform(rng, 0.1, 3))
        for p in (sv.Lasso, sv.Ridge, sv.Group, sv.Smooth, sv.TotalVariation)
        if rng.random() < 0.4
    ]
    penalty = sum(penalties[1:], penalties[0]) if penalties else sv.Ridge(0.1)
    options = pick(rng, [{}, {}, {"lower": -0.3}, {"lower": -1, "upper": 1.5}, {"centred": kind == "linear"}])
    options |= {"monotone": pick(rng, [None, None, "increasing", "decreasing"])} if kind in ORDERED else {}
    by = pick(rng, [None, "a"])
    return {
        "linear": lambda: sv.Linear(["b", "c", "kind"], penalty, **options),
        "field": lambda: sv.Field(["u", "v"], by, penalty, **options),
        "time field": lambda: sv.Field(["u", "v"], by, penalty, time="year", **options),
        "surface": lambda: sv.Surface(["u", "v"], by, penalty + sv.Matern(0.3), n_basis=12),
        "detail": lambda: sv.Detail(["u", "v"], by, penalty),
        "curve": lambda: sv.Curve("t", by, penalty, **options),
        "steps": lambda: sv.Steps("u", by, penalty, **options),
    }[kind]()


@pytest.mark.parametrize("seed", range(46))
def test_random_declarations_agree_on_both_paths(seed):
    rng = np.random.default_rng(seed)
    others = [*ORDERED, pick(rng, ["field", "time field"])] if seed < 30 else ["linear", "surface", "detail"]
    terms = [random_term(rng, kind) for kind in rng.choice(others, 2, replace=False)]
    model = sv.Model(
        terms, "y", loss=pick(rng, ["check", "squared", "smoothed"]), kernel="uniform", standardize=bool(seed % 2)
    )
    fast, conic = (clone(model).set_params(solver=solver).fit(DATA) for solver in ("auto", "clarabel"))
    assert fast.solver_ != "clarabel"
    assert fast.certificate_.certified and conic.certificate_.certified
    assert fast.objective_ == pytest.approx(conic.objective_, rel=2e-6)
    np.testing.assert_allclose(Y - fast.predict(DATA), fast.problem_.residual(fast.solution_.coefs), atol=1e-9)


def test_monotone_steps_are_isotonic_regression():
    fit = sv.Model([sv.Steps("a", monotone="increasing")], "y", loss="squared", tol=1e-10).fit(DATA)
    np.testing.assert_allclose(fit.predict(DATA), IsotonicRegression().fit_transform(DATA["a"], Y), atol=1e-4)


def test_a_space_time_field_is_on_the_product_graph():
    cells = pd.DataFrame([(s, t) for t in range(3) for s in range(4)], columns=["s", "t"])
    y = np.random.default_rng(0).normal(size=12)
    chain = lambda size: np.diff(np.eye(size), axis=0).T @ np.diff(np.eye(size), axis=0)  # noqa: E731
    laplacian = np.exp(-1) * np.kron(np.eye(3), chain(4)) + 2 * np.kron(chain(3), np.eye(4))
    field = sv.Field(
        "s", penalty=sv.Smooth(0.7), graph=sv.KNNGraph(1, laplacian="combinatorial"), time="t", time_weight=2
    )
    fit = sv.Model([field], loss="squared", tol=1e-10).fit(cells, y)
    np.testing.assert_allclose(fit.predict(cells), np.linalg.solve(np.eye(12) + 0.7 * laplacian, y), atol=1e-5)
    assert fit.predict(pd.DataFrame({"s": [0], "t": [0.5]})) == pytest.approx(fit.predict(cells)[[0, 4]].mean())


def test_bounds_hold_for_the_whole_effect_and_signs_give_exact_zeros():
    terms = [sv.Field(["u", "v"], "a", sv.Smooth(0.1), lower=1.5, upper=2.5), sv.Linear(["b", "c"], upper=0)]
    fit = sv.Model(terms, "y", standardize=True).fit(DATA)
    assert fit.coef_at(DATA)["a"].agg(["min", "max"]).tolist() == pytest.approx([1.5, 2.5], abs=1e-4)
    assert fit.structure_[["a", "b"]].tolist() == ["varying", "zero"]


def test_total_variation_beats_the_laplacian_at_a_boundary():
    data, effect = sharp_boundary(600, 0)
    fits = [
        sv.Model([sv.Field(["u", "v"], "x", penalty)], "y", cv=3).fit(data)
        for penalty in (sv.TotalVariation(), sv.Smooth())
    ]
    jumps, smooth = (((fit.coef_at(data)["x"] - effect) ** 2).mean() for fit in fits)
    assert jumps < smooth
    assert fits[0].coef_at(data)["x"].nunique() < len(data) / 2
    assert sv.Model([sv.Field(["u", "v"], "x", sv.TotalVariation(50))], "y").fit(data).structure_["x"] == "constant"


def test_a_declared_model_is_tuned_drawn_and_saved(tmp_path):
    terms = [
        sv.Curve("t", "a", sv.Smooth() + sv.Group([0.1, 1])),
        sv.Steps("u", penalty=sv.TotalVariation(2)),
        sv.Linear(["b", "C(kind)"]),
    ]
    terms.append(sv.Field(["u", "v"], "c", sv.Smooth(1), time="year", graph=sv.KNNGraph(4)))
    fit = sv.Model(terms, "y", cv=3).fit(DATA)
    assert fit.cv_results_["chosen"].sum() == 1
    assert fit.plot("tuning").axes and fit.plot().axes
    assert fit.bands(n_boot=10).lower.shape[0] == len(DATA)
    fit.predict_interval(DATA, 0.8)
    fit.save(tmp_path / "fit")
    loaded = sv.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict_interval(DATA, 0.8), fit.predict_interval(DATA, 0.8))
    assert (loaded.terms, str(loaded.summary())) == (terms, str(fit.summary()))
    assert loaded.plot(bands=True).axes


@pytest.mark.parametrize("extra", [None, sv.Lasso(1.0), sv.Ridge(1.0), sv.Group(1.0)], ids=repr)
def test_an_own_penalty_on_both_paths(extra):
    def fitted(**pieces):
        own = sv.CustomPenalty(huber, 4.0, name="huber", **pieces)
        return sv.Model([sv.Linear(["a", "b", "c"], own + extra if extra else own)], "y").fit(DATA)

    bare, full = fitted(), fitted(**HUBER)
    assert (bare.solver_, bare.certificate_.certified, "rests on the conic" in str(bare.certificate_)) == (
        "clarabel",
        True,
        True,
    )
    assert (full.solver_ == "consensus") == full.certificate_.independent == (not isinstance(extra, sv.Group))
    assert full.objective_ == pytest.approx(bare.objective_, rel=2e-6)
    assert not sv.verify(bare.problem_, bare.solution_.coefs | {"linear": 0.9 * bare.coef_})


def test_an_own_norm_is_the_built_in_one():
    own = sv.CustomPenalty(cp.norm1, 0.5, lambda v, t: v - np.clip(v, -t, t), lambda v: np.abs(v).max())
    mine, theirs = (
        sv.Model([sv.Field(["u", "v"], "a", p + sv.Smooth(0.2))], "y").fit(DATA) for p in (own, sv.Lasso(0.5))
    )
    assert mine.solver_ == "consensus"
    assert mine.objective_ == pytest.approx(theirs.objective_, rel=2e-6)


def test_an_own_loss_on_both_paths(tmp_path):
    shape, terms = (lambda r: cp.huber(r, 1) / 2), [sv.Linear(["a", "b", "c"], sv.Lasso(2.0))]
    losses = sv.CustomLoss(shape), sv.CustomLoss(shape, HUBER["prox"], lambda u: u**2 / 2, (-1, 1))
    bare, full = (sv.Model(terms, "y", loss=loss).fit(DATA) for loss in losses)
    assert [(fit.solver_, fit.certificate_.independent) for fit in (bare, full)] == [
        ("clarabel", False),
        ("consensus", True),
    ]
    assert full.objective_ == pytest.approx(bare.objective_, rel=2e-6)
    with pytest.warns(UserWarning, match="not saved"):
        full.save(tmp_path / "fit")
    np.testing.assert_array_equal(sv.load(tmp_path / "fit").predict(DATA), full.predict(DATA))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (sv.Linear("a", sv.CustomPenalty(lambda x: cp.sum(cp.sqrt(cp.abs(x))), name="root")), "'root' is not convex"),
        (sv.Linear("a", sv.CustomPenalty(cp.norm1, 1, lambda v, t: v / (1 + t), np.linalg.norm)), "do not agree"),
        (sv.Linear("a", lower=1, upper=0), "contradict"),
        (sv.Linear(["a", "b"], lower=[1, -5], upper=[5, 0], monotone="increasing"), "contradict"),
        (sv.Steps("I(0 * a)", lower=1), "contradict"),
        (sv.Linear("kindd"), "'kindd'.*'kind'"),
        (sv.Steps("a", monotone="rising"), "monotone"),
        (sv.Linear("a", sv.Lasso(-1)), "linear.Lasso"),
        (sv.Field(["u", "v"], monotone="increasing"), "no order"),
    ],
)
def test_bad_declarations_are_named(term, message):
    with pytest.raises(ValueError, match=message):
        sv.Model([term], "y").fit(DATA)


def test_a_concave_loss_is_refused():
    with pytest.raises(ValueError, match="'log' is not convex"):
        sv.CustomLoss(cp.log1p, name="log")
