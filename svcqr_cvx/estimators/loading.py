"""Opening a saved fit."""

import importlib
from pathlib import Path

from svcqr_cvx.estimators import ESTIMATORS
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.io.archive import FAULTS, read_archive
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.terms.saving import restore_param


def load(path: str | Path) -> CertifiedRegressor:
    """Read a fit that ``save`` or ``svcqr fit --out`` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path
        The saved file, or the output folder that holds it.

    Returns
    -------
    estimator
        A fitted estimator of the class that was saved. It predicts, gives effects and draws. It lacks the rows of the
        fit, so it has only those errors, bands and tests that were worked out before it was saved.
    """
    state = read_archive(Path(path))
    name = str(state.get("estimator"))
    if name not in ESTIMATORS:
        raise ValueError(f"{path} holds a {name}, which this release does not have. Upgrade svcqr-cvx.")
    try:
        kind = getattr(importlib.import_module(ESTIMATORS[name]), name)
        params = {name: restore_param(name, value) for name, value in state["params"].items()}
        return kind(**params)._keep(Fits.restore(state, kind._result, kind._method))
    except (*FAULTS, MemoryError) as error:
        raise ValueError(f"{path} is damaged ({error!r}).") from None
