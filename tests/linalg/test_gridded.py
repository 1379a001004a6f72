"""Cosines without a table give what the table gives."""

import numpy as np
import pytest

from svcqr_cvx.linalg.gridded import GriddedCosines
from svcqr_cvx.linalg.tabulated import Cosines, Tabulated


@pytest.mark.parametrize("counts", [(9, 7), (40, 31), (30, 1), (6, 1, 5)])
def test_every_product_is_that_of_the_plain_cosines(counts):
    rng, orders = np.random.default_rng(0), np.array(list(np.ndindex(counts))[1:])
    orders = orders[np.argsort((orders**2).sum(axis=1), kind="stable")]
    unit = np.vstack([rng.random((300, len(counts))), np.zeros(len(counts)), np.ones(len(counts))])
    values = np.cos(np.pi * unit[:, None] * orders).prod(axis=2) * np.sqrt(2.0) ** (orders > 0).sum(axis=1)
    table, weights, groups = GriddedCosines(unit, orders), rng.random(302), rng.integers(9, size=302)
    coefs, vectors, columns = rng.normal(size=(11, len(orders))), rng.normal(size=(11, 302)), rng.normal(size=(302, 10))
    gram = values.T @ (weights[:, None] * values)
    pairs = [
        (table.combine(coefs), coefs @ values.T),
        (table.sums(vectors), vectors @ values),
        (table.gram(table, weights), gram),
        (table.squares(weights), gram.diagonal()),
        (table.gram(Cosines(unit, orders[:5]), weights), gram[:, :5]),
        (Cosines(unit, orders[:5]).gram(table, weights), gram[:5]),
        (Tabulated(columns).gram(table, weights), columns.T @ (weights[:, None] * values)),
        (table.gram(Tabulated(columns), weights), values.T @ (weights[:, None] * columns)),
        (table.sums_by_group(groups, weights), (np.arange(9)[:, None] == groups) * weights @ values),
    ]
    assert "values" not in vars(table)
    for found, wanted in pairs:
        assert np.abs(found - wanted).max() < 1e-12 * np.abs(wanted).max()
