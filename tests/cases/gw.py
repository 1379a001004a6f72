import svcqr_cvx as sv
from tests.cases import Case

CASE = Case(
    sv.GWQuantileRegressor,
    roles={"coords": ["u", "v"]},
    fixed={"alpha": 1.0, "neighbor_fraction": 0.3},
    tuned={"n_alphas": 3},
    flags="--coords u v --alpha 1 --neighbor-fraction 0.3",
)
