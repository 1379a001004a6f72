"""The panel of each check."""

from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.drawing.checks import Bars, Departures
from svcqr_cvx.drawing.grounds import Grounds
from svcqr_cvx.drawing.maps import Map
from svcqr_cvx.drawing.panels import Panel
from svcqr_cvx.inference.checking.influence import GREAT_MOVE
from svcqr_cvx.inference.checking.overlap import MOST_EXPLAINED
from svcqr_cvx.results.fit import Fit

NORMAL_95 = 1.96
MOST_BARS = 10
LINKED = {"log": "log of the fitted mean", "logit": "fitted log odds"}


def panel_of(name: str, facts: dict[str, Any], fit: Fit, grounds: Grounds) -> Panel | None:
    match name:
        case "dispersion":
            return Departures("Dispersion", facts["x"], facts["y"], facts["x"], "normal quantile", "quantile residual")
        case "zeros":
            rows = "the rows where zeros are least likely" if facts["is_half"] else "the rows"
            shares = np.array([facts["seen"], facts["expected"]])
            return Bars("Zeros", ["seen", "expected"], shares, f"share of {rows}")
        case "bend":
            return _profile("Bend", LINKED.get(getattr(fit.loss, "link", ""), "fitted value"), facts, fit)
        case "space":
            style = {"centre": 0.0, "label": "residual in standard deviations", "is_smooth": False, "grounds": grounds}
            return Map.of_rows("Space", facts["coords"], facts["names"], facts["values"], facts["lonlat"], **style)
        case "time":
            return _profile("Time", facts["name"], facts, fit)
        case "basis" if facts:
            return _profile(f"Basis of {facts['name']}", facts["axis"], facts, fit)
        case "overlap":
            shares = np.array(facts["shares"])
            return Bars("Overlap", facts["names"], shares, "share that other terms explain", MOST_EXPLAINED)
        case "influence":
            labels = [f"row {label}" for label in facts["rows"][:MOST_BARS]]
            moves = facts["moves"][:MOST_BARS]
            return Bars("Influence", labels, moves, "largest move of an effect, in standard errors", GREAT_MOVE)
    return None


def _profile(title: str, x_name: str, facts: dict[str, Any], fit: Fit) -> Panel:
    x = facts["x"]
    if facts.get("are_dates"):
        x = pd.to_datetime(np.round(x * 86400), unit="s").to_numpy()
    is_share = facts.get("is_share")
    expected = np.full(len(x), fit.quantile if is_share else 0.0)
    y_name = "share below the fit" if is_share else "mean residual in standard deviations"
    return Departures(title, x, facts["y"], expected, x_name, y_name, NORMAL_95 * facts["error"])
