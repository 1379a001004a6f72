import svcqr_cvx as sv
from tests.cases import Case

CASE = Case(
    sv.LocalLassoRegressor,
    roles={"coords": ["u", "v"]},
    fixed={"alpha": 0.3, "neighbor_fraction": 0.3},
    tuned={"n_alphas": 5},
    flags="--coords u v --alpha 0.3 --neighbor-fraction 0.3",
)
