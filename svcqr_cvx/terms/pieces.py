"""A declared term, matched to the columns of a table. Problems and the mixed model are both made of these."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from svcqr_cvx.io.factors import Call
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.terms.kinds import (
    GroupCurves,
    Intercepts,
    Linear,
    RandomFunction,
    Slopes,
    SmoothCurve,
    SmoothEffect,
    SmoothPair,
)
from svcqr_cvx.terms.penalties import Smooth


class Piece(NamedTuple):
    """It becomes one term of the problem.

    Attributes
    ----------
    effects : the positions of the effects that it holds or, in a function, multiplies; 0 is the intercept
    levels : the name of each penalty's level. Lasso and Group may share one.
    axes : what a function is over
    column : where a function is reported, if that is not with its effect
    optional : a centred function gets no term where it has one coefficient, which could only be zero
    fixed : the level of a penalty that the method's own rule leaves alone, against the loss with its weights as given
    """

    name: str
    term: Any
    effects: tuple[int, ...]
    levels: tuple[str, ...] = ()
    axes: Axes | None = None
    column: str | None = None
    optional: bool = False
    fixed: float | None = None

    @property
    def is_random(self) -> bool:
        return isinstance(self.term, RandomFunction)


INTERCEPT = Piece("intercept", Linear(()), (0,))


def formula_pieces(data: Training) -> list[Piece]:
    """Those of the formula's ``s()`` and ``re()``, each at a level of 1."""
    terms, pieces = _Terms(data), []
    for call, axes in data.calls.items():
        if call.kind != "trend":
            pieces.append(Piece(call.name, terms.of(call, axes), (0,), (call.name,), axes, call.name, fixed=1.0))
    return pieces


class _Terms:
    """Each takes only those straight parts that no other term holds, so that every unpenalised part has one home."""

    def __init__(self, data: Training) -> None:
        singles = [call for call in data.calls if call.is_whole_effect]
        self._terms = data.formula.terms
        self._curves = {call.factor.text for call in singles if call.kind != "re"}
        self._held = {frozenset(f.text for f in term) for term in (*self._terms, *(call.factors for call in singles))}
        self._numbers = {f.text for f in data.schema.encoder.factors if f not in data.schema.encoder.levels}

    def _takes(self, *names: str) -> bool:
        """Whether the product of these columns is still without a home. It then has one."""
        is_free = frozenset(names) not in self._held
        self._held.add(frozenset(names))
        return is_free

    def of(self, call: Call, axes: Axes) -> RandomFunction:
        names, shared = axes.names, dict[str, Any](penalty=Smooth())
        if call.kind == "re":
            return Slopes(names, **shared) if call.second else Intercepts(names[0], **shared)
        monotone, cyclic = call.options.get("monotone"), call.options.get("cyclic", False)
        is_covariate = (call.factor,) in self._terms
        _check_options(call, is_covariate)
        shared["n_basis"] = call.options.get("k")
        if call.second is None:
            shared |= {"monotone": monotone, "cyclic": cyclic, "jumps": call.jumps(bool(axes.dates), axes.zone)}
            return SmoothCurve(names[0], has_line=not is_covariate, **shared)
        if call.is_pair:
            has_curves = tuple(name not in self._curves for name in names)
            return SmoothPair(names, has_lines=tuple(map(self._takes, names)), has_curves=has_curves, **shared)
        name, by = call.factor.text, call.second.text
        has_product = cyclic is not False or self._takes(name, by)
        if axes.labels is None:
            return SmoothEffect(names, cyclic=cyclic, has_line=has_product, has_level=self._takes(by), **shared)
        is_only_ordered = by in self._numbers and len(axes.labels) > 2  # a line in their numbers is not their means
        shared |= {"has_means": self._takes(by) or is_only_ordered, "has_slopes": has_product or is_only_ordered}
        has_line = cyclic is not False or self._takes(name)
        return GroupCurves(names, cyclic=cyclic, has_line=has_line, is_beside_curve=name in self._curves, **shared)


def _check_options(call: Call, is_covariate: bool) -> None:
    is_monotone, is_cyclic = call.options.get("monotone") is not None, call.is_cyclic
    if is_monotone and is_cyclic:
        raise ValueError(f"{call.name} cannot be both monotone and cyclic.")
    if (is_monotone and call.second) or (is_cyclic and call.is_pair):
        raise ValueError(f"{call.name} has two columns, and so cannot be {'monotone' if is_monotone else 'cyclic'}.")
    if "jump" in call.options and (call.second or is_monotone or is_cyclic):
        raise ValueError(f"{call.name} has a jump, and so cannot be monotone or cyclic, or have a second column.")
    if is_monotone and is_covariate:
        raise ValueError(
            f"{call.name} is monotone, so {call.factor.text!r} cannot have an effect of its own beside it."
        )


def single_functions(pieces: Iterable[Piece], names: Sequence[str]) -> tuple[Piece, ...]:
    """The functions among some pieces, each with one effect and with its column spelt out."""
    functions = []
    for piece in (piece for piece in pieces if piece.axes):
        for j in piece.effects:
            name = piece.name if len(piece.effects) == 1 else f"{piece.name}[{names[j]}]"
            functions.append(piece._replace(name=name, effects=(j,), column=piece.column or names[j]))
    return tuple(functions)
