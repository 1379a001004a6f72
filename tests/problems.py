"""Seeded random problems, shared by the tests of every solver."""

import numpy as np
from scipy import sparse

from svcqr_cvx.geometry.graphs import KNNGraph
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.model.constraints import Centred
from svcqr_cvx.model.designs import Columns, Indexed
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.smoothed import KERNELS, SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.model.penalties.quadratic import Quadratic, Roughness
from svcqr_cvx.model.penalties.separable import L1, GroupNorm, SparseGroup
from svcqr_cvx.model.penalties.variation import Fused, Variation, chain_differences
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.terms import Term
from svcqr_cvx.model.windows import Windows

LOSSES = ["check", "squared", *KERNELS]
PENALTIES = ["none", "lasso", "elastic_net", "ridge", "group", "sparse_group"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def make_loss(rng, name):
    quantile = pick(rng, [0.1, 0.3, 0.5, 0.8])
    if name in KERNELS:
        return SmoothedLoss(quantile, name, log_uniform(rng, 0.1, 1))
    return CheckLoss(quantile) if name == "check" else SquaredLoss()


def assemble(rng, loss, terms, signal):
    n = len(signal)
    weights = pick(rng, [None, rng.uniform(0.2, 3, n), rng.integers(0, 4, n).astype(float)])
    intercept = Term("intercept", Columns(np.ones((n, 1))))
    return Problem(1 + signal + rng.standard_t(3, n), make_loss(rng, loss), [intercept, *terms], weights)


def column_term(rng, n, penalty, name="x"):
    p = pick(rng, [6, 15] if penalty == "none" else [6, 15, n + 20])
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    if rng.random() < 0.3:
        x = sparse.csr_array(x * (rng.random((n, p)) < 0.3))
    groups, alpha = rng.permutation(np.arange(p) // 3), log_uniform(rng, 0.5, 20)
    single, joint = rng.uniform(0.5, 2, p), rng.uniform(0.5, 2, groups.max() + 1)
    single[0] = joint[1] = 0.0
    ridge = Quadratic(log_uniform(rng, 0.1, 10), Roughness.ridge(p))
    penalties = {
        "none": (),
        "lasso": (L1(alpha, single),),
        "elastic_net": (L1(alpha), ridge),
        "ridge": (ridge,),
        "group": (GroupNorm(alpha, groups, joint),),
        "sparse_group": (SparseGroup(alpha, single, groups, joint),),
    }
    return Term(name, Columns(x), penalties[penalty]), x @ np.r_[2.0, -1, 1, np.zeros(p - 3)]


def linear(seed, loss, penalty):
    rng = np.random.default_rng(seed)
    term, signal = column_term(rng, 60, penalty)
    return assemble(rng, loss, [term], signal)


def step_term(rng, n, name):
    values, index = np.unique(rng.normal(size=n).round(pick(rng, [1, 6])), return_inverse=True)
    design = Indexed(np.ones(n), index, len(values))
    return Term(name, design, (Fused(log_uniform(rng, 1, 10)),), Centred(np.bincount(index))), 2 * np.sign(
        values[index]
    )


def additive(seed, loss, n=80):
    rng = np.random.default_rng(seed)
    terms, signals = zip(*(step_term(rng, n, f"f{j}") for j in range(3)), strict=True)
    return assemble(rng, loss, terms, signals[0] + signals[1])


def field_terms(rng, n, count, jumps=False):
    coords = rng.random((n, 2)).round(pick(rng, [1, 6]))
    coords[: n // 3] += pick(rng, [0, 5])
    options = [["gaussian", "self-tuning"], ["normalized", "combinatorial"], [1, 2]]
    sites = Sites(coords)
    graph = KNNGraph(5, *(pick(rng, choice) for choice in options))._build(sites)
    rough = Quadratic(log_uniform(rng, 0.05, 20), Roughness(graph.root, graph.null_space))
    centred, x, terms = Centred(graph.degree, graph.component), rng.normal(size=(count, n)), []
    alpha = pick(rng, [0.0, 0.3, 1.0, 3.0])
    for j in range(count):
        penalties = (GroupNorm(alpha * rng.uniform(0.5, 2)), rough)
        if jumps:
            penalties = (
                *(p for p in penalties if rng.random() < 0.5),
                Variation(log_uniform(rng, 0.1, 1), graph.differences),
            )
        terms.append(Term(f"field{j}", Indexed(x[j], sites.of_row, len(sites)), penalties, centred))
    return [Term("global", Columns(x.T)), *terms], x[0] * 3 * np.sin(4 * coords[:, 0])


def spatial(seed, n=70):
    rng = np.random.default_rng(seed)
    return assemble(rng, "check", *field_terms(rng, n, pick(rng, [1, 3, 5])))


def combination(seed, n=60):
    """Any loss, with any of columns, steps and fields, under any of the constraints."""
    rng = np.random.default_rng(seed)
    terms, signal = [], np.zeros(n)
    kinds = rng.permutation(["columns", "steps", "fields"])[: rng.integers(1, 4)]
    if "columns" in kinds:
        term, part = column_term(rng, n, pick(rng, PENALTIES))
        identity = sparse.eye_array(term.size, format="csr")
        sign = LinearConstraint({"x": identity}, np.zeros(term.size))
        bounds = LinearConstraint(
            {"x": sparse.vstack([identity, -identity], format="csr")}, np.repeat([-0.2, -0.7], term.size)
        )
        centred = pick(rng, [None, None, Centred(np.ones(term.size))])
        terms.append(Term("x", term.design, term.penalties, centred, pick(rng, [(), (sign,), (bounds,)])))
        signal += part
    if "steps" in kinds:
        term, part = step_term(rng, n, "f")
        rising = LinearConstraint({"f": chain_differences(term.size)}, np.zeros(term.size - 1))
        penalties, limits = pick(rng, [(term.penalties, ()), (term.penalties, (rising,)), ((), (rising,))])
        terms.append(Term("f", term.design, penalties, term.constraint, limits))
        signal += part
    if "fields" in kinds:
        fields, part = field_terms(rng, n, 2, jumps=rng.random() < 0.7)
        terms, signal = terms + fields, signal + part
    return assemble(rng, pick(rng, ["check", "squared", pick(rng, LOSSES)]), terms, signal)


def local(seed, loss, norms):
    """``norms`` is "none", "within" each site, or "across" the sites."""
    rng = np.random.default_rng(seed)
    n, m, p, degree = 40, 25, 3, pick(rng, [0, 1, 1])
    coords, x = rng.random((n, 2)), np.c_[np.ones(n), rng.normal(size=(n, p - 1))]
    x[:, 2] = pick(rng, [x[:, 2], coords[:, 0] > 0.8])
    y = (3 * coords[:, 0] * x[:, 1] + rng.normal(size=n)).round(pick(rng, [0, 6]))
    offsets = coords[None] - coords[:12, None]
    rows = np.argsort((offsets**2).sum(axis=2), axis=1)[:, :m]
    offsets = np.take_along_axis(offsets, rows[:, :, None], axis=1).reshape(-1, 2)
    design = Windows(x, m * np.arange(13), rows.ravel(), np.c_[np.ones(len(offsets)), offsets][:, : 1 + 2 * degree])
    site, order, column = np.indices(design.layout).reshape(3, -1)
    groups = site * p + column if norms == "within" else (order > 0) * p + column
    weights = rng.uniform(0.5, 2, groups.max() + 1) * ((np.arange(groups.max() + 1) % p > 0) | (norms == "across"))
    penalties = () if norms == "none" else (GroupNorm(log_uniform(rng, 0.2, 5), groups, weights),)
    kernel = np.exp(-8 * (offsets**2).sum(axis=1))
    return Problem(y[rows.ravel()], make_loss(rng, loss), [Term("local", design, penalties)], kernel)
