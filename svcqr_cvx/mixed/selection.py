"""Which effects vary: each is tested in the model of the others that do."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from svcqr_cvx.linalg.column_space import ColumnSpace
from svcqr_cvx.linalg.mixed import MixedSystem
from svcqr_cvx.mixed import reml
from svcqr_cvx.mixed.offers import Offers
from svcqr_cvx.mixed.score_test import Outcome, ScoreTest
from svcqr_cvx.mixed.working import WorkingModel
from svcqr_cvx.terms.pieces import Piece
from svcqr_cvx.tuning.parallel import parallel_map

MOST_PASSES = 10
"""Two or three are usual. More are needed only where each entry uncovers the next."""
MOST_EXITS = 2
"""A group that has left this often stays out, or two could take turns for ever."""
ALIKE = 0.25
"""The share of a covariate's variance that varying ones must explain for their variation to pass for its own. That is a
correlation of a half. On other shuffles of the league's small sets, a tenth did no better."""

UNDECIDED = (
    f"The tests of variation still changed which effects vary after {MOST_PASSES} passes, so some classes may be "
    "wrong. Name fewer candidates, and leave out covariates that nearly repeat others."
)


class Selection:
    """Those that pass enter together, and then those that fail beside them leave one by one, until nothing changes.

    The intercept varies throughout, whatever its own test says. Groups are known by their positions.
    """

    def __init__(
        self, model: WorkingModel, offers: Offers, significance: float, seed: int | None, n_jobs: int | None
    ) -> None:
        self._model, self._offers, self._significance, self._n_jobs = model, offers, significance, n_jobs
        self._test = ScoreTest(model, offers, seed)
        self._outcomes = dict[int, Outcome]()
        self._inside = list[int]()
        self._exits = {k: 0 for k, group in enumerate(offers.groups) if group[0].effects != (0,)}

    def run(self) -> list[Outcome]:
        """Leaves in the model the groups that pass, and returns the last test of every group."""
        model, groups = self._model, self._offers.groups
        self._inside = list(self._exits) if self._significance >= 1 else []
        self._offers.enter(model, [*self._offers.intercepts, *(piece for k in self._inside for piece in groups[k])])
        is_rough = bool(self._exits) and not self._inside  # the first tests need no more than that
        for _ in range(MOST_PASSES):
            system = reml.estimate(model, adapts=not is_rough).system
            before = list(self._inside)
            system = self._drop_failing(system)
            self._enter_passing(system, [k for k in self._exits if k not in before])
            if self._inside == before and not is_rough:
                break
            is_rough = False
        else:
            system = reml.estimate(model).system
            model.limits["selection"] = [UNDECIDED]
        self._test_inside(system, [k for k in range(len(groups)) if k not in self._exits])
        return [self._outcomes[k] for k in range(len(groups))]

    def _drop_failing(self, system: MixedSystem) -> MixedSystem:
        outcomes = self._outcomes
        self._test_inside(system, self._inside)
        while failing := [k for k in self._inside if outcomes[k].p_value > self._significance]:
            worst = max(failing, key=lambda k: (outcomes[k].p_value, -outcomes[k].statistic))
            names = [piece.name for piece in self._offers.groups[worst]]
            system = self._model.without(system, names)
            self._model.remove(names)
            self._inside.remove(worst)
            self._exits[worst] += 1
            self._test_inside(system, [k for k in failing if k != worst])
        return system

    def _enter_passing(self, system: MixedSystem, outside: list[int]) -> None:
        groups = self._offers.groups
        outside = [k for k in outside if self._exits[k] < MOST_EXITS]
        self._outcomes |= zip(outside, self._test.outside(system, [groups[k] for k in outside]), strict=True)
        entering = [k for k in outside if self._outcomes[k].p_value <= self._significance]
        self._offers.enter(self._model, [piece for k in entering for piece in groups[k]])
        self._inside += entering

    def _test_inside(self, system: MixedSystem, chosen: list[int]) -> None:
        work, groups = partial(self._test.inside, system), [self._offers.groups[k] for k in chosen]
        found = parallel_map(work, groups, self._n_jobs) if len(groups) > 1 else map(work, groups)
        self._outcomes |= zip(chosen, found, strict=True)


def weak_pieces(model: WorkingModel, offers: Offers, tests: Mapping[str, Outcome], most: float) -> list[Piece]:
    """Those outside the model that should enter all the same, so that REML shares the variation out among them.

    They have a p-value of at most ``most``, or their covariate goes with others that have. Whichever of several alike
    covariates enters first takes the variation of all, and then hides it from the tests of the rest.
    """
    x, inside = model.rows.x, model.by_piece()
    likely = [piece for piece in offers.pieces if piece.name in inside or tests[piece.name].p_value <= most]

    def is_alike(piece: Piece) -> bool:
        others = [0, *(other.effects[0] for other in likely if other.axes == piece.axes)]
        space, own = ColumnSpace(x[:, np.unique(others)]), x[:, piece.effects[0]]
        return bool(np.var(own - space.columns @ space.coefficients(own)) <= (1 - ALIKE) * np.var(own))

    names = {piece.name for piece in likely}
    outside = [group for group in offers.groups if group[0].name not in inside]
    return [piece for group in outside if group[0].name in names or any(map(is_alike, group)) for piece in group]
