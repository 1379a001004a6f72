"""The real data sets of the league, with their formulas and their fixed folds."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import svcqr_cvx as sv
from reference.replications.multiscale_designs import real_data
from svcqr_cvx.geometry.sites import embed
from svcqr_cvx.tuning.folds import blocks

N_FOLDS, N_BLOCKS = 5, 25
KEPT_OUT = ("Tokyo", "Cod", "Cod, density", "Ames")
"""No default was chosen by its losses on these."""


class Entry(NamedTuple):
    """``frame`` has the response in ``response``, and random and blocked folds in ``fold`` and ``block``.

    ``constant`` and ``varying`` are terms of a formula, and ``curve`` is a column. ``score`` names the held-out loss.
    """

    frame: pd.DataFrame
    loss: str = "squared"
    constant: tuple[str, ...] = ()
    varying: tuple[str, ...] = ()
    coords: tuple[str, str] = ("x", "y")
    lonlat: bool = False
    curve: str | None = None
    offset: str | None = None
    time: str | None = None
    score: str | None = None

    def estimator(self, **params):
        terms = [*self.constant, *(f"vary({term})" for term in self.varying)]
        terms += [f"s({self.curve})"] * bool(self.curve) + [f"offset({self.offset})"] * bool(self.offset)
        options = {"lonlat": self.lonlat, "loss": self.loss, "time": self.time, "varying": None if self.varying else []}
        return sv.MultiscaleRegressor(
            list(self.coords), formula=f"response ~ {' + '.join(terms) or 1}", **options | params
        )

    def design(self):
        """For the peers: standardised covariates, a mask of those that may vary, and planar coordinates."""
        model = sv.Model.from_formula(f"response ~ {' + '.join(self.constant + self.varying) or 1}", loss="squared")
        data = model.fit(self.frame)._fits.first.source.data
        x = np.asarray(data.covariates)
        varies = np.array([covariate.term in self.varying for covariate in data.schema.encoder.covariates], bool)
        assert varies.sum() == len(self.varying)
        return (x - x.mean(axis=0)) / x.std(axis=0), varies, planar(self.frame[list(self.coords)], self.lonlat)


def planar(coords, lonlat):
    """On the plane that is nearest to the points, with a standard deviation of 1."""
    points = embed(coords.to_numpy(float), lonlat)
    points = points - points.mean(axis=0)
    if lonlat:
        points = points @ np.linalg.svd(points, full_matrices=False)[2][:2].T
    return points / points.std()


def _with_folds(frame, coords, lonlat):
    rng = np.random.default_rng(0)
    fold = rng.permutation(len(frame)) % N_FOLDS
    block = (rng.permutation(N_BLOCKS) % N_FOLDS)[blocks(planar(frame[coords], lonlat), N_BLOCKS)]
    return frame.reset_index(drop=True).assign(fold=fold, block=block)


def _terms(text):
    return tuple(text.split())


COD = {"constant": ("C(year)",), "curve": "logdepth"}
FILES = {
    "Meuse": ("meuse", "logzinc", {"varying": ("sqrtdist",)}),
    "Ozone": ("ozone", "ozone", {"time": "day"}),
    "Clearwater": (
        "clearwater",
        "Landslid",
        {"loss": "binomial", "varying": _terms("Elev Slope SinAspct CosAspct AbsSouth DistStrm")},
    ),
    "Gambia": ("gambia", "pos", {"loss": "binomial", "constant": _terms("age netuse treated green phc")}),
    "Tokyo": (
        "tokyo",
        "db2564",
        {"loss": "poisson", "varying": _terms("OCC_TEC OWNH POP65 UNEMP"), "offset": "log(eb2564)"},
    ),
    "Cod": ("pcod", "present", {"loss": "binomial", **COD}),
    "Cod, density": ("pcod", "density", {"loss": "poisson", "score": "tweedie", **COD}),
}
"""The file, its response, and the rest of the entry. These files come with their folds."""
LUCAS = {"constant": _terms("baths C(syear)"), "varying": _terms("age log(TLA) log(lotsize)")}
NAMES = [*FILES, "Boston", "Dublin", "Ames", "Lucas"]


@cache
def entry(name, settings):
    """One of ``NAMES``, or None if its file is not to be had."""
    if name in FILES:
        stem, response, options = FILES[name]
        path = settings.data(f"{stem}.csv")
        return path and Entry(pd.read_csv(path).assign(response=lambda frame: frame[response]), **options)
    if not (data := real_data(name, settings)):
        return None
    frame = _with_folds(data.frame.assign(response=data.y(data.frame)), data.coords, data.lonlat)
    terms = data.terms.split(" + ")
    varying = tuple(term[len("vary(") : -1] for term in terms if term.startswith("vary("))
    own = {"constant": tuple(term for term in terms if not term.startswith("vary(")), "varying": varying}
    return Entry(frame, coords=tuple(data.coords), lonlat=data.lonlat, **LUCAS if name == "Lucas" else own)
