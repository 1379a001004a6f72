import svcqr_cvx as sv
from tests.cases import Case

CASE = Case(
    sv.FusedAdditiveRegressor,
    fixed={"alpha": 0.04},
    tuned={"n_alphas": 4, "cv": 3},
    flags="--alpha 0.04",
)
