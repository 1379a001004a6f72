import svcqr_cvx as sv
from tests.cases import Case

CASE = Case(
    sv.SpatialQuantileRegressor,
    roles={"coords": ["u", "v"]},
    fixed={"alpha": 0.3, "smoothness": 0.5},
    tuned={"n_alphas": 3, "cv": 3},
    flags="--coords u v --alpha 0.3 --smoothness 0.5",
)
