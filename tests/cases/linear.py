import svcqr_cvx as sv
from tests.cases import Case

CASE = Case(sv.SmoothedQuantileRegressor, fixed={"alpha": 0.05}, tuned={"n_alphas": 6, "cv": 3}, flags="--alpha 0.05")
