import svcqr_cvx as sv
from tests.cases import Case

CASE = Case(
    sv.TimeVaryingRegressor,
    roles={"time": "t", "subject": "id"},
    fixed={"alpha": 0.01, "smoothness": 1e-4, "alpha_constant": 0.0},
    tuned={"n_alphas": 4, "cv": 3},
    flags="--time t --subject id --alpha 0.01 --smoothness 1e-4 --alpha-constant 0",
)
