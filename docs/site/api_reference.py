"""The pages of the API reference, as Markdown in which mkdocstrings fills in each docstring."""

import inspect
import re
from collections import Counter
from functools import cache
from typing import Any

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

RESULTS = [Summary, ModelCheck, Bands, LocalReport, Verdict, Dual, Sample, SpatialSample, TrueEffects]
"""Types that users are given, and do not import."""
TOPICS = {
    "Terms": ("terms.kinds",),
    "Penalties and losses": ("terms.penalties", "model.losses"),
    "Graphs": ("geometry",),
    "Solving and verifying": ("model", "solving", "verifying"),
    "Datasets": ("datasets",),
    "Loading and results": ("",),
}
"""A name goes on the first page that lists the start of its module."""
FOR_USERS = {
    "Problem": ["objective", "certify", "entries", "to_cvxpy"],
    "CustomLoss": [],
    "Certificate": [],
    "Bands": [],
}
"""The other methods of these classes are there for the library itself."""
SHARED = "Methods of the estimators"


def path_of(thing: Any) -> str:
    return f"{thing.__module__}.{thing.__qualname__}"


def slug(title: str) -> str:
    return title.lower().replace(" ", "-")


def methods_of(thing: Any) -> list[Any]:
    """The package's own public methods of a class, with those that it inherits."""
    names = [name for kind in getattr(thing, "__mro__", ()) for name in vars(kind) if not name.startswith("_")]
    found = [getattr(thing, name) for name in FOR_USERS.get(thing.__name__, dict.fromkeys(names))]
    return [each for each in found if inspect.isroutine(each) and _is_ours(each)]


def _is_ours(function: Any) -> bool:
    return getattr(function, "__module__", "").startswith("svcqr_cvx")


@cache
def contents() -> dict[str, list[Any]]:
    """What each page describes, by its title. A method that several estimators have is described once."""
    estimators = [getattr(sv, name) for name in ESTIMATORS]
    methods = [method for estimator in reversed(estimators) for method in methods_of(estimator)]
    counts = Counter(map(path_of, methods))
    shared = {path_of(method): method for method in methods if counts[path_of(method)] > 1}
    pages = {
        kind.__name__: [kind, *(method for method in methods_of(kind) if path_of(method) not in shared)]
        for kind in estimators
    }
    pages |= {SHARED: list(shared.values())} | {title: [] for title in TOPICS}
    others = [getattr(sv, name) for name in sv.__all__ if name not in (*ESTIMATORS, "datasets")]
    for thing in [*others, *(getattr(sv.datasets, name) for name in sv.datasets.__all__), *RESULTS]:
        module = thing.__module__.removeprefix("svcqr_cvx.")
        pages[next(title for title, starts in TOPICS.items() if module.startswith(starts))] += thing, *methods_of(thing)
    return pages


def reference_pages() -> dict[str, str]:
    """The text of each page, by its path in the site."""
    return {f"api/{slug(title)}.md": _page(title, things) for title, things in contents().items()}


def _page(title: str, things: list[Any]) -> str:
    if title in ESTIMATORS:
        links = ", ".join(f"[`{method.__name__}`][{path_of(method)}]" for method in methods_of(things[0]))
        parts = [f"---\ntitle: {title}\n---", _entry(things[0], 1), "## Methods", links]
        return "\n\n".join(parts + [_entry(method, 3) for method in things[1:]])
    parts = [f"# {title}"]
    if title == SHARED:
        parts += [
            "Each estimator's page lists those that it has. All have scikit-learn's `get_params` and `set_params`."
        ]
    return "\n\n".join(parts + [_entry(each, 2 + ("." in each.__qualname__ and title != SHARED)) for each in things])


def _entry(thing: Any, level: int) -> str:
    return f"::: {path_of(thing)}\n    options:\n      heading_level: {level}"


def link_roles(html: str) -> str:
    """Turn the docstrings' references, such as ``:class:`Field```, into links."""
    homes = {each.__name__: f"{slug(title)}.html#{path_of(each)}" for title, own in contents().items() for each in own}

    def link(role: re.Match[str]) -> str:
        home, code = homes.get(role[1].rpartition(".")[2]), f"<code>{role[1]}</code>"
        return f'<a href="{home}">{code}</a>' if home else code

    return re.sub(r":(?:class|meth|func|attr):<code>([\w.]+)</code>", link, html)
