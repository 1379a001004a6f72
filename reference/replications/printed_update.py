"""Algorithm 1 of Lu, Zhang, Wang and Ran as it is printed: a ridge step, and then a soft threshold.

That is not the minimiser of its block, so the iteration stops above the optimum. It is kept to be verified.
"""

import numpy as np


def printed_update(problem, sweeps=500):
    """For the ``problem_`` of a time-varying model with the squared loss and ``alpha_constant=0``."""
    intercept, constant, curves = problem.terms
    size, n = curves.design.basis.shape[1], len(problem.y)
    plain, blocks = (
        np.c_[np.ones(n), constant.design.matrix()],
        np.split(curves.design.matrix(), curves.size // size, axis=1),
    )
    omega = curves.quadratic.level * curves.quadratic.roughness.matrix[:size, :size].toarray()
    inverses = [np.linalg.pinv(z.T @ z / n + 2 * omega, rcond=1e-12) for z in blocks]
    mu, theta, residual = np.zeros(plain.shape[1]), np.zeros((len(blocks), size)), problem.y.copy()
    for _ in range(sweeps):
        change = np.linalg.lstsq(plain, residual)[0]
        mu, residual = mu + change, residual - plain @ change
        for k, z in enumerate(blocks):
            residual += z @ theta[k]
            ridge = inverses[k] @ (z.T @ residual / n)
            theta[k] = ridge * max(1 - curves.norm.level / (np.linalg.norm(ridge) + 1e-12), 0)
            residual -= z @ theta[k]
    return {intercept.name: mu[:1], constant.name: mu[1:], curves.name: theta.ravel()}
