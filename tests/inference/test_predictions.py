"""Bands and draws of the fitted mean or quantile."""

import io
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy import special

import svcqr_cvx as sv
from reference.replications.predictions import covered
from tests.cases import CASES, sample

pytestmark = pytest.mark.filterwarnings("ignore:Outside the data")
X, Y = sample(300, 0)
ROWS, NEW = X.assign(y=Y), sample(40, 1)[0]


def test_least_squares_has_the_errors_of_the_textbook():
    rows = ROWS.assign(y=X["a"] + np.random.default_rng(0).normal(size=300))
    model = sv.Model.from_formula("y ~ a + b", loss="squared").fit(rows)
    x, new = (np.column_stack([np.ones(len(own)), own[["a", "b"]]]) for own in (rows, NEW))
    loads = new @ np.linalg.pinv(x) * (rows["y"] - model.predict(rows)).to_numpy()
    covariance = loads @ loads.T  # White's
    bands, draws = model.predict_bands(NEW), model.draws(NEW, 4000)
    assert list(bands) == ["estimate", "std_error", "lower", "upper"]
    assert bands["std_error"].to_numpy() == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.15)
    assert (bands["upper"] - bands["estimate"]).to_numpy() == pytest.approx(1.96 * bands["std_error"], rel=1e-3)
    assert draws.sum(axis=1).std() == pytest.approx(np.sqrt(covariance.sum()), rel=0.15)


@pytest.mark.parametrize("method", CASES)
def test_every_estimator_has_them_and_keeps_them_on_request(method, tmp_path):
    (rows, y), new = CASES[method].data(150), CASES[method].data(20, 1)[0]
    model = CASES[method].model().fit(rows, y)
    model.save(tmp_path / "plain")
    model.save(tmp_path / "kept", keep_draws=True)
    bands, loaded = model.predict_bands(new), sv.load(tmp_path / "kept")
    assert bands["estimate"].to_numpy() == pytest.approx(model.predict(new))
    assert ((bands["lower"] <= bands["estimate"]) & (bands["estimate"] <= bands["upper"])).all()
    pd.testing.assert_frame_equal(loaded.predict_bands(new[3:5]), bands[3:5], rtol=1e-6)
    assert loaded.draws(new, 7) == pytest.approx(model.draws(new, 7))
    assert loaded.draws(new[:0], 7).shape == (7, 0) and loaded.predict_bands(new[:0]).empty
    with pytest.raises(ValueError, match="keep_draws=True"):
        sv.load(tmp_path / "plain").draws(new)


MODELS = {
    "space and time": sv.MultiscaleRegressor(["u", "v"], time="t", formula="y ~ vary(a) + b", loss="squared"),
    "a graph": sv.MultiscaleRegressor(["u", "v"], graph=sv.KNNGraph(6), formula="y ~ vary(a) + b", loss="squared"),
    "a field in time": sv.Model([sv.Field(["u", "v"], "a", sv.Smooth(1), time="I(t > 0.5)"), sv.Linear("b")], "y"),
    "terms": sv.Model(formula="y ~ b + s(u, by=a) + s(t, by=a) + re(I(id > 50), slope=c)", loss="squared"),
    "demeaned": sv.TimeVaryingRegressor("t", "id", formula="y ~ a + b", demean=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_draws_agree_with_the_bands_and_those_hold_the_truth(name, tmp_path):
    MODELS[name].fit(ROWS).save(tmp_path / "fit", keep_draws=True)
    model, new = sv.load(tmp_path / "fit"), sample(200, 1)[0]
    bands, draws = model.predict_bands(new), model.draws(new)
    assert np.mean((bands["lower"].to_numpy() < draws) & (draws < bands["upper"].to_numpy())) == pytest.approx(
        0.955, abs=0.025
    )
    if name in ("space and time", "terms"):  # the others lack a part of the truth
        truth = 1 + (2 * new["u"] + 2 * new["t"]) * new["a"] + new["b"]
        assert np.mean((bands["lower"] < truth) & (truth < bands["upper"])) > 0.85


def test_a_new_group_has_one_intercept_of_its_own():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(400) % 40})
    model = sv.Model.from_formula("y ~ re(g)", loss="squared")
    draws = model.fit(rows.assign(y=rng.normal(0, 2, 40)[rows["g"]] + rng.normal(size=400))).draws(
        pd.DataFrame({"g": [0, 77, 77, 78]}), 4000
    )
    assert draws.std(axis=0) == pytest.approx([0.31, 1.7, 1.7, 1.7], rel=0.25)
    assert np.corrcoef(draws.T)[1, 2:] == pytest.approx([1, 0], abs=0.1)


def test_doubt_grows_off_the_map_and_beyond_the_range_and_is_shared_by_near_points():
    model = sv.MultiscaleRegressor(["u", "v"], formula="y ~ vary(a) + s(t)", loss="squared").fit(
        ROWS.assign(y=Y + X["t"])
    )
    new = pd.DataFrame({"u": [0.5, 3, 3.01, -3, 0.5], "v": 0.5, "a": 1.0, "t": [0.5, 0.5, 0.5, 0.5, 3]})
    errors, draws = model.predict_bands(new)["std_error"], model.draws(new, 4000)
    assert (errors[1:] > 2 * errors[0]).all()
    assert draws.std(axis=0) == pytest.approx(errors.to_numpy(), rel=0.15)
    near, far = np.corrcoef(draws.T)[1, 2:4]
    assert near > 0.95 > far


def test_several_quantiles_and_links():
    model = sv.MultiscaleRegressor(["u", "v"], formula="y ~ vary(a) + b", quantile=[0.25, 0.5, 0.75]).fit(ROWS)
    assert model.predict_bands(NEW).xs("estimate", axis=1, level=1).to_numpy() == pytest.approx(model.predict(NEW))
    assert (draws := model.draws(NEW, 5)).shape == (5, 40, 3) and (np.diff(draws) >= 0).all()
    rows = X.assign(people=100, y=np.random.default_rng(0).poisson(5 * np.exp(0.3 * X["a"])))
    model = sv.Model.from_formula("y ~ a + offset(log(people))", loss="poisson").fit(rows)
    new, ends = NEW.assign(people=np.arange(40)), ["estimate", "lower", "upper"]
    assert np.exp(model.predict_bands(new, link=True)[ends]).to_numpy() == pytest.approx(model.predict_bands(new)[ends])
    assert not model.draws(new)[:, 0].any() and not model.predict_bands(new).iloc[0].any()
    with pytest.raises(ValueError, match="the limit is 100,000"):
        model.draws(new, 10**9)


def test_a_file_of_this_format_keeps_its_bands():
    folder = Path(__file__).parents[1] / "fixtures" / "v5"
    found = sv.load(folder / "tweedie.svcqr").predict_bands(sample(6, 1)[0])
    np.testing.assert_allclose(found, np.loadtxt(folder / "tweedie-bands.txt"), rtol=1e-6)


@pytest.mark.slow
def test_bands_and_totals_of_shares_cover():
    found = pd.DataFrame([covered("Several scales", "Shares", seed) for seed in range(3)]).mean()
    assert (found > 0.85).all()


def test_the_command_gives_bands_chances_totals_and_grids(svcqr, tmp_path):
    rng, path, fit = np.random.default_rng(0), tmp_path / "rows.csv", tmp_path / "fit"
    rows = X.assign(n=50, ill=rng.binomial(50, 0.1 + 0.3 * X["u"]), area=np.where(X["u"] < 0.5, "007", "east"))
    rows.to_csv(path, index=False)
    options = "--formula", "ill ~ a", "--loss", "binomial", "--trials", "n", "--coords", "u", "v", "--no-bands"
    assert svcqr("fit", "multiscale", path, *options, "--keep-draws", "--out", fit)[0] == 0

    def predicted(*arguments):
        status, out, err = svcqr("predict", fit, *arguments)
        assert status == 0, err
        return pd.read_csv(io.StringIO(out), dtype={"area": str})

    model, table = sv.load(fit), predicted(path, "--bands", "--exceeds", 0.25, "--draws", 2)
    assert table[["prediction", "std_error", "band lower", "band upper"]].to_numpy() == pytest.approx(
        model.predict_bands(rows).to_numpy()
    )
    assert table["chance above 0.25"].to_numpy() == pytest.approx((model.draws(rows) > 0.25).mean(axis=0))
    assert list(table)[-2:] == ["draw 1", "draw 2"]
    totals = predicted(path, "--totals", "area", "--weights", "n").set_index("area")
    seen = rows.groupby("area")["ill"].sum()
    truth = (50 * (0.1 + 0.3 * X["u"])).groupby(rows["area"]).sum()
    assert ((totals["band lower"] < seen) & (seen < totals["band upper"])).all()
    assert totals["std_error"].to_numpy() == pytest.approx(np.sqrt(truth * (1 - truth / 7500)), rel=0.3)

    grid = predicted("--grid", 20, "--at", "a=0", "--exceeds", 0.25)
    assert grid["prediction"].to_numpy() == pytest.approx(model.predict(grid.assign(a=0)))
    assert grid["chance above 0.25"].groupby(grid["u"] > 0.5).mean().tolist() == pytest.approx([0, 1], abs=0.15)
    assert "Every cell has a=" in svcqr("predict", fit, "--grid", 20, "--out", tmp_path / "map.gpkg")[2]
    assert gpd.read_file(tmp_path / "map.gpkg").area.sum() == pytest.approx(1, abs=0.1)
    for arguments, words in {("--grid", 9, "--at", "aa=1"): "Did you mean 'a'", (): "either DATA or --grid"}.items():
        assert words in svcqr("predict", fit, *arguments)[2]


@pytest.mark.parametrize("loss", ["poisson", "binomial"])
def test_with_clusters_draws_are_of_the_average_over_them(loss):
    rng, held = np.random.default_rng(0), []
    for _ in range(20):
        rows = pd.DataFrame({"c": np.arange(800) // 4, "x": rng.normal(size=800)})
        eta, shared = 0.5 * rows["x"].to_numpy() + (1 if loss == "poisson" else -2), rng.normal(size=200)[rows["c"]]
        mean = np.exp if loss == "poisson" else special.expit
        rows["y"] = rng.poisson(mean(eta + shared)) if loss == "poisson" else rng.random(800) < mean(eta + shared)
        totals = sv.Model.from_formula("y ~ x", loss=loss, cluster="c").fit(rows).draws(rows).sum(axis=1)
        truth = mean(eta[:, None] + special.ndtri((np.arange(2000) + 0.5) / 2000)).mean(axis=1).sum()
        held.append(np.quantile(totals, 0.025) < truth < np.quantile(totals, 0.975))
    assert np.mean(held) >= 0.85


def test_a_grid_crosses_the_date_line_and_quantiles_have_no_total(svcqr, tmp_path):
    rows = ROWS.assign(u=(358 + 4 * X["u"]) % 360 - 180, v=4 * X["v"])
    model = sv.MultiscaleRegressor(["u", "v"], lonlat=True, formula="y ~ a + re(id)", levels={}).fit(rows)
    model.save(fit := tmp_path / "fit")
    status, out, err = svcqr("predict", fit, "--grid", 10)
    assert (status, out.count("\n"), "Warning" in err) == (0, 101, False)
    assert "not in --crs" in svcqr("predict", fit, "--grid", 10, "--crs", "EPSG:2834")[2]
    assert "do not add up" in svcqr("predict", fit, __file__, "--totals", "id")[2]
