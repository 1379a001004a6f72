"""The paper's rule that classes an effect as constant when its deviation is small."""

from dataclasses import replace

import numpy as np

from svcqr_cvx.checks import listing
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.terms.declared import DeclaredModel
from svcqr_cvx.terms.estimates import Estimates, classify


def read_with_threshold(model: DeclaredModel, threshold: float, coefs: Coefs) -> Estimates:
    """An effect varies only if √(Σᵢ δ(sᵢ)²/n) exceeds κ on the scale of the fit. No coefficient changes."""
    found = model.read(coefs)
    varies = np.array(found.structure) == "varying"
    small = []
    for piece in model.own(model.pieces[1:]):
        (j,) = piece.effects
        by_row = coefs[piece.name][model.bases[piece.name].index] / model.y_scale
        if varies[j] and np.sqrt(np.average(by_row**2, weights=model.weights)) <= threshold:
            varies[j] = False
            small.append(found.names[j])
    drawn = tuple(name for name in found.drawn if name not in small)
    return replace(found, structure=classify(varies, found.coef != 0), drawn=drawn)


def threshold_notes(fit: Estimates) -> tuple[str, ...]:
    """Names the covariates whose effects keep a deviation, though they are not classed as varying."""
    small = [f.column for f in fit.functions if f.by and np.ptp(f.coefs) and fit.structure[f.by] != "varying"]
    if not small:
        return ()
    return (
        f"The deviations of {listing(small)} are within the threshold, so those effects are not classed as varying. "
        "The deviations are still part of the fit and of its predictions.",
    )
