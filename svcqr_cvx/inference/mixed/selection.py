"""Which effects vary: each is tested in the model of the others that do."""

from collections.abc import Sequence

from svcqr_cvx.inference.mixed import reml
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.mixed.score_test import Outcome, ScoreTest
from svcqr_cvx.inference.mixed.working import WorkingModel

MOST_PASSES, MOST_PARTS = 6, 100


def select(
    model: WorkingModel, candidates: Sequence[list[Part]], always: list[Part], significance: float, seed: int | None
) -> list[Outcome]:
    """Leave in the model the parts of ``always``, and the candidates that pass. Returns every candidate's last test.

    Those that pass enter together, and then those that fail beside them leave one by one, until nothing changes. A
    candidate among ``always`` is tested once at the end, and stays whatever the outcome.
    """
    test, outcomes, exits = ScoreTest(model, seed), dict[int, Outcome](), [0] * len(candidates)
    movable = [k for k, parts in enumerate(candidates) if parts[0] not in always]
    inside = list(movable) if significance >= 1 else []
    _enter(model, [*always, *(part for k in inside for part in candidates[k])])
    for count in range(MOST_PASSES + 1):
        is_rough = not count and bool(movable) and not inside
        system, before = reml.estimate(model, adapt=not is_rough).system, list(inside)
        if count == MOST_PASSES:
            break
        outcomes |= {k: test.inside(candidates[k], system) for k in inside}
        while failing := [k for k in inside if outcomes[k].p_value > significance]:
            worst = max(failing, key=lambda k: (outcomes[k].p_value, -outcomes[k].statistic))
            system, exits[worst] = model.without(system, candidates[worst]), exits[worst] + 1
            model.parts = [part for part in model.parts if part not in candidates[worst]]
            inside.remove(worst)
            outcomes |= {k: test.inside(candidates[k], system) for k in failing if k != worst}
        # One that has left twice stays out, or two could take turns for ever.
        outside = [k for k in movable if k not in before and exits[k] < 2]
        outcomes |= zip(outside, test.outside([candidates[k] for k in outside], system) if outside else [], strict=True)
        entering = [k for k in outside if outcomes[k].p_value <= significance]
        _enter(model, [part for k in entering for part in candidates[k]])
        inside += entering
        if inside == before and not is_rough:
            break
    return [outcomes[k] if k in movable else test.inside(parts, system) for k, parts in enumerate(candidates)]


def _enter(model: WorkingModel, parts: list[Part]) -> None:
    if (count := len(model.parts) + len(parts)) > MOST_PARTS:
        raise ValueError(f"{count} effects would vary at once; the limit is {MOST_PARTS}. Name fewer candidates.")
    model.parts = [*model.parts, *(reml.start(model, part, count) for part in parts)]
