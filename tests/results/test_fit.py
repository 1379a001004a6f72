"""The fitted result that stands under every estimator."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import svcqr_cvx as sv
from svcqr_cvx.inference.resampling import resampled
from svcqr_cvx.results.fit import Fit
from tests.cases import CASES, sample

every = pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))


@every
def test_the_result_cannot_be_changed_through_itself_or_the_estimator(case):
    X, y = case.data()
    model = case.model().fit(X, y)
    fit, before = model._fits.first, model.predict(X)
    with pytest.raises(FrozenInstanceError):
        fit.coef = None
    with pytest.raises(ValueError, match="read-only"):
        fit.constants[0] = 0
    model.coef_[:] = 0
    np.testing.assert_array_equal(model.predict(X), before)


@every
def test_a_bootstrap_returns_certified_fits_and_leaves_the_original(case):
    fit = case.model().fit(*case.data())._fits.first
    coef, draws = (
        fit.coef.copy(),
        list(resampled(fit, fit.source.data.observations, np.random.SeedSequence(0).spawn(2))),
    )
    assert all(isinstance(draw, Fit) and draw.certificate.certified for draw in draws)
    assert len({each.certificate.objective for each in (fit, *draws)}) == 3
    np.testing.assert_array_equal(fit.coef, coef)


@every
def test_a_fit_that_fails_leaves_the_earlier_one_whole(case):
    X, y = case.data()
    model = case.model().fit(X, y)
    before = str(model.summary())
    with pytest.raises(ValueError, match="quantile"):
        model.set_params(quantile=2).fit(X, y)
    assert str(model.summary()) == before


@pytest.mark.parametrize("kind", [sv.Model, *(case.kind for case in CASES.values())])
def test_at_most_three_of_our_classes_stand_above_an_estimator(kind):
    assert sum(base.__module__.startswith("svcqr_cvx") for base in kind.__mro__[1:]) <= 3


def test_the_seed_of_a_bootstrap_may_be_set_after_the_fit():
    case = CASES["linear"]
    early, late = (
        case.model(random_state=5).fit(*case.data()),
        case.model().fit(*case.data()).set_params(random_state=5),
    )
    assert early.standard_errors("bootstrap", n_boot=10).equals(late.standard_errors("bootstrap", n_boot=10))


def test_fields_on_equal_graphs_share_a_basis():
    terms = [sv.Field(["u", "v"], by, sv.Smooth(1), graph=sv.KNNGraph(6)) for by in "ab"]
    model = sv.Model(terms).fit(*sample(60, 0))
    assert model.solver_ == "splitting"
    assert len({function.basis for function in model._fits.first.functions}) == 1
