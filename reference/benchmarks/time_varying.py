"""The time-varying model beside Clarabel: one fit at the tuned levels, and the whole tuning."""

import svcqr_cvx as sv
from reference.benchmarks.harness import against_clarabel, redeclared


def run(settings):
    if settings.wants("speed-time"):
        size = (40, 5, 20) if settings.quick else (200, 8, 300)
        X, y, _ = sv.datasets.make_longitudinal("A", *size, random_state=0)
        model = sv.TimeVaryingRegressor("t", "id")
        tuned = {"svcqr-cvx, with all tuning": lambda: model.fit(X, y)}
        yield (
            "speed-time",
            against_clarabel("{} subjects, {} visits, p = {}".format(*size), redeclared(model.fit(X, y)), **tuned),
        )
