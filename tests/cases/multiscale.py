import svcqr_cvx as sv
from tests.cases import Case

CASE = Case(
    sv.MultiscaleRegressor,
    roles={"coords": ["u", "v"]},
    fixed={"significance": 0.2},
    flags="--coords u v --significance 0.2",
    penalty=("significance", 1e-300),
    unpenalised={"significance": 1},
)
