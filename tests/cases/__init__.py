"""What the shared suites need to know of each estimator. A module here is named after its method and has a CASE."""

import importlib
import pkgutil
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

COVARIATES = ["a", "b", "c"]


@dataclass(frozen=True)
class Case:
    """``roles`` maps arguments to columns of :func:`sample`: coords to u and v, time to t, subject to id.

    ``fixed`` gives penalties at which a fit is quick and keeps ``a``; ``tuned`` makes the default tuning quick.
    ``flags`` are the command's options for ``roles`` and ``fixed``. ``penalty`` names the parameter that selects, with
    a value that leaves nothing, and ``unpenalised`` turns selection off.
    """

    kind: type
    fixed: dict
    flags: str
    roles: dict = field(default_factory=dict)
    tuned: dict = field(default_factory=dict)
    penalty: tuple = ("alpha", 1e5)
    unpenalised: dict = field(default_factory=lambda: {"alpha": 0})

    @property
    def role_columns(self):
        return [name for names in self.roles.values() for name in np.atleast_1d(names).tolist()]

    def model(self, tuned=False, **params):
        return self.kind(**{**self.roles, **(self.tuned if tuned else self.fixed), **params})

    def data(self, n=90, seed=0):
        frame, y = sample(n, seed)
        return frame[self.role_columns + COVARIATES].copy(), y


def sample(n, seed):
    """The effect of ``a`` varies over space and time, that of ``b`` is constant, and ``c`` has none."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.random((n, 3)), columns=["u", "v", "t"]).assign(id=np.arange(n) // 3)
    frame[COVARIATES] = rng.normal(size=(n, 3))
    y = 1 + (2 * frame["u"] + 2 * frame["t"]) * frame["a"] + frame["b"] + 0.3 * rng.normal(size=n)
    return frame, y.to_numpy(copy=True)


CASES = {m.name: importlib.import_module(f"{__name__}.{m.name}").CASE for m in pkgutil.iter_modules(__path__)}
