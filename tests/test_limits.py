"""What is too large is refused before it is built, and so within a small allowance of memory."""

import os
import subprocess
import sys

import pytest

import svcqr_cvx as sv
from tests.cases import sample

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


MORE = """
import io, sys, zipfile
few, saved = data[:2000].assign(g=np.arange(2000) % 500), sys.argv[1]
fitted = linear("y ~ u", alpha=0).fit(few)
fitted.save(saved)

def claiming(size):
    header = {"descr": "<f8", "fortran_order": False, "shape": (size,)}
    np.lib.format.write_array_header_1_0(claim := io.BytesIO(), header)
    with zipfile.ZipFile(saved) as good, zipfile.ZipFile(saved + "2", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, claim.getvalue() if name == "0.npy" else good.read(name))
    sv.load(saved + "2")

for attempt in [
    lambda: fitted.standard_errors("bootstrap", n_boot=10**9),
    lambda: linear("y ~ u", n_alphas=10**9).fit(few),
    lambda: sv.MultiscaleRegressor(uv, formula="y ~ x0", quantile=np.arange(1, 500) / 500).fit(few),
    lambda: sv.MultiscaleRegressor(uv, formula="y ~ vary(C(g))").fit(few),
    lambda: claiming(10**9),
    lambda: claiming(10**30),
]:
    try:
        attempt()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_so_do_those_of_counts_and_of_saved_fits(tmp_path):
    command = [sys.executable, "-c", SCRIPT.partition("for model")[0] + MORE, tmp_path / "fit"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stderr
    wanted = ["limit is 100,000", "limit is 10,000", "limit is 200", "at most 99 can vary", "damaged", "damaged"]
    assert [words in line for words, line in zip(wanted, done.stdout.splitlines(), strict=True)] == [True] * 6


def test_a_factor_that_cannot_vary_stays_constant_unless_it_was_asked_to():
    X, y = sample(500, 0)
    with pytest.warns(UserWarning, match="'id' has 166 effects.*kept constant"):
        model = sv.MultiscaleRegressor(["u", "v"], formula="y ~ a + C(id)", loss="squared").fit(X.assign(y=y))
    assert list(model.variation_tests().index) == ["intercept", "a"]


def test_the_command_refuses_too_many_draws_before_it_reads_the_file(svcqr):
    assert (
        "--n-boot is 1,000,000,000; the" in svcqr("fit", "linear", __file__, "--formula", "y~a", "--n-boot", 10**9)[2]
    )
