"""How many waves each surface has, and whether it has a detail."""

import numpy as np

from svcqr_cvx.linalg.mixed import SparseBlock
from svcqr_cvx.mixed.locations import Locations, power_of_two
from svcqr_cvx.mixed.rounds import Round, VarianceScore
from svcqr_cvx.mixed.terms import DenseTerm, Rough, Waves
from svcqr_cvx.terms.surfaces import MOST_FUNCTIONS

FIRST_SIZE, SMALLEST_SIZE = 64, 16
"""A map starts with eight waves along each side. A line starts with the smallest size."""
LEAST_ROOM, MOST_COEFFICIENTS = 600, 2400
"""All surfaces together may have a coefficient for each row, within these. A factor of the most takes 0.1 s."""
CROWDED, EMPTY = 0.08, 0.01
"""A basis doubles if its fastest quarter has over the first share of its degrees of freedom, since the next waves would
then be used too. It halves if its faster half has under the second."""
FULL, MANY_ROWS = 0.8, 5000
"""With this many rows, a basis grows fourfold if the fit follows its fastest waves by the first share."""
USED_UP = 0.5
"""A basis is too small if the fit follows even its fastest quarter by more than this."""
WAVES_PER_DF, ROWS_PER_DF = 50, 1000
"""Beside sparse terms, waves are read in every step of conjugate gradients. The fastest quarter must then have a degree
of freedom for so many waves of the basis, and if they are stored for so many rows, to be worth more of them."""
ENTERS, LEAVES = 2.0, 1.0
"""Detail enters when its score is this many standard errors from zero, and leaves below the second."""
LENIENCY = 2.0
"""In a lenient model short of ``MANY_ROWS``, the intercept's detail needs so many times less. What could hide in two
standard errors is then worth having, and costs little. On six shuffles of the Meuse data,
that took 7% off the held-out error."""
LARGEST_ENTRY = 0.3
"""A detail enters with at most this share of the noise's variance. Its score holds only near zero."""

CAPPED = (
    "The variation of {} over {} needs more than the {:,} basis functions that the mixed model may give it, so its "
    "finest part may be missed. Fit a smaller area or a shorter period, let fewer effects vary, or give the multiscale "
    f"model levels with a larger n_basis, up to {MOST_FUNCTIONS:,}."
)
CAPPED_CURVE = "{} uses all of its basis functions, so its finest bends may be missed. Give it more, as with k={}."


def first_size(locations: Locations, n_pieces: int) -> int:
    """Of a surface in a model of this many pieces."""
    room = power_of_two(max(MOST_COEFFICIENTS // n_pieces, SMALLEST_SIZE))
    return min(FIRST_SIZE if locations.n_axes > 1 else SMALLEST_SIZE, locations.most_waves, room)


def detail_score(found: Round, surface: Waves) -> VarianceScore:
    """Of the surface's detail, whether it has one or not."""
    if detail := found.model.detail_of(surface):
        return found.scores[detail]
    return found.score_of(SparseBlock(surface.by, surface.locations.detail[1], 0.0))


class Sizing:
    """For one estimate. A detail that has left does not enter again, and a basis that has grown does not shrink."""

    def __init__(self) -> None:
        self._grown, self._smooth = set[Waves](), set[str]()

    def adapt(self, found: Round) -> bool:
        """Returns whether the model changed."""
        has_resized = self._resize(found)
        has_dropped = self._drop_details(found)
        return self._add_details(found, has_resized) or has_resized or has_dropped

    def _resize(self, found: Round) -> bool:
        model, has_changed = found.model, False
        room = int(np.clip(len(model.rows), LEAST_ROOM, MOST_COEFFICIENTS)) - _n_coefficients(found)
        for surface in sorted(model.surfaces, key=lambda surface: -_edge_df(found, surface) / surface.size):
            size, df = surface.size, found.coefficient_df[found.places[surface]]
            largest = min(surface.locations.most_waves, size + room)
            if _is_crowded(found, surface) and 2 * size <= largest:
                is_full = len(model.rows) >= MANY_ROWS and _edge_df(found, surface) > FULL * size / 4
                surface.resize(4 * size if is_full and 4 * size <= largest else 2 * size)
                room -= surface.size - size
                self._grown.add(surface)
            elif surface not in self._grown and size > SMALLEST_SIZE and df[size // 2 :].sum() < EMPTY * df.sum():
                surface.resize(size // 2)
            has_changed |= surface.size != size
        return has_changed

    def _drop_details(self, found: Round) -> bool:
        faint = [
            term
            for term, score in found.scores.items()
            if isinstance(term, Rough)
            and score.score + found.sparse[term].variance * score.std**2 < LEAVES * _bar(found, term, score)
        ]
        for term in faint:
            found.model.terms.remove(term)
            self._smooth.add(term.piece.name)
        return bool(faint)

    def _add_details(self, found: Round, has_resized: bool) -> bool:
        """The intercept's roughness would pass for that of any effect, and so would what a larger basis is about to
        take. So the others wait for both."""
        model = found.model
        if model.response.is_saturated:
            return False
        waiting = [
            surface
            for surface in model.surfaces
            if surface.may_be_rough
            and surface.size < len(surface.locations.sites)
            and not (model.detail_of(surface) or surface.piece.name in self._smooth)
        ]
        intercepts = [surface for surface in waiting if not surface.effect]
        slopes = [surface for surface in waiting if surface.effect and not has_resized]
        for group in (intercepts, slopes):
            scores = {surface: detail_score(found, surface) for surface in group}
            entering = {own: score for own, score in scores.items() if score.score > ENTERS * _bar(found, own, score)}
            for surface, score in entering.items():
                model.add_detail(surface, min(score.score / score.std**2, LARGEST_ENTRY / score.even))
            if entering:
                return True
        return False


def binding_caps(found: Round) -> list[str]:
    """In words that say what to do. A cap cannot bind where the rows would not tell more functions apart."""
    room, caps = MOST_COEFFICIENTS - _n_coefficients(found), []
    for term in found.places:
        is_used_up = _edge_df(found, term) > USED_UP * term.size / 4
        if isinstance(term, Waves):
            # Beyond a few faint waves, a surface's detail takes over if the rows show any need.
            wants_more = is_used_up if term.may_be_rough else _is_crowded(found, term)
            is_capped = term.size > min(term.locations.most_waves // 2, room)
            if wants_more and is_capped and 2 * term.size <= term.locations.resolvable:
                caps.append(CAPPED.format(term.piece.column, ", ".join(term.locations.axes.names), term.size))
        elif is_used_up and (size := getattr(term.basis, "capped_at", None)):
            caps.append(CAPPED_CURVE.format(term.piece.name, 2 * size))
    return caps


def _bar(found: Round, term: Waves | Rough, score: VarianceScore) -> float:
    """The unit in which the score of a detail is judged."""
    is_eased = found.model.is_lenient and not term.effect and len(found.u) < MANY_ROWS
    return score.std / (LENIENCY if is_eased else 1.0)


def _n_coefficients(found: Round) -> int:
    return len(found.theta) - len(found.model.rows.free)


def _edge_df(found: Round, term: DenseTerm) -> float:
    """Of the fastest quarter of its basis."""
    df = found.coefficient_df[found.places[term]]
    return float(df[3 * len(df) // 4 :].sum())


def _is_crowded(found: Round, surface: Waves) -> bool:
    least = max(CROWDED * found.coefficient_df[found.places[surface]].sum(), 1.0)
    if any(term is not found.model.shared for term in found.sparse):
        least = max(least, surface.size / WAVES_PER_DF, surface.table.is_stored * len(found.u) / ROWS_PER_DF)
    return _edge_df(found, surface) > least
