"""One estimator for each method: its declaration, its tuning rule and its results."""

ESTIMATORS = {
    "MultiscaleRegressor": "svcqr_cvx.estimators.multiscale.estimator",
    "SpatialQuantileRegressor": "svcqr_cvx.estimators.spatial.estimator",
    "SmoothedQuantileRegressor": "svcqr_cvx.estimators.linear.estimator",
    "FusedAdditiveRegressor": "svcqr_cvx.estimators.additive.estimator",
    "TimeVaryingRegressor": "svcqr_cvx.estimators.time.estimator",
    "GWQuantileRegressor": "svcqr_cvx.estimators.local.gw",
    "LocalLassoRegressor": "svcqr_cvx.estimators.local.lagr",
    "Model": "svcqr_cvx.estimators.declared.estimator",
}
"""The module of each, which is imported only when it is asked for."""
