"""A declared term, matched to the columns of a table. Problems and the mixed model are both made of these."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from svcqr_cvx.io.factors import Call
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.terms.kinds import Intercepts, Linear, RandomFunction, SmoothCurve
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
    calls = [(call, axes) for call, axes in data.calls.items() if call.kind != "trend"]
    return [Piece(call.name, _term(call, data), (0,), (call.name,), axes, call.name, fixed=1.0) for call, axes in calls]


def _term(call: Call, data: Training) -> RandomFunction:
    if call.kind == "re":
        return Intercepts(call.factor.text, penalty=Smooth())
    monotone, cyclic = call.options.get("monotone"), call.options.get("cyclic", False)
    is_covariate = (call.factor,) in data.formula.terms
    if monotone is not None and cyclic is not False:
        raise ValueError(f"{call.name} cannot be both monotone and cyclic.")
    if monotone is not None and is_covariate:
        raise ValueError(
            f"{call.name} is monotone, so {call.factor.text!r} cannot have an effect of its own beside it."
        )
    shape = {"n_basis": call.options.get("k"), "cyclic": cyclic, "has_line": not is_covariate}
    return SmoothCurve(call.factor.text, penalty=Smooth(), monotone=monotone, **shape)


def single_functions(pieces: Iterable[Piece], names: Sequence[str]) -> tuple[Piece, ...]:
    """The functions among some pieces, each with one effect and with its column spelt out."""
    functions = []
    for piece in (piece for piece in pieces if piece.axes):
        for j in piece.effects:
            name = piece.name if len(piece.effects) == 1 else f"{piece.name}[{names[j]}]"
            functions.append(piece._replace(name=name, effects=(j,), column=piece.column or names[j]))
    return tuple(functions)
