"""The parallel map on a real cluster of worker processes, on the loopback interface."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config

import svcqr_cvx as sv
from svcqr_cvx.tuning.parallel import parallel_map
from tests.cases import CASES


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        client.amm.stop()  # it drops spare copies every two seconds, which a slow worker then fetches again
        yield client


def results(method, n_jobs, **params):
    case = CASES[method]
    X, y = case.data(600 if method == "local" else 90)
    fit = case.model(True, n_jobs=n_jobs, **params).fit(X, y)
    return fit.predict(X), fit.standard_errors("bootstrap", n_boot=10) if method != "local" else None


@pytest.mark.slow
def test_the_cluster(client, svcqr, tmp_path):
    """One test, so that the workers start and compile once."""
    for method, params in (("multiscale", {}), ("spatial", {}), ("linear", {}), ("local", {"n_neighbors": 60})):
        with parallel_config(backend="dask"):
            predictions, errors = results(method, -1, **params)
        serial = results(method, 1, **params)
        np.testing.assert_allclose(predictions, serial[0], rtol=1e-9)
        if errors is not None:
            pd.testing.assert_frame_equal(errors, serial[1])
    X, y, _ = sv.datasets.make_spatial(300, random_state=0)
    several = sv.MultiscaleRegressor(["u", "v"], quantile=[0.01, 0.5], n_jobs=-1)
    with parallel_config(backend="dask"), pytest.warns(UserWarning, match="too few lie beyond"):
        predictions = several.fit(X, y).predict(X)
    with pytest.warns(UserWarning, match="too few lie beyond"):
        np.testing.assert_allclose(predictions, several.set_params(n_jobs=1).fit(X, y).predict(X), atol=1e-6)
    assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0

    X, y = CASES["linear"].data()
    X.assign(y=y).to_csv(tmp_path / "data.csv", index=False)
    fit = ["fit", "linear", tmp_path / "data.csv", "--formula", "y ~ .", "--json"]
    assert svcqr(*fit, "--scheduler", client.scheduler.address)[:2] == svcqr(*fit)[:2]

    class Data:
        """Notes each process that receives it."""

        def __init__(self):
            self.folder, self.values = tmp_path, np.arange(100_000)

        def __setstate__(self, state):
            vars(self).update(state)
            with open(self.folder / "received", "a") as log:
                print(os.getpid(), file=log)

    def work(data, fatal, task):
        if task == fatal and not Path(data.folder, "killed").exists():
            Path(data.folder, "killed").touch()
            os._exit(1)
        return int(data.values[task]) ** 2

    with parallel_config(backend="dask"):
        assert parallel_map(partial(work, Data(), None), range(40), -1) == [k * k for k in range(40)]
        received = (tmp_path / "received").read_text().split()
        assert len(received) == len(set(received)) <= 2
        assert parallel_map(partial(work, Data(), 20), range(40), -1) == [k * k for k in range(40)]
        assert (tmp_path / "killed").exists()
        np.testing.assert_allclose(results("linear", -1)[0], results("linear", 1)[0], rtol=1e-9)
