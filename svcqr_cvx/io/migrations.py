"""Saved fits of earlier format versions, rewritten as those of the next."""

from collections.abc import Callable
from typing import Any

import numpy as np

from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.geometry.steps import thinned
from svcqr_cvx.io.training import Schema

State = dict[str, Any]


def from_version_1(state: State) -> State:
    """In version 1 each method had keys of its own for what it predicts from. In version 2 all have functions."""
    if state["estimator"] not in _METHODS:
        return state
    schema, params = Schema.restore(state), state["params"]
    names = schema.effect_names

    def converted(fit: State) -> State:
        if "parts" in fit:
            return fit | {"parts": list(map(converted, fit["parts"]))}
        varies = [fit["intercept_varies"], *(kind == "varying" for kind in fit["structure"])]
        new = {
            "quantile": fit.get("quantile", fit["loss"].get("quantile", 0.5)),
            "constants": np.r_[fit["intercept"], fit["coef"]],
            "effects": names,
            "drawn": [name for name, varying in zip(names, varies, strict=True) if varying],
            "has_canvas": False,
            "details": {},
            **{key: [] for key in ("bases", "functions", "places")},
        }
        for value in fit["known"].values():
            if isinstance(value, dict) and "models" in value:
                value["models"] = list(map(converted, value["models"]))
        return fit | new | _METHODS[state["estimator"]](fit, schema, params)

    return converted(state)


def _axes(names: list[str], dates: bool | None, covariate: int | None = None) -> State:
    return {"factors": [{"text": name} for name in names], "dates": dates, "covariate": covariate}


def _on_canvas(basis: State, points: Any, names: tuple[str, ...], coefs: dict[int, Any]) -> State:
    functions = [{"name": names[j], "basis": 0, "by": j, "column": names[j], "coefs": c} for j, c in coefs.items()]
    return {"bases": [basis], "has_canvas": True, "places": [[basis["axes"], points]], "functions": functions}


def _on_sites(fit: State, schema: Schema, coefs: dict[int, Any]) -> State:
    axes, coords, lonlat = _axes(schema.roles["coords"], False), fit["coords"], fit["lonlat"]
    basis = {"kind": "field", "axes": axes, "coords": coords, "lonlat": lonlat}
    return _on_canvas(basis, Sites(coords, lonlat).coords, schema.effect_names, coefs)


def _linear(fit: State, schema: Schema, params: State) -> State:
    known = fit["known"] | ({} if fit["path"] is None else {"path": fit["path"]})
    return {"details": {"penalty": params.get("penalty")}, "known": known}


def _additive(fit: State, schema: Schema, params: State) -> State:
    names, (values, steps) = schema.encoder.names, ([pair[k] for pair in fit["steps"]] for k in (0, 1))
    axes = [_axes([name], False, j) for j, name in enumerate(names)]
    return {
        "constants": np.r_[fit["intercept"], np.zeros(len(names))],
        "effects": names,
        "drawn": [name for name, kind in zip(names, fit["structure"], strict=True) if kind != "zero"],
        "bases": [{"kind": "steps", "axes": over, "values": x} for over, x in zip(axes, values, strict=True)],
        "functions": [{"name": k, "basis": j, "by": 0, "column": k, "coefs": steps[j]} for j, k in enumerate(names)],
        "places": list(zip(axes, thinned(values), strict=True)),
    }


def _spatial(fit: State, schema: Schema, params: State) -> State:
    effects = [0, *(j for j, kind in enumerate(fit["structure"], 1) if kind == "varying")]
    details = {key: fit[key] for key in ("penalty_weights", "n_components")}
    return _on_sites(fit, schema, dict(zip(effects, fit["deviations"].T, strict=True))) | {"details": details}


def _time(fit: State, schema: Schema, params: State) -> State:
    (start, end), axes = fit["span"], _axes(schema.roles["time"], fit["has_dates"])
    basis = {"kind": "deviation_curve", "axes": axes, "start": start, "end": end, "size": fit["curves"].shape[1]}
    curves = _on_canvas(
        basis, np.linspace(start, end, 101)[:, None], schema.effect_names, dict(enumerate(fit["curves"]))
    )
    return curves | {"details": {"removed": fit["removed"]}}


def _local(fit: State, schema: Schema, params: State) -> State:
    (centre, scale, y_centre, _), local = fit["scaling"], fit["site_levels"]
    slopes = local[:, 1:] / scale
    effects = np.column_stack([local[:, 0] + y_centre - slopes @ centre, slopes])
    varies = np.array([True, *(kind == "varying" for kind in fit["structure"])])
    details = {key: fit[key] for key in ("windows", "bandwidth_results")}
    if not fit.get("joint"):
        details["sites"] = {"rows": fit["rows"], "scaling": fit["scaling"], "rule": fit.get("rule")}
        details["sites"]["tol"] = fit["certificate"]["tol"]
    on_sites = _on_sites(fit, schema, {j: effects[:, j] for j in np.flatnonzero(varies).tolist()})
    return on_sites | {"constants": np.where(varies, 0.0, effects[0]), "details": details}


def _declared(fit: State, schema: Schema, params: State) -> State:
    names, values = schema.effect_names, dict(fit["values"])
    constants, functions = np.r_[fit["intercept"], np.zeros(len(names) - 1)], []
    axes = {k: {"factors": factors, "dates": None, "covariate": None} for k, _, factors, _ in fit["functions"]}
    for name, source, covariates, is_function, _ in fit["pieces"]:
        if is_function:
            by = covariates[0] + 1 if covariates else 0
            column, basis = names[by] if by else name, list(axes).index(source)
            functions.append({"name": name, "basis": basis, "by": by, "column": column, "coefs": values[name]})
        else:
            constants[np.array(covariates) + 1] += values[name]
    return {
        "constants": constants,
        "functions": functions,
        "effects": list(dict.fromkeys([*names, *(function["column"] for function in functions)])),
        "drawn": list(dict.fromkeys(function["column"] for function in functions if np.ptp(function["coefs"]))),
        "bases": [basis | {"axes": axes[k]} for k, basis, _, _ in fit["functions"]],
        "places": [[axes[k], points] for k, _, _, points in fit["functions"]],
        "levels": fit["levels"]["levels"],
        "details": {"mathematics": fit["mathematics"]},
    }


_METHODS: dict[str, Callable[[State, Schema, State], State]] = {
    "SmoothedQuantileRegressor": _linear,
    "FusedAdditiveRegressor": _additive,
    "SpatialQuantileRegressor": _spatial,
    "TimeVaryingRegressor": _time,
    "GWQuantileRegressor": _local,
    "LocalLassoRegressor": _local,
    "Model": _declared,
}


def from_version_2(state: State) -> State:
    """Version 3 says how many observations a local model's weights stand for. Its other new keys have defaults."""
    for fit in (*state.get("parts", ()), *(end for own in state.get("known", {}).values() for end in _models(own))):
        from_version_2(fit)
    if sites := state.get("details", {}).get("sites"):
        sites["rows_per_weight"] = max(1.0, 1 / float(np.mean(sites["rows"]["weights"])))
    return state


def _models(known: Any) -> list[State]:
    return known.get("models", []) if isinstance(known, dict) else []


def from_version_3(state: State) -> State:
    """The new keys of version 4 have defaults. A reader of version 3 would pass over them, and lose an offset."""
    return state


def from_version_4(state: State) -> State:
    """Version 5 has kriged details and shared noise. A surface without its new ``extent`` fades as it used to."""
    return state


MIGRATIONS = {1: from_version_1, 2: from_version_2, 3: from_version_3, 4: from_version_4}
"""By the version that each reads."""
