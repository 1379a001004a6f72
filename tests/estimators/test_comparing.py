"""Models side by side on the same folds."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, QuantileRegressor
from sklearn.metrics import log_loss, mean_pinball_loss, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, RepeatedKFold, TimeSeriesSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC

import svcqr_cvx as sv
from reference.replications.comparing import calibration

N = 120
FOLDS = KFold(3, shuffle=True, random_state=0)
RESULTS = ["loss", "std_error", "difference", "difference_error"]


def model(formula="y ~ x", loss="squared", **params):
    return sv.Model.from_formula(formula, loss=loss, **params)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(N, 4)), columns=["x", "u", "v", "w"])
    table["kind"] = rng.choice(["a", "b", "c"], N)
    table["group"] = np.arange(N) % 20
    table["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(N) // 2, "D")
    table["size"] = rng.integers(5, 30, N)
    table["y"] = 5 + 2 * table["x"] + (table["kind"] == "a") + rng.normal(size=N)
    table["count"] = rng.binomial(table["size"], special.expit(2 * table["x"] - 3))
    table["ill"] = np.where(rng.uniform(size=N) < table["x"], "yes", "no")
    return table


class Spy(RegressorMixin, BaseEstimator):
    """Keeps the rows that it is given, and predicts a constant."""

    seen = None

    def __init__(self, value=1.0, says=None):
        self.value, self.says = value, says

    def fit(self, X, y):
        Spy.seen, self.is_fitted_ = X, True
        if self.says:
            warnings.warn(f"{self.says} {y.sum():.3f}.", FutureWarning, stacklevel=1)
        return self

    def predict(self, X):
        return np.full(len(X), self.value)


def test_it_agrees_with_a_transcription_by_cross_val_predict(data):
    ours, rival = model(), KNeighborsRegressor(3)
    table = sv.compare({"ours": ours, "rival": rival}, data, cv=FOLDS)
    losses = [(data["y"] - cross_val_predict(each, data[["x"]], data["y"], cv=FOLDS)) ** 2 for each in (ours, rival)]
    expected = [[own.mean(), stats.sem(own), (own - losses[0]).mean(), stats.sem(own - losses[0])] for own in losses]
    np.testing.assert_allclose(table[RESULTS], expected, atol=1e-9)
    assert table.attrs == {"loss": "squared", "baseline": "ours", "unit": "row", "n_units": N, "n_rows": N}
    assert (table["seconds"] > 0).all()
    assert not hasattr(ours, "coef_") and not hasattr(rival, "n_features_in_")


def test_errors_go_by_group(data):
    table = sv.compare([model(cluster="group")], data, cv=GroupKFold(4))
    found = cross_val_predict(LinearRegression(), data[["x"]], data["y"], cv=GroupKFold(4), groups=data["group"])
    by_group = ((data["y"] - found) ** 2).groupby(data["group"]).mean()
    np.testing.assert_allclose(table[["loss", "std_error"]].iloc[0], [by_group.mean(), by_group.sem()], rtol=1e-5)


def test_quantiles_are_scored_by_the_check_loss(data):
    def expected(quantile):
        found = cross_val_predict(QuantileRegressor(quantile=quantile, alpha=0), data[["x"]], data["y"], cv=FOLDS)
        return mean_pinball_loss(data["y"], found, alpha=quantile)

    rival = QuantileRegressor(quantile=0.77, alpha=0)
    table = sv.compare([model(loss="check", quantile=0.77), rival], data, cv=FOLDS)
    np.testing.assert_allclose(table["loss"], expected(0.77), rtol=1e-3)
    both = model(loss="check", quantile=[0.23, 0.77])
    assert sv.compare([both], data, cv=FOLDS)["loss"].item() == pytest.approx(
        (expected(0.23) + expected(0.77)) / 2, rel=1e-3
    )
    np.testing.assert_allclose(
        sv.compare([both, rival], data, cv=FOLDS, loss="check(0.77)")["loss"], table["loss"], 1e-3
    )


def test_a_rival_of_unknown_aim_is_pointed_out_at_an_outer_quantile(data):
    with pytest.warns(UserWarning, match="'Spy' is scored at the quantile 0.9"):
        sv.compare([model(loss="check", quantile=0.9), Spy()], data, cv=2)


def test_a_named_check_loss_undoes_a_logarithm(data):
    logged = model("log(y) ~ x", "check")
    table = sv.compare([logged, model(loss="check")], data, cv=FOLDS, loss="check")
    found = np.exp(cross_val_predict(logged, data, np.log(data["y"]), cv=FOLDS))
    assert table.loc["Model 1", "loss"] == pytest.approx(mean_pinball_loss(data["y"], found))


def test_weights_reach_the_fits_and_the_mean(data):
    data.loc[:9, "w"] = 0
    rivals = [LinearRegression(), make_pipeline(LinearRegression())]
    table = sv.compare([model(), *rivals], data, cv=FOLDS, sample_weight="w")
    found = cross_val_predict(rivals[0], data[["x"]], data["y"], cv=FOLDS, params={"sample_weight": data["w"]})
    np.testing.assert_allclose(table["loss"], np.average((data["y"] - found) ** 2, weights=data["w"]), rtol=1e-5)
    assert table.attrs["n_rows"] == N - 10
    with pytest.warns(UserWarning, match="'Spy' takes no sample_weight"):
        sv.compare([model(), Spy()], data, sample_weight="w")


def test_a_rival_shares_the_offset(data):
    ours = model("count ~ x + size + offset(log(size))", "poisson")
    table = sv.compare([ours, PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-9)], data, cv=FOLDS)
    found = cross_val_predict(ours, data, data["count"], cv=FOLDS)
    np.testing.assert_allclose(table["loss"], mean_poisson_deviance(data["count"], found) / 2, rtol=1e-4)
    table = sv.compare([model("y ~ x + u + offset(u)"), LinearRegression()], data)
    assert table["difference"].max() < 1e-6


def test_models_of_trials_and_of_counts_are_scored_alike(data):
    ours = model("count ~ x", "binomial", trials="size")
    table = sv.compare([ours, model("count ~ x", "poisson", offset="log(size)"), DummyRegressor()], data, cv=FOLDS)
    scores = [ours.fit(data.iloc[train]).score(data.iloc[test]) for train, test in FOLDS.split(data)]
    assert table["loss"].iloc[0] == pytest.approx(-np.mean(scores))
    assert table["difference"].iloc[1] < 0.02 < table["difference"].iloc[2] < 1


def test_a_classifier_gives_probabilities(data):
    rival = LogisticRegression(C=1e9, tol=1e-9)
    table = sv.compare([model("ill ~ x", "binomial"), rival], data, cv=FOLDS)
    found = cross_val_predict(rival, data[["x"]], data["ill"], cv=FOLDS, method="predict_proba")
    np.testing.assert_allclose(table["loss"], log_loss(data["ill"], found), rtol=1e-4)
    assert sv.compare([rival], data[["x", "ill"]], "ill", cv=FOLDS)["loss"].item() == pytest.approx(
        table["loss"].iloc[1]
    )


def test_all_models_of_a_fold_share_the_estimated_parameter(data):
    data["count"] = np.random.default_rng(1).negative_binomial(2, 0.3, N)
    first, second = model("count ~ x", "negative_binomial"), model("count ~ u", "poisson")
    table = sv.compare([first, second], data, cv=FOLDS)
    losses = []
    for train, test in FOLDS.split(data):
        theta, y = first.fit(data.iloc[train]).theta_, data["count"].to_numpy()[test]
        means = second.fit(data.iloc[train]).predict(data.iloc[test])
        perfect, fitted = (stats.nbinom.logpmf(y, theta, theta / (theta + own)) for own in (y, means))
        losses.extend(perfect - fitted)
    assert table["loss"].iloc[1] == pytest.approx(np.mean(losses))
    assert sv.compare([second], data, loss="tweedie(1.5)").attrs["loss"] == "tweedie(1.5)"


def test_impossible_predictions_are_moved_and_told_of(data):
    with pytest.warns(UserWarning, match="'Spy': 120 of 120 predictions are not above 0"):
        table = sv.compare([model("count ~ x", "poisson"), Spy(-1.0)], data)
    assert np.isfinite(table).all(axis=None)
    with pytest.warns(UserWarning, match="not between 0 and 1"):
        assert np.isfinite(sv.compare([model("ill ~ x", "binomial"), Spy(1.0)], data)).all(axis=None)


def test_rivals_get_the_columns_of_our_models(data):
    ours = model("y ~ log(x) + kind + day")
    sv.compare([ours, Spy()], data, cv=[(np.arange(100), np.arange(100, N))])
    days = (data["day"] - pd.Timestamp(0)).dt.days
    np.testing.assert_allclose(
        Spy.seen, np.column_stack([data["x"], data["kind"] == "b", data["kind"] == "c", days])[:100]
    )
    sv.compare([ours, make_pipeline(Spy())], data, cv=2)
    pd.testing.assert_frame_equal(Spy.seen, data.loc[Spy.seen.index, ["x", "kind", "day"]])


@pytest.mark.parametrize("way", ["name", "series", "values", "logarithm", "formula"])
def test_the_response_is_never_a_covariate(data, way):
    data = data[["y", "x", "w"]]
    y = {"name": "y", "series": data["y"], "values": data["y"].to_numpy(), "logarithm": np.log(data["y"])}.get(way)
    models = [sv.SmoothedQuantileRegressor(alpha=0.01), Spy(), *[model("y ~ .", "check")] * (way == "formula")]
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        table = sv.compare(models, data, y, cv=2, sample_weight="w")
    assert Spy.seen.shape[1] == 1
    assert table["loss"].iloc[0] > 0.03


def test_a_response_that_only_bears_a_covariates_name_leaves_it_in(data):
    sv.compare([Spy()], data[["x", "u"]], data["x"] + data["y"].to_numpy())
    assert Spy.seen.shape[1] == 2


def test_other_tables_give_the_same(data):
    models = [model("y ~ x + kind + day"), LinearRegression()]
    expected = sv.compare(models, data, cv=2)[RESULTS]
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    for table in (polars.from_pandas(data), arrow.Table.from_pandas(data), data.set_axis([7] * N)):
        pd.testing.assert_frame_equal(sv.compare(models, table, cv=2)[RESULTS], expected)


def test_arrays_and_searches(data):
    ours = sv.Model([sv.Linear("x0")], loss="squared")
    models = [ours, GridSearchCV(ours, {"standardize": [True]}, cv=2), LinearRegression()]
    table = sv.compare(models, data[["x"]].to_numpy(), data["y"].to_numpy(), cv=2)
    assert table["difference"].max() < 1e-6


def test_blocks_come_from_our_models_or_the_geometry(data):
    ours = sv.Model([sv.Field(["u", "v"], penalty=sv.Smooth(1.0))], "y", loss="squared")
    with warnings.catch_warnings(action="error"):
        table = sv.compare([ours, Spy()], data, folds="blocks", cv=2)
    assert (table.attrs["unit"], table.attrs["n_units"]) == ("block", 2)
    assert np.ptp(Spy.seen, axis=0).min() < 0.7
    geopandas = pytest.importorskip("geopandas")
    shapes = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data["u"], data["v"]))
    named = sv.compare([model(), Spy()], data, folds="blocks", coords=["u", "v"])
    pd.testing.assert_frame_equal(sv.compare([model(), Spy()], shapes, folds="blocks")[RESULTS], named[RESULTS])


def test_forward_folds_are_those_of_a_series_in_any_order(data):
    with warnings.catch_warnings(action="error"):
        table = sv.compare(
            [model("y ~ s(day)")], data.sample(frac=1, random_state=0), folds="forward", time="day", cv=2
        )
    expected = sv.compare([model("y ~ s(day)")], data, cv=TimeSeriesSplit(2))
    pd.testing.assert_frame_equal(table[RESULTS], expected[RESULTS], rtol=1e-3)
    assert table.attrs == expected.attrs


def test_groups_stay_together(data):
    models = [model("y ~ x + group", cluster="group"), make_pipeline(Spy())]
    assert sv.compare(models, data).attrs["n_units"] == 20
    assert Spy.seen["group"].value_counts().tolist() == [6] * 16
    assert sv.compare([model("y ~ re(group)")], data, folds="groups", cv=2).attrs["unit"] == "group"
    assert sv.compare([model()], data, groups=np.arange(N) // 10).attrs["n_units"] == 12
    with pytest.warns(UserWarning, match="both sides"):
        sv.compare(models, data, cv=FOLDS)


def test_repeats_add_no_units(data):
    assert sv.compare([model()], data, cv=RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)).attrs["n_units"] == N


def test_rows_of_a_new_level_are_left_out_for_all(data):
    data.loc[7, "kind"] = "rare"
    encoder = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
    pipeline = make_pipeline(encoder, LinearRegression())
    for models in ([model("y ~ x + kind"), pipeline], [pipeline]):
        with pytest.warns(UserWarning, match="1 of 120 held-out rows are left out.*'kind'. See row 7"):
            table = sv.compare(models, data[["x", "kind", "y"]], "y")
        assert table.attrs["n_rows"] == N - 1
        assert table["difference"].max() < 1e-6
    with pytest.warns(UserWarning, match="24 of 120"):
        sv.compare([model("y ~ C(kind, ref='rare')")], data)


@pytest.mark.parametrize("backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)])
def test_results_and_warnings_do_not_depend_on_the_workers(data, backend):
    ours = model("ill ~ x", "binomial")
    models = {"ours": ours, "forest": RandomForestRegressor(3), "early": LogisticRegression(max_iter=1)}
    found = []
    for n_jobs in (1, 2):
        with joblib.parallel_config(backend), warnings.catch_warnings(record=True, action="always") as caught:
            table = sv.compare(models, data, n_jobs=n_jobs)
        found.append((table[RESULTS].to_numpy().tolist(), [str(each.message) for each in caught]))
    assert found[0] == found[1]
    assert sum(message.startswith("The model 'early'") for message in found[0][1]) == 1
    assert models["forest"].random_state is None


def test_each_warning_is_shown_once_with_its_model(data):
    with pytest.warns(FutureWarning) as caught:
        sv.compare({"a": Spy(says="Sum"), "b": Spy(), "c": Spy(says="Total")}, data[["x", "y"]], "y", n_jobs=2)
    assert [str(each.message).rsplit(maxsplit=1)[0] for each in caught] == [
        "The model 'a': Sum",
        "The model 'c': Total",
    ]
    assert caught[0].filename == __file__


def test_the_baseline_can_be_chosen(data):
    models = {"flat": DummyRegressor(), "line": model()}
    best, first, named = (sv.compare(models, data, baseline=own) for own in ("best", "first", "flat"))
    assert first.loc["line", "difference"] == pytest.approx(-best.loc["flat", "difference"])
    assert named.loc["line", "difference_error"] == pytest.approx(best.loc["flat", "difference_error"])


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (model(), {}, "must be a dict"),
        ([], {}, "is empty"),
        ([LinearRegression], {}, "Give an instance"),
        (["y ~ x"], {}, "is no estimator"),
        ([Spy()], {}, "Give y"),
        ([Spy()], {"y": "yy"}, "Did you mean 'y'"),
        ([Spy()], {"y": [1, 2]}, "y has 2"),
        ([model()], {"y": "x"}, "y differs from the formula's"),
        ([model("y ~ xx")], {}, "'Model' failed: formula names 'xx'"),
        ([model(), model("u ~ x")], {"loss": "squared"}, "different responses"),
        ([model(), model("log(y) ~ x")], {"loss": "check"}, "'Model 2' fits the logarithm"),
        ([model(loss="check"), model("log(y) ~ x", "check")], {}, "name loss='check'"),
        ([model(), model(loss="check")], {}, "aim at different things"),
        ([model(loss="check"), GradientBoostingRegressor(loss="quantile")], {}, "at the quantile 0.9"),
        ([model(loss="check"), model(loss="check", quantile=0.9)], {"loss": "check"}, "Say at which"),
        ([model(loss="check", quantile=[0.1, 0.9]), Spy()], {}, "one prediction for a row"),
        ([model(loss="check", quantile=[0.1, 0.9])], {"loss": "squared"}, "needs the quantile 0.5"),
        ([model()], {"loss": "sqared"}, "Did you mean 'squared'"),
        ([model()], {"loss": "check(high)"}, "cannot be read"),
        ([model()], {"loss": "tweedie"}, "needs its power"),
        ([model()], {"loss": "binomial"}, "above 1"),
        ([model(), LogisticRegression()], {}, "is a classifier"),
        ([model("ill ~ x", "binomial"), LinearSVC()], {}, "no predict_proba"),
        ([model(), Spy(np.nan)], {}, "'Spy' failed on fold 1: Some of its predictions are NaN"),
        ([model()], {"folds": "block"}, "Did you mean 'blocks'"),
        ([model()], {"folds": "blocks"}, "needs coordinates"),
        ([model()], {"folds": "forward"}, "needs a time"),
        ([model()], {"folds": "groups"}, "need groups"),
        ([model()], {"cv": GroupKFold()}, "need groups"),
        ([model()], {"time": "day"}, "It is for folds='forward'"),
        ([model()], {"folds": "blocks", "cv": FOLDS}, "needs a number in cv"),
        ([model()], {"groups": "kind"}, "at least 5 groups"),
        ([model()], {"groups": [1, 2]}, "a label for each"),
        ([model(cluster="group"), model(cluster="size")], {}, "different groups"),
        ([model("y ~ kind")], {"groups": "kind", "cv": 3}, "No held-out rows"),
        ([model()], {"cv": "blocks"}, "write folds='blocks'"),
        ([model()], {"cv": 1}, "at least 2"),
        ([model()], {"cv": [([0, 1, 2], [2, 3])]}, "also trains on"),
        ([model()], {"cv": [([0, 1, 2], [N])]}, "positions of rows"),
        ([model()], {"baseline": "worst"}, "not among the models"),
        ([model()], {"sample_weight": np.zeros(N)}, "positive weight"),
    ],
)
def test_bad_input_is_named(data, models, options, message):
    with pytest.raises(ValueError, match=message):
        sv.compare(models, data, **options)


@pytest.mark.slow
def test_the_paired_error_is_about_the_spread_over_new_data():
    assert 0.8 < calibration("groups", 150)[0] < 1.2
