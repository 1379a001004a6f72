"""Every public parameter, return value and fitted attribute is described in a sentence of its own."""

import dataclasses
import inspect
import re
from functools import cached_property

import pytest

import svcqr_cvx as sv
from svcqr_cvx.datasets.linear import Sample
from svcqr_cvx.datasets.longitudinal import TrueEffects
from svcqr_cvx.datasets.spatial import SpatialSample
from svcqr_cvx.estimators import ESTIMATORS
from svcqr_cvx.estimators.local.report import LocalReport
from svcqr_cvx.inference.bands import Bands
from svcqr_cvx.model.solution import Dual
from svcqr_cvx.report.checking import ModelCheck
from svcqr_cvx.report.summary import Summary
from svcqr_cvx.verifying.verdict import Verdict

RESULTS = [Bands, Summary, Verdict, LocalReport, Dual, Sample, SpatialSample, TrueEffects, sv.Certificate, sv.Solution]
RESULTS += [ModelCheck]
NAMES = [getattr(sv, name) for name in sv.__all__ if name != "datasets"]
NAMES += [getattr(sv.datasets, name) for name in sv.datasets.__all__]
CLASSES = list(dict.fromkeys(filter(inspect.isclass, NAMES + RESULTS)))


def members(kind):
    return {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}


def is_our_function(thing):
    return inspect.isroutine(thing) and (getattr(thing, "__module__", None) or "").startswith("svcqr_cvx")


METHODS = [member for kind in CLASSES for member in members(kind).values()]
FUNCTIONS = {function.__qualname__: function for function in filter(is_our_function, NAMES + METHODS)}


def described(thing, section):
    """The entries of a numpydoc section that have a sentence under them, by name."""
    body = re.search(rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", inspect.getdoc(thing) or "", re.M | re.S)
    entries = re.findall(r"^(\S.*)\n((?: {4}.*\n?)+)", body[1] if body else "", re.M)
    heads = [head for head, text in entries if text.strip().endswith(".") and not text.strip().startswith("As in")]
    return {name.lstrip("*") for head in heads for name in head.split(" : ")[0].split(", ")}


def parameters(thing):
    return set(inspect.signature(thing).parameters) - {"self"}


def test_an_entry_needs_a_sentence():
    def function():
        """Summary.

        Parameters
        ----------
        bare : int
        inline : the text is where the type belongs
        borrowed : int
            As in another function.
        good : int
            A sentence.

        Returns
        -------
        float
        """

    assert (described(function, "Parameters"), described(function, "Returns")) == ({"good"}, set())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_describe_their_parameters_and_what_they_return(name):
    function = FUNCTIONS[name]
    assert inspect.getdoc(function)
    assert described(function, "Parameters") == parameters(function)
    assert described(function, "Returns") or inspect.signature(function).return_annotation is None


@pytest.mark.parametrize("kind", [kind for kind in CLASSES if kind not in RESULTS], ids=lambda kind: kind.__name__)
def test_classes_describe_their_parameters(kind):
    assert described(kind, "Parameters") == parameters(kind)


@pytest.mark.parametrize("kind", RESULTS, ids=lambda kind: kind.__name__)
def test_results_describe_their_fields_and_properties(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
    derived = [name for name, member in members(kind).items() if isinstance(member, property | cached_property)]
    assert described(kind, "Attributes") == {*fields, *inspect.get_annotations(kind), *derived}


QUICK = {
    "MultiscaleRegressor": {"coords": ["u", "v"], "levels": {}},
    "SpatialQuantileRegressor": {"coords": ["u", "v"], "alpha": 1, "smoothness": 1, "n_neighbors": 5},
    "SmoothedQuantileRegressor": {"alpha": 0.1},
    "FusedAdditiveRegressor": {"alpha": 0.1},
    "TimeVaryingRegressor": {"time": "u", "alpha": 0.1, "smoothness": 0.1},
    "GWQuantileRegressor": {"coords": ["u", "v"], "alpha": 0, "bandwidth": 2.0},
    "LocalLassoRegressor": {"coords": ["u", "v"], "alpha": 0, "bandwidth": 2.0},
    "Model": {"terms": [sv.Linear("x1")]},
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_describe_their_fitted_attributes(name):
    X, y, _ = sv.datasets.make_spatial(80, random_state=0)
    model = getattr(sv, name)(**QUICK[name]).fit(X[["u", "v", "x1"]], y)
    fitted = {each for each in dir(model) if each.endswith("_") and not each.startswith("_")}
    assert fitted - described(type(model), "Attributes") == set()
