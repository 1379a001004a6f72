"""What a caller may ask of the mixed model."""

from collections.abc import Mapping
from dataclasses import dataclass

from svcqr_cvx.arrays import Array
from svcqr_cvx.mixed.terms import TermLevels


@dataclass(frozen=True, eq=False)
class Plan:
    """By default every term is in the model, and its levels are estimated.

    Attributes
    ----------
    significance : a term is in the model only if its test of variation has a p-value of at most this. The intercept
        then always varies, since its variation could pass for that of an effect.
    kept_up_to : after the tests, which it does not change, a term enters too if its p-value is at most this, or if its
        covariate goes with those of such terms. Unless it is zero, a detail needs less evidence too.
    keeps_intercept : whether the intercept goes on varying after the tests where it was not offered
    levels, zeros : the terms that are in the model with their levels, by name, and the effects that are zero. Nothing
        is then estimated or selected, and the other terms are only tested.
    is_rough : whether a first impression will do, with bases of the size that they start at
    is_cautious : whether the result is only for errors and bands; see :attr:`MixedFit.cautious`
    is_departure : whether the response is what a median left. Few functions are then needed, and the levels are not
        raised in a tail.
    used : marks the covariates that get a constant effect, besides those that a term multiplies
    adds_intercept : whether a function that multiplies no covariate brings an intercept to a model without one
    demeaned : numbers groups of the rows whose means the fit takes out
    """

    significance: float | None = None
    kept_up_to: float = 0.0
    keeps_intercept: bool = True
    levels: Mapping[str, TermLevels] | None = None
    zeros: tuple[int, ...] = ()
    is_rough: bool = False
    is_cautious: bool = False
    is_departure: bool = False
    used: Array | bool = True
    adds_intercept: bool = True
    demeaned: Array | None = None
    standardize: bool = True
    seed: int | None = 0
    n_jobs: int | None = 1
