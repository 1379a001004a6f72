"""Hand-written solvers. Each subpackage serves one family of problems and lists its classes in ``SOLVERS``."""

import importlib
import pkgutil
from functools import cache

from svcqr_cvx.model.solver import Solver


@cache
def fast_solvers() -> tuple[type[Solver], ...]:
    families = [module.name for module in pkgutil.iter_modules(__path__, f"{__name__}.") if module.ispkg]
    return tuple(solver for name in families for solver in importlib.import_module(name).SOLVERS)
