"""Time and memory at ten times the rows, for every method; and a spatial fit of a million rows."""

import pandas as pd

import svcqr_cvx as sv
from reference.benchmarks.harness import measure

FIELDS = ["x1", "x2", "x3", "x4"]


def spatial(n):
    """All four fields are non-zero."""
    options = {"graph": sv.KNNGraph(10, "self-tuning", "combinatorial"), "adaptive": False, "varying_intercept": False}
    return sv.SpatialQuantileRegressor(
        ["u", "v"], FIELDS, alpha=0.3, smoothness=1, **options
    ), sv.datasets.make_spatial(n, random_state=0)


def local(kind, **options):
    return lambda n: (
        kind(["u", "v"], n_neighbors=100, **options),
        sv.datasets.make_gw("II", side=round(n**0.5), random_state=0),
    )


CASES = {
    "Spatial, 4 fields": (10_000, spatial),
    "Linear, p = 100": (
        10_000,
        lambda n: (sv.SmoothedQuantileRegressor(alpha=0.01), sv.datasets.make_linear(n, 100, random_state=0)),
    ),
    "Additive, p = 10": (
        10_000,
        lambda n: (sv.FusedAdditiveRegressor(alpha=0.005), sv.datasets.make_additive(n, random_state=0)),
    ),
    "Time, p = 30": (
        10_000,
        lambda n: (
            sv.TimeVaryingRegressor("t", "id", alpha=0.01, smoothness=1e-7, alpha_constant=0.01),
            sv.datasets.make_longitudinal("A", n // 5, 5, 30, random_state=0),
        ),
    ),
    "GWQR": (2500, local(sv.GWQuantileRegressor, alpha=0)),
    "GWQlasso": (900, local(sv.GWQuantileRegressor, alpha=100)),
    "LAGR": (2500, local(sv.LocalLassoRegressor)),
}


def fitted(make, n):
    model, (X, y, _) = make(n)
    found = measure(lambda: model.fit(X, y).certificate_)
    assert found.answer.certified
    return found


def run(settings):
    if settings.wants("scale-tenfold"):
        rows = []
        for name, (n, make) in CASES.items():
            n = max(n // 10, 150) if settings.quick else n
            small, large = fitted(make, n), fitted(make, 10 * n)
            row = {
                "Model": name,
                "Rows": n,
                "Seconds": small.seconds,
                "At ten times": large.seconds,
                "Time ratio": large.seconds / small.seconds,
            }
            rows.append(
                row
                | {
                    "MB at ten times": large.megabytes,
                    "Memory ratio": large.megabytes and large.megabytes / max(small.megabytes, 1),
                }
            )
        yield "scale-tenfold", pd.DataFrame(rows)
    if settings.wants("scale-million"):
        found = fitted(spatial, n := 20_000 if settings.quick else 1_000_000)
        row = {"Rows": n, "Fields": 4, "Seconds": found.seconds, "Peak MB": found.megabytes}
        yield "scale-million", pd.DataFrame([row | {"Certified gap": f"{found.answer.relative_gap:.0e}"}])
