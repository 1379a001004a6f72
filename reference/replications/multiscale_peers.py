"""The peers of the multiscale model. Each returns the intercept and every effect at the rows, as columns."""

import contextlib
import io

import numpy as np

from reference.benchmarks.harness import Timed
from reference.benchmarks.r import in_r


def timed_mgcv(points, x, y, family="gaussian", offset=0.0, knots=(200, 150), threads=1):
    """``bam`` with thin-plate splines, with these numbers of ``knots`` for the intercept and for each effect.

    Only the fit is timed, after a tiny one that loads its code.
    """
    names = [f"x{j}" for j in range(x.shape[1])]
    smooths = " + ".join([f"s(u, v, k = {knots[0]})", *(f"s(u, v, by = {name}, k = {knots[1]})" for name in names)])
    code = f"""
        d <- setNames(data.frame(s, x, y), c('u', 'v', {", ".join(map(repr, names))}, 'y'))
        bam(u ~ s(v, k = 4), data = d[1:min(nrow(d), 300), ], discrete = TRUE)
        took <- system.time(fit <- bam(y ~ {smooths}, {family}, d, offset = o, discrete = TRUE, nthreads = {threads}))
        d[3:(2 + ncol(x))] <- 1
        terms <- predict(fit, d, type = 'terms')
        terms[, 1] <- terms[, 1] + coef(fit)[1]
        c(took[3], terms)"""
    found = in_r("mgcv", code, s=points, x=x, y=y, o=offset + 0 * y)
    return Timed(found.answer[1:].reshape(-1, len(y)).T, found.answer[0], found.megabytes)


def mgcv(*data, **options):
    return timed_mgcv(*data, **options).answer


def gpboost(points, x, y, smoothness):
    """An exact Gaussian process for the intercept and each effect, with Matérn covariances of that smoothness."""
    import gpboost

    model = gpboost.GPModel(
        gp_coords=points, gp_rand_coef_data=x, cov_function="matern", cov_fct_shape=smoothness, num_parallel_threads=1
    )
    model.fit(y, np.c_[np.ones(len(y)), x])

    def at(row):
        rows = np.tile(row, (len(y), 1))
        return model.predict(gp_coords_pred=points, gp_rand_coef_data_pred=rows, X_pred=np.c_[np.ones(len(y)), rows])[
            "mu"
        ]

    intercept = at(np.zeros(x.shape[1]))
    return np.column_stack([intercept, *(at(row) - intercept for row in np.eye(x.shape[1]))])


def mgwr(points, x, y):
    """MGWR with its defaults: an adaptive bisquare kernel, and a bandwidth for each effect by AICc."""
    from mgwr.sel_bw import Sel_BW

    selector = Sel_BW(points, y[:, None], x, multi=True, n_jobs=1)
    with contextlib.redirect_stderr(io.StringIO()):
        selector.search()
    return selector.params
