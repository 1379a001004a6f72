"""Certificates on designs that are hard for floating point, held to optima found after an exact change of variables.

The columns are made orthogonal in rational arithmetic and only then rounded. A plain CVXPY program on the result
attains an objective that no lower bound may exceed. Where some responses are far, that program has them at a moderate
distance, and a certified fit must be optimal for it too.
"""

import warnings
from fractions import Fraction
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import sparse

import svcqr_cvx as sv
from svcqr_cvx.linalg.column_space import dense
from svcqr_cvx.model.windows import Windows

DESIGNS = ("offsets", "polynomial", "near copies", "scales", "ordinary")
MODELS = ("no penalty", "no penalty", "linear", "lasso", "ridge", "bounds", "field", "windows")
MODERATE, SLACK = 300.0, 2e-8
"""The distance of the reference's outliers in units of the noise, and the accuracy of its objective."""
exact = np.vectorize(Fraction, otypes=[object])


class Outcome(NamedTuple):
    seed: int
    design: str
    model: str
    standardize: bool
    has_far: bool
    certified: bool
    false_bound: bool
    wrong_fit: bool
    reason: str


def orthogonal(columns, rows):
    """Gram–Schmidt without rounding, by the inner product over the first ``rows``. Dependent columns are left out."""
    done = []
    for column in columns.T:
        for other, square in done:
            column = column - other * (other[:rows] @ column[:rows] / square)
        if square := column[:rows] @ column[:rows]:
            done.append((column, square))
    return done


def draw_columns(rng, design, n):
    x = rng.normal(size=(n, 3))
    if design == "offsets":
        x += 10 ** rng.uniform(3, 12, 3) * rng.choice([-1, 0, 1], 3, p=[0.2, 0.2, 0.6])
    if design == "polynomial":
        t = np.round(10 ** rng.uniform(2, 9.3) + 10 ** rng.uniform(1, 4) * rng.random(n), rng.choice([0, 6]))
        x = np.column_stack([t, t**2, t**3 if rng.random() < 0.4 else x[:, 2]])
    if design == "near copies":
        x[:, 1] = x[:, 0] + 10 ** rng.uniform(-14, -4) * x[:, 1]
    if design == "scales" or rng.random() < 0.25:
        x *= 2.0 ** np.round(rng.uniform(-27, 27, 3))
    return x


def draw_model(rng, name, unit):
    quantile, standardize = rng.choice([0.5, 0.2, 0.75]), bool(rng.integers(2))
    shared = {"standardize": standardize, "solver": "clarabel" if rng.random() < 0.15 else "auto"}
    if name == "linear":
        return sv.SmoothedQuantileRegressor(quantile, alpha=rng.choice([0, 0.02]), bandwidth=0, **shared)
    if name == "windows":
        return sv.GWQuantileRegressor([3, 4], quantile=quantile, n_neighbors=22, degree=0, alpha=0, **shared)
    level, size = 10 ** rng.uniform(-2, 0.5), 1.0 if standardize else unit
    loss = "check" if name == "field" else rng.choice(["check", "squared", "smoothed"], p=[0.5, 0.25, 0.25])
    factor = size if loss == "squared" else 1.0
    penalty = {"lasso": sv.Lasso(level * factor), "ridge": sv.Ridge(level * factor / size)}.get(name)
    terms = [sv.Linear([0, 1, 2], penalty, lower=0 if name == "bounds" else None)]
    terms += [sv.Field([3, 4], penalty=sv.Group(level) + sv.Smooth(1 / size))] * (name == "field")
    options = {} if loss == "squared" else {"quantile": quantile, "kernel": "logistic", "bandwidth": 0.3 * unit}
    return sv.Model(terms, loss=loss, **options, **shared)


def attained(problem, y, weights, columns, unit, penalised=None, others=()):
    """The least objective that is found for the response ``y``, and the residuals and covariates' coefficients there.

    ``columns`` holds the intercept and the covariates, ``penalised`` is the latter's term, and ``others`` any besides.
    """
    (n, p), mean, (loss, factor) = columns.shape, weights.mean(), problem.loss.rescaled(unit)
    factor, lasso, ridge = factor * mean, penalised and penalised.norm, penalised and penalised.quadratic
    # The coefficients are more rows. Under a lasso or a ridge those count in the inner product, in the loss's units.
    stiffness = unit * lasso.level / factor if lasso else unit * np.sqrt(ridge.level / factor) if ridge else 0.0
    table = exact(np.vstack([np.column_stack([columns, y]), (stiffness or 1.0) * np.eye(p + 1)[1:p]]))
    *basis, (left, _) = orthogonal(table, len(table) if stiffness else n)
    q = np.column_stack([(column / Fraction(float(square) ** 0.5)).astype(float) for column, square in basis])
    z = np.sqrt(n) * cp.Variable(q.shape[1])
    left, needs = (left / Fraction(unit)).astype(float), []
    residual, coefs = left[:n] - q[:n] @ z, q[n:] @ z - left[n:] if p > 1 else cp.Constant(0.0)
    cost = cp.norm1(coefs) if lasso else cp.sum_squares(coefs) if ridge else cp.Constant(0.0)
    for term in others:
        x = cp.Variable(term.size)
        residual, needs = residual - term.design.matrix() @ x, [*needs, term.constraint.matrix @ x == 0]
        cost += term.norm.level * unit / factor * cp.norm2(x)
        cost += term.quadratic.level * unit**2 / factor * cp.sum_squares(term.quadratic.roughness.root @ x)
    program = cp.Problem(cp.Minimize(loss.expression(residual, weights / mean, needs) + cost), needs)
    program.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10, accept_unknown=True)
    if program.status != cp.OPTIMAL and hasattr(loss, "kernel"):  # Clarabel can stall on exponential cones
        program.solve("SCS", eps=1e-10, max_iters=20_000)
    return factor * (weights @ loss.value(residual.value) / mean + cost.value), residual.value, coefs.value


def trial(seed):
    rng = np.random.default_rng(seed)
    design, name = str(rng.choice(DESIGNS)), str(rng.choice(MODELS))
    n, unit = 26 if name == "windows" else int(rng.integers(40, 90)), 2.0 ** np.round(rng.uniform(-27, 27))
    x, model = draw_columns(rng, design, n), draw_model(rng, name, unit)
    # The signal lies along every direction of the columns, however slight.
    basis = [column.astype(float) for column, _ in orthogonal(exact(np.c_[np.ones(n), x]), n)[1:]]
    signal = sum(rng.choice([0, 1, 5]) * column / column.std() for column in basis)
    moderate = unit * (signal + rng.standard_t(5, n) + rng.choice([0, 0, 1e4, 1e8]))
    is_quantile = model.get_params().get("loss") != "squared"
    y, far = moderate.copy(), rng.choice(n, rng.choice([0, 0, 1, 3]) * is_quantile, False)
    sides = rng.choice([-1, 1], len(far))
    moderate[far] += sides * unit * MODERATE
    y[far] += sides * np.maximum(10 ** rng.uniform(5, 37, len(far)), 1e5 * unit)
    X = np.c_[x, rng.random((n, 2))] if name in ("field", "windows") else x
    with warnings.catch_warnings(action="ignore"):
        model.fit(sparse.csr_array(X) if rng.random() < 0.4 else X, y)
        false_bound, wrong_fit = judge(model, x, y, moderate, unit)
    proof = model.certificate_
    return Outcome(
        seed, design, name, model.standardize, bool(len(far)), proof.certified, false_bound, wrong_fit, proof.reason
    )


def judge(model, x, y, moderate, unit):
    """Whether the bound is above an objective that is attained, and whether a certified fit is not optimal."""
    problem, proof, solved = model.problem_, model.certificate_, model.solution_.coefs
    if isinstance(problem.terms[0].design, Windows):
        far = np.abs(problem.y - (middle := np.median(problem.y))) > 1e4 * unit
        drawn_in = np.where(far, middle + np.sign(problem.y - middle) * unit * MODERATE, problem.y)
        best, residual = best_in_windows(problem, drawn_in, unit)
    else:
        far, drawn_in = y != moderate, np.where(y != moderate, moderate - np.median(y - problem.y), problem.y)
        best, residual = best_of_terms(problem, drawn_in, x, unit)
    left = exact(drawn_in)
    for term in problem.terms:
        entries = sparse.coo_array(term.design.matrix())
        np.subtract.at(left, entries.row, exact(entries.data) * exact(solved[term.name][entries.col]))
    ours = problem.loss_of(left.astype(float)) + problem.penalty(solved)
    beyond = problem.weights[far] @ problem.loss.value((problem.y - drawn_in)[far])
    is_comparable = (np.sign(problem.y - drawn_in) * residual > 20)[far].all()  # the reference follows no outlier
    false_bound = proof.lower_bound > (best + beyond) * (1 + SLACK)
    return bool(false_bound), bool(proof.certified and is_comparable and abs(ours - best) > 3 * proof.tol * best)


def best_in_windows(problem, y, unit):
    design = problem.terms[0].design
    runs = [slice(*ends) for ends in pairwise(design.starts)]
    found = [attained(problem, y[rows], problem.weights[rows], design.x[design.rows[rows]], unit) for rows in runs]
    return sum(each[0] for each in found), np.concatenate([each[1] for each in found])


def best_of_terms(problem, y, x, unit):
    intercept, linear, *others = problem.terms
    # Without a penalty the optimum is that of the user's own columns, whatever standardising did to them.
    columns = np.c_[intercept.design.matrix(), dense(linear.design.matrix()) if linear.norm or linear.quadratic else x]
    if not linear.limits:
        return attained(problem, y, problem.weights, columns, unit, linear, others)[:2]
    # Under bounds at zero, it is the best of the plain fits on some of the columns that keep to them.
    subsets = (np.flatnonzero([True, *kept]) for kept in product([False, True], repeat=x.shape[1]))
    found = (attained(problem, y, problem.weights, columns[:, kept], unit) for kept in subsets)
    return min((each[:2] for each in found if np.all(each[2] >= 0)), key=lambda each: each[0])


def run(settings):
    if settings.wants("hard-designs"):
        seeds = range(1000, 1000 + settings.count(40, 3000))
        found = pd.DataFrame(Parallel(settings.n_jobs)(map(delayed(trial), seeds)))
        found["unexplained"] = ~found["certified"] & (found["reason"] == "")
        count = partial(pd.NamedAgg, aggfunc="sum")
        columns = {
            "Runs": pd.NamedAgg("seed", "size"),
            "With far responses": count("has_far"),
            "Certified": count("certified"),
            "Not certified, with no reason given": count("unexplained"),
            "Bound too high": count("false_bound"),
            "Certified and not optimal": count("wrong_fit"),
        }
        yield "hard-designs", found.groupby("design").agg(**columns).rename_axis("Design").reset_index()
        if len(failed := found.loc[found["false_bound"] | found["wrong_fit"], "seed"]):
            raise SystemExit(f"These seeds failed: {failed.tolist()}")
