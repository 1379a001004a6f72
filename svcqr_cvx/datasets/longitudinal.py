"""The simulation scenarios and the metrics of Lu, Zhang, Wang and Ran."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.checks import check_count, check_option
from svcqr_cvx.datasets.linear import Sample, autoregressive, numbered


@dataclass(frozen=True)
class TrueEffects:
    """The truth of :func:`make_longitudinal`. Call it with times to get a DataFrame laid out like ``coef_at``.

    Attributes
    ----------
    p : int
        The number of covariates.
    amplitude : float
        The factor by which the six curves are multiplied.
    structure : Series
        The true class of each covariate's effect: "varying", "constant" or "zero".
    """

    p: int
    amplitude: float

    def __call__(self, times: Any) -> pd.DataFrame:
        t, effects = np.asarray(times, dtype=float), np.zeros((len(times), self.p))
        waves = [wave(turns * np.pi * t) for turns in (2, 4) for wave in (np.sin, np.cos)]
        effects[:, :6] = self.amplitude * np.column_stack(
            [*waves, 16 * (t - t * t) ** 2 - 8 / 15, np.sin(np.pi * t) - 2 / np.pi]
        )
        effects[:, 6:12] = [1, 1, 1, -1, -1, -1]
        return pd.concat([pd.DataFrame({"intercept": np.zeros(len(t))}), numbered(effects)], axis=1)

    @property
    def structure(self) -> pd.Series:
        return pd.Series(
            ["varying"] * 6 + ["constant"] * 6 + ["zero"] * (self.p - 12), [f"x{j + 1}" for j in range(self.p)]
        )


def make_longitudinal(
    scenario: str = "A",
    n_subjects: int = 100,
    n_visits: int = 5,
    p: int = 100,
    errors: str | None = None,
    random_state: int | None = None,
) -> Sample:
    """Repeated measurements in which six effects vary over time, six are constant and the rest are zero.

    Parameters
    ----------
    scenario : {"A", "B", "C", "D", "E", "F"}
        A has baseline covariates with correlation 0.3, irregular visits and normal errors. B raises the correlation to
        0.6; C has regular visits and autoregressive errors (0.6); D has t₃ errors; in E covariates change between
        visits (variance 0.5); F halves the curves.
    n_subjects : int
        The number of subjects.
    n_visits : int
        The number of rows of each subject, which is at least 2.
    p : int
        The number of covariates, which is at least 12.
    errors : {"normal", "t3", "heteroskedastic", "correlated"}, optional
        The law of the errors, in place of the scenario's own.
    random_state : int, optional
        The seed. By default every call gives new data.

    Returns
    -------
    X : DataFrame
        The subject ``id``, the time ``t`` between 0 and 1, and the covariates.
    y : Series
        The response.
    coef : TrueEffects
        A function from times to the true effects, with the true classes in its ``structure``.
    """
    check_option("scenario", scenario, "ABCDEF")
    errors = errors or {"C": "correlated", "D": "t3"}.get(scenario, "normal")
    rng, shape = (
        np.random.default_rng(random_state),
        (check_count("n_subjects", n_subjects), check_count("n_visits", n_visits, 2)),
    )
    t = (
        np.linspace(0, 1, n_visits) + np.zeros(shape) if scenario == "C" else np.sort(rng.random(shape), axis=1)
    ).ravel()
    x = autoregressive(rng, n_subjects, check_count("p", p, 12), 0.6 if scenario == "B" else 0.3).repeat(
        n_visits, axis=0
    )
    if scenario == "E":
        x = (x + np.sqrt(0.5) * rng.normal(size=x.shape)) / np.sqrt(1.5)
    laws = {
        "normal": lambda: rng.normal(size=len(t)),
        "t3": lambda: rng.standard_t(3, len(t)) / np.sqrt(3),
        "heteroskedastic": lambda: (1 + 0.5 * np.sin(2 * np.pi * t)) * rng.normal(size=len(t)),
        "correlated": lambda: autoregressive(rng, *shape, 0.6).ravel(),
    }
    truth = TrueEffects(p, 0.5 if scenario == "F" else 1.0)
    y = (x * truth(t).to_numpy()[:, 1:]).sum(axis=1) + laws[check_option("errors", errors, laws)]()
    visits = pd.DataFrame({"id": np.arange(n_subjects).repeat(n_visits), "t": t})
    return Sample(pd.concat([visits, numbered(x)], axis=1), pd.Series(y, name="y"), truth)


def longitudinal_metrics(model: Any, test: Sample) -> pd.Series:
    """The TV-Select paper's measures of a fitted model.

    Parameters
    ----------
    model : TimeVaryingRegressor
        A model that was fitted to data from :func:`make_longitudinal`.
    test : Sample
        A fresh sample of the same scenario, as that function returns it.

    Returns
    -------
    Series
        ``MSPE`` is the mean squared error of prediction, and ``ISE`` that of the effects over time and covariates.
        ``MSE_mu`` is that of the constant parts, and ``MSE_mu_active`` the same over the truly constant effects alone.
        ``RE`` is that of the varying effects' second derivatives, at times between 0.02 and 0.98. ``TPR`` and ``FPR``
        are the shares of the varying effects and of the others that were called varying, and ``accuracy`` is the share
        of all effects that got the right class.
    """
    times, classes, found = np.linspace(0, 1, 200), test.coef.structure, model.structure_
    error = (model.coef_at(times) - test.coef(times)).iloc[:, 1:]
    misses = pd.Series(model.coef_, classes.index) - test.coef([0.0]).iloc[0, 1:].where(classes == "constant", 0.0)
    inner = error.loc[(times > 0.02) & (times < 0.98), classes == "varying"]
    return pd.Series(
        {
            "MSPE": np.mean((test.y - model.predict(test.X)) ** 2),
            "ISE": (error**2).to_numpy().mean(),
            "MSE_mu": (misses**2).mean(),
            "MSE_mu_active": (misses[classes == "constant"] ** 2).mean(),
            "RE": np.mean((np.diff(inner, 2, axis=0) / times[1] ** 2) ** 2),
            "TPR": (found[classes == "varying"] == "varying").mean(),
            "FPR": (found[classes != "varying"] == "varying").mean(),
            "accuracy": (found == classes).mean(),
        }
    )


def selection_stability(structures: list[pd.Series]) -> float:
    """The mean Jaccard index of the sets of varying effects, over all pairs of fits.

    Parameters
    ----------
    structures : list of Series
        The ``structure_`` of each of two or more fits.

    Returns
    -------
    float
        A number between 0 and 1, which is 1 if every fit calls the same effects varying.
    """
    sets = [set(structure.index[structure == "varying"]) for structure in structures]
    return float(np.mean([len(a & b) / len(a | b) if a | b else 1.0 for k, a in enumerate(sets) for b in sets[:k]]))
