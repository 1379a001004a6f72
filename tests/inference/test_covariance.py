"""The three methods of covariance against each other, and what each takes for an independent observation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import svcqr_cvx as sv
from tests.cases import CASES
from tests.recorded.test_mixed import SAVED_FITS

METHODS = ("sandwich", "posterior", "bootstrap")
N, N_BOOT = 600, 400


def draw(seed, loss, is_discrete):
    """Two correlated covariates, and 120 clusters whose rows share some noise and much of ``a``."""
    rng, g = np.random.default_rng(seed), np.arange(N) // 5
    a = rng.normal(size=N // 5)[g] + rng.normal(size=N)
    b = 0.5 * a + rng.normal(size=N)
    if is_discrete:
        a, b = 1.0 * (a > 0), np.digitize(b, [-0.5, 0.5])
    eta = 0.4 * a - 0.3 * b + 0.3 * rng.normal(size=N // 5)[g]
    responses = {
        "binomial": 1 * (rng.random(N) < special.expit(eta)),
        "poisson": rng.poisson(2 * np.exp(eta)),
        "squared": np.round(eta + rng.normal(size=N), 0 if is_discrete else 9),
        "check": eta + rng.normal(size=N),
    }
    return pd.DataFrame({"a": a, "b": b, "g": g, "t": np.arange(N) % 3, "y": responses[loss]})


def covariances(data, loss, weights=None, **options):
    """A model of constants offers no posterior, so that one has a curve which its penalty holds at zero."""
    plain = sv.Model.from_formula("y ~ a + b", loss=loss, **options).fit(data, sample_weight=weights)
    flat = sv.Model([sv.Linear(["a", "b"]), sv.Curve("t", penalty=sv.Group(1e6))], "y", loss=loss, **options)
    fits = {"sandwich": plain, "bootstrap": plain, "posterior": flat.fit(data, sample_weight=weights)}
    return {name: fits[name].covariance(name, N_BOOT).loc[["a", "b"], ["a", "b"]].to_numpy() for name in METHODS}


@pytest.mark.parametrize("design", ["plain", "counts", "sampling", "clustered"])
@pytest.mark.parametrize(
    ("loss", "is_discrete"),
    [
        ("squared", False),
        ("squared", True),
        ("binomial", False),
        ("binomial", True),
        ("poisson", True),
        ("check", False),
    ],
)
@pytest.mark.slow
def test_the_three_methods_agree_on_well_behaved_data(loss, is_discrete, design):
    seed = sum(map(ord, loss + design)) + is_discrete
    rng = np.random.default_rng(seed)
    options = {
        "plain": {},
        "counts": {"weights": rng.integers(1, 8, N), "weighting": "counts"},
        "sampling": {"weights": rng.uniform(50, 200, N)},
        "clustered": {"cluster": "g"},
    }[design]
    found = covariances(draw(seed, loss, is_discrete), loss, **options)
    # The draws give an error to 4%, the methods differ by as much on 120 clusters, and a density is known to 10%.
    leeway = 0.3 if loss == "check" else 0.18
    for name in METHODS[1:]:
        ratios = np.sqrt(np.linalg.eigvals(np.linalg.solve(found["sandwich"], found[name])).real)
        assert np.abs(np.log(ratios)).max() < leeway, name


@pytest.mark.parametrize("method", METHODS)
def test_a_count_is_that_many_copies_and_four_halve_the_errors(method):
    data = draw(0, "squared", False)[:200]
    once, counted = (covariances(data, "squared", np.full(200, k), weighting="counts")[method] for k in (1, 4))
    copied = covariances(pd.concat([data] * 4), "squared")[method]
    np.testing.assert_allclose(copied, counted, rtol=1e-3)
    assert np.sqrt(counted.diagonal() / once.diagonal()) == pytest.approx(0.5, rel=0.18 if "boot" in method else 0.02)


@pytest.mark.parametrize("method", ["multiscale", "spatial", "gw"])
def test_counts_narrow_the_posterior_of_a_map(method):
    X, y = CASES[method].data(300)
    fits = [CASES[method].model(weighting="counts").fit(X, y, np.full(300, k)) for k in (1, 4)]
    once, counted = (fit.standard_errors("posterior")["std_error"]["b"] for fit in fits)
    assert counted < 0.75 * once


def test_the_covariance_of_least_squares_is_whites():
    data = draw(1, "squared", False)
    x = np.column_stack([np.ones(N), data[["a", "b"]]])
    inverse = np.linalg.inv(x.T @ x)
    residual = data.y.to_numpy() - x @ inverse @ x.T @ data.y
    white = inverse @ (x.T * residual**2) @ x @ inverse * N / (N - 3)
    np.testing.assert_allclose(sv.Model.from_formula("y ~ a + b", loss="squared").fit(data).covariance(), white, 1e-5)


@pytest.mark.parametrize("method", CASES)
def test_every_method_shows_the_covariance_behind_its_errors_and_saves_it(method, tmp_path):
    model = CASES[method].model().fit(*CASES[method].data())
    names = [name for name in model._method.errors if name != "none"]
    found = {name: model.covariance(name, n_boot=10) for name in names}
    model.save(tmp_path / "fit")
    for name, covariance in found.items():
        errors = model.standard_errors(name)["std_error"]
        assert list(covariance.index) == list(covariance) == list(errors.index)
        np.testing.assert_allclose(np.diag(covariance), errors**2)
        assert np.linalg.eigvalsh(covariance).min() > -1e-12
        pd.testing.assert_frame_equal(sv.load(tmp_path / "fit").covariance(name), covariance)
    pd.testing.assert_frame_equal(model.covariance(), found[names[0]])


def test_several_quantiles_each_have_a_covariance():
    model = sv.SmoothedQuantileRegressor([0.3, 0.7], alpha=0).fit(*CASES["linear"].data(200))
    pd.testing.assert_frame_equal(model.covariance().loc[0.7], model.estimators_[1].covariance(), check_names=False)


def test_an_earlier_file_says_that_it_has_no_covariance():
    with pytest.raises(ValueError, match="kept its standard errors but no covariance"):
        sv.load(SAVED_FITS / "curve.svcqr").covariance()


@pytest.mark.filterwarnings("ignore:Many responses are exactly 0")
@pytest.mark.parametrize("errors", ["sandwich", "ker", "bootstrap"])
@pytest.mark.parametrize("seed", range(3))
def test_a_median_that_is_zero_throughout_has_no_errors(errors, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"ills": rng.poisson(1.5, 4000), "age": rng.integers(65, 95, 4000) / 10})
    model = sv.SmoothedQuantileRegressor(alpha=0).fit(data, rng.poisson(0.12 * np.exp(0.3 * data.ills)))
    with pytest.raises(ValueError, match="tied at the fitted quantile"):
        model.standard_errors(errors, n_boot=10)


@pytest.mark.parametrize("exposures", [(50, 5000), (1, 6)])
def test_rates_weighted_by_exposure_are_as_dispersed_as_their_counts(exposures):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((400, 3)), columns=["u", "v", "x"]).assign(e=rng.integers(*exposures, 400))
    data["events"] = rng.poisson(10 * data.e / data.e.mean() * np.exp(data.x) * rng.gamma(1, 1, 400))
    model = sv.MultiscaleRegressor(["u", "v"], loss="poisson", levels={})
    counts = model.set_params(formula="events ~ x + offset(log(e))").fit(data).diagnostics()
    rates = model.set_params(formula="I(events / e) ~ x").fit(data, sample_weight="e").diagnostics()
    pd.testing.assert_series_equal(rates, counts, rtol=1e-2)
    assert counts["mean squared Pearson residual"] > 5
