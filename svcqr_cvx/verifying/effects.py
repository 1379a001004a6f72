"""From effects in the user's units, at rows, sites, times or values, to the coefficients of a problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import listing, suggestion
from svcqr_cvx.geometry.sites import distinct_rows
from svcqr_cvx.io.reading import loose
from svcqr_cvx.io.training import Axes, Places
from svcqr_cvx.linalg.column_space import dense, side_by_side
from svcqr_cvx.model.linear_constraints import LinearConstraint
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Coefs
from svcqr_cvx.terms.bases import Basis, CurveBasis, FieldBasis, StepBasis
from svcqr_cvx.terms.catalogue import restore_basis
from svcqr_cvx.terms.legend import Legend
from svcqr_cvx.terms.smooths import SplineBasis
from svcqr_cvx.terms.surfaces import DetailBasis
from svcqr_cvx.terms.trends import TrendBasis
from svcqr_cvx.verifying.points import Given, snapped

EFFECTS = "the effects are those given"
INTERCEPT_NAMES = ("intercept", "const", "cons", "xintercept")
"""Without case and punctuation. R makes ``X.Intercept.`` of a column called ``(Intercept)``."""


class Part(NamedTuple):
    term: str
    column: str
    by: int
    positions: Array
    basis: Basis | None

    def at(self, places: Places, count: int) -> Matrix:
        """The weight of each of its coefficients at each point, as the design has it."""
        if self.basis is None:
            return np.ones((count, 1))
        weights = self.basis.at(places[self.basis.axes])
        return weights if self.basis.mean is None else weights + self.basis.mean

    @property
    def is_pointwise(self) -> bool:
        """Whether each coefficient is the value at one place."""
        return type(self.basis) in (FieldBasis, StepBasis)


def names_of(legend: Legend) -> list[str]:
    """The effects that must be given."""
    return list(dict.fromkeys(part["column"] for part in legend["parts"]))


def matching(name: str, legend: Legend, offered: Mapping[Any, Any]) -> Any:
    """The key that stands for an effect, whatever its case and punctuation; or None."""
    wanted = INTERCEPT_NAMES if name == legend["effects"][0] else (loose(name),)
    free = (key for key in offered if key not in names_of(legend))
    return name if name in offered else next((key for key in free if loose(str(key)) in wanted), None)


class EffectReader:
    """Fills in ``coefs``, one effect after another. Those of a staged quantile are first taken less the median's.

    Attributes
    ----------
    misfits : by effect, how far its values are from any that the model can take, relative to their size
    equations : what the effects say of coefficients that they do not determine
    known : by term, a mask of the coefficients that they do determine
    """

    def __init__(self, problem: Problem, legend: Legend, coefs: Coefs, known: Coefs, suffix: str) -> None:
        self.legend, self.coefs, self.known = legend, coefs, known
        self.misfits, self.equations = dict[str, float](), list[LinearConstraint]()
        self._level, self._open = 0.0, dict[str, tuple[Places, Array]]()
        self._terms, bases = {t.name: t for t in problem.terms}, [_restored(basis) for basis in legend["bases"]]
        self._rows = {Axes.restore(axes): np.array(points, dtype=float) for axes, points in legend["places"]}
        self._parts = [
            Part(p["term"] + suffix, p["column"], p["by"], np.array(p["positions"]), _item(bases, p["basis"]))
            for p in legend["parts"]
        ]
        self._median = legend.get("median", {"constants": [], "bases": [], "functions": []})
        self._median_bases = [_restored(basis) for basis in self._median["bases"]]

    def read(self, offered: Mapping[Any, Given]) -> None:
        """The intercept comes last, since in the user's units it holds a share of all the others."""
        keys = {name: matching(name, self.legend, offered) for name in names_of(self.legend)}
        if missing := [name for name, key in keys.items() if key is None]:
            raise ValueError(f"The effects have nothing for {listing(missing)}. {suggestion(missing[0], offered)}")
        for name in sorted(keys, key=lambda name: name == self.legend["effects"][0]):
            self._read_effect(name, offered[keys[name]])

    def _read_effect(self, name: str, given: Given) -> None:
        legend, parts = self.legend, [part for part in self._parts if part.column == name]
        is_intercept, by = name == legend["effects"][0], parts[0].by
        shares = [p for p in self._parts if is_intercept and p.by and legend["centre"][p.by]]
        bases = [part.basis for part in (*parts, *shares) if part.basis]
        earlier = [
            (self._median_bases[f["basis"]], f["coefs"]) for f in self._median["functions"] if f["column"] == name
        ]
        places, values = self._located(given, [*bases, *(basis for basis, _ in earlier)])
        size = max(np.abs(values).max(), legend["typical"][by])
        values = values - dict(zip(legend["effects"], self._median["constants"], strict=False)).get(name, 0.0)
        values = values - sum(basis.combine(places[basis.axes], np.array([coefs]))[0] for basis, coefs in earlier)
        values = values * legend["scale"][by]
        if is_intercept:
            values = values + self._level - legend["y_centre"]
            values = values + sum(self._share(part, places, len(values)) for part in shares)
        fitted = self._fit(name, parts, places, values)
        self.misfits[name] = float(np.abs(fitted - values).max() / legend["scale"][by] / size)
        for part in (part for part in parts if part.basis):  # an effect that is flat but for rounding is flat
            if name not in self._open and np.abs(self._own(part)).max() <= 1e-12 * size * legend["scale"][by]:
                self._store(part, np.zeros(len(part.positions)))
        for part in (part for part in parts if is_intercept and legend["demeaned"] and not part.basis):
            self.known[part.term][:] = False  # the subjects' own intercepts took its place

    def _share(self, part: Part, places: Places, count: int) -> Array | float:
        """What centring its covariate moved from a part to the intercept."""
        centre = self.legend["centre" if part.basis else "subtracted"][part.by] / self.legend["scale"][part.by]
        if part.column not in self._open:
            return centre * (part.at(places, count) @ self._own(part))
        if part.basis:
            return 0.0  # the constant stands for the whole effect
        own, values = self._open[part.column]
        both = np.vstack([np.hstack([points[axes] for axes in own]) for points in (own, places)])
        which = distinct_rows(both)[1]
        known = np.zeros(which.max() + 1)
        known[which[: len(values)]] = values
        return centre * known[which[len(values) :]]

    def _located(self, given: Given, bases: list[Basis]) -> tuple[Places, Array]:
        if not bases:
            return {}, given.values
        rows = {basis.axes: self._rows[basis.axes] for basis in bases}
        places, values = given.at(rows, np.array(self.legend["kept"], dtype=bool))
        places = {axes: snapped(points, rows[axes]) for axes, points in places.items()}
        if len(bases) == 1 and isinstance(basis := bases[0], StepBasis):  # each level holds up to the next value given
            order = np.argsort(points := places[basis.axes][:, 0], kind="stable")
            if not np.isin(basis.values, points).all() or not np.isin(points, basis.values).all():
                before = np.maximum(np.searchsorted(points[order], basis.values, "right") - 1, 0)
                return {basis.axes: basis.values[:, None]}, values[order][before]
        for axes in (basis.axes for basis in bases if not isinstance(basis, CurveBasis | SplineBasis | TrendBasis)):
            count, both = len(rows[axes]), distinct_rows(np.vstack([rows[axes], places[axes]]))[1]
            if (lacking := np.setdiff1d(both[:count], both[count:])).size:
                first = rows[axes][np.argmax(both[:count] == lacking[0])].tolist()
                raise ValueError(f"The effect {given.name!r} has no value at {len(lacking):,} sites, such as {first}.")
            used = np.isin(both[count:], both[:count])
            places, values = {axes: points[used] for axes, points in places.items()}, values[used]
        return places, values

    def _fit(self, name: str, parts: list[Part], places: Places, values: Array) -> Array:
        """Store the coefficients that come nearest to the values, and return what they give."""
        functions, constant = [p for p in parts if p.basis], next((p for p in parts if not p.basis), None)
        blocks = [part.at(places, len(values)) for part in functions]
        if len(functions) == 1 and functions[0].is_pointwise:
            found = [values @ blocks[0] / np.maximum(np.ones(len(values)) @ blocks[0], 1)]
            is_determined = bool((np.ones(len(values)) @ blocks[0]).all())
        elif any(part.is_pointwise or isinstance(part.basis, DetailBasis) for part in functions):
            return self._leave_open(name, parts, places, values)
        else:
            table = dense(side_by_side([*blocks, np.ones((len(values), int(constant is not None)))], len(values)))
            solved, _, rank, _ = np.linalg.lstsq(table, values, rcond=1e-10)
            found = np.split(solved, np.cumsum([block.shape[1] for block in blocks]))
            # B-splines sum to one, or less their integrals to zero, which costs each curve one in rank.
            is_determined = rank >= table.shape[1] - sum(isinstance(p.basis, CurveBasis) for p in functions)
        level = float(found[-1].sum()) if len(found) > len(functions) else 0.0
        for part, own in zip(functions, found, strict=False):
            if (centring := self._terms[part.term].constraint if part.term in self._terms else None) is not None:
                mean = np.average(own, weights=centring.normal)
                own, level = own - mean, level + mean
            self._store(part, own)
        if constant:
            self._store(constant, np.array([level]))
        else:
            self._level += level * (not parts[0].by)
        fitted = np.sum([part.at(places, len(values)) @ self._own(part) for part in parts], axis=0)
        fitted += level * (not constant and not parts[0].by)
        return fitted if is_determined else self._leave_open(name, parts, places, fitted)

    def _leave_open(self, name: str, parts: list[Part], places: Places, values: Array) -> Array:
        """Several functions can share the values in many ways, so they only become equations."""
        first, which = distinct_rows(np.hstack(list(places.values())))
        means, matrices = np.bincount(which, values) / np.bincount(which), dict[str, Any]()
        for part in (part for part in parts if part.term in self._terms):
            kept = part.positions >= 0
            placing = sparse.eye_array(self._terms[part.term].size, format="csr")[part.positions[kept]]
            own = sparse.csr_array(part.at(places, len(values))[first][:, kept]) @ placing
            matrices[part.term], self.known[part.term][part.positions[kept]] = own + matrices.get(part.term, 0), False
        self.equations.append(LinearConstraint(matrices, means, -np.inf, label=EFFECTS))
        self._open[name] = places, means[which]
        return means[which]

    def _own(self, part: Part) -> Array:
        return np.r_[self.coefs.get(part.term, ()), 0.0][part.positions]

    def _store(self, part: Part, values: Array) -> None:
        if (kept := part.positions >= 0).any():
            self.coefs[part.term][part.positions[kept]] = values[kept]
            self.known[part.term][part.positions[kept]] = True


def _item(items: list[Basis], position: int | None) -> Basis | None:
    return None if position is None else items[position]


def _restored(state: dict[str, Any]) -> Basis:
    """A file holds lists where the basis had arrays."""

    def arrays(key: str, value: Any) -> Any:
        if isinstance(value, dict) and key != "axes":
            return {name: arrays(name, item) for name, item in value.items()}
        if not isinstance(value, list | tuple):
            return value
        is_table = key not in ("box", "averaging") and len({np.size(item) for item in value}) == 1
        return np.array(value) if is_table else [arrays("", item) for item in value]

    return restore_basis({key: arrays(key, value) for key, value in state.items()})
