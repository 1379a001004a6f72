import numpy as np
import pytest

from svcqr_cvx.geometry.graphs import default_graph
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.linalg.squared import SquaredSystem


@pytest.mark.parametrize("shift", [1e-6, 0.3, 1e4])
@pytest.mark.parametrize("count", [1, 3, 4])
def test_it_solves_with_the_square_of_a_laplacian(shift, count):
    rng = np.random.default_rng(0)
    laplacian = default_graph(order=2)._build(Sites(rng.random((200, 2)))).root
    system, b = SquaredSystem(laplacian), rng.normal(size=(200, 4)) * (np.arange(4) < count)
    values, vectors = np.linalg.eigh(laplacian.toarray())
    wanted = vectors @ (vectors.T @ b / (values**2 + shift)[:, None])
    system.factor(shift).solve_in_place(found := b[system.order], count)
    assert np.abs(found - wanted[system.order]).max() < 1e-9 * np.abs(wanted).max()
