"""What is too large is refused before it is built, and so within a small allowance of memory."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2_000_000_000,) * 2)
import numpy as np, pandas as pd, svcqr_cvx as sv
rng, n = np.random.default_rng(0), 6000
data = pd.DataFrame(rng.random((n, 203)), columns=["y", "u", "v", *(f"x{k}" for k in range(200))])
data = data.assign(g=[f"g{k % 1500}" for k in range(n)], h=[f"h{k // 4}" for k in range(n)])
long = pd.DataFrame({"y": rng.random(200_000), "g": np.arange(200_000) % 1500})
linear, uv = sv.SmoothedQuantileRegressor.from_formula, ["u", "v"]
for model, rows in [
    (linear("y ~ g:h"), data),
    (linear("y ~ " + "*".join(f"x{k}" for k in range(24))), data),
    (linear("y ~ (. - g - h)**3"), data),
    (linear("y ~ C(g)"), long),
    (sv.SpatialQuantileRegressor(uv, formula="y ~ g"), data),
    (sv.MultiscaleRegressor(uv, formula="y ~ vary(g)"), data),
    (sv.Model([sv.Field(uv, "g", sv.Smooth(1))], "y"), data),
    (sv.GWQuantileRegressor(uv, formula="y ~ g"), data),
]:
    try:
        model.fit(rows)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_refusals_come_under_a_cap_of_two_gigabytes():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    wanted = ["2,250,000 columns", "16,777,216 terms", "terms; the limit is 10,000", "GB, and there are 2.0"]
    wanted += ["1,499 effects", "1,499 effects", "1,499 effects", "4,500 coefficients"]
    assert [words in line for words, line in zip(wanted, done.stdout.splitlines(), strict=True)] == [True] * 8
