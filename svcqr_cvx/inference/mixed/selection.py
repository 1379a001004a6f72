"""Which effects vary: each is tested in the model of the others that do."""

from collections.abc import Sequence
from functools import partial

from svcqr_cvx.inference.mixed import reml
from svcqr_cvx.inference.mixed.parts import Part
from svcqr_cvx.inference.mixed.score_test import Outcome, ScoreTest
from svcqr_cvx.inference.mixed.working import WorkingModel
from svcqr_cvx.linalg.mixed import MixedSystem
from svcqr_cvx.tuning.parallel import parallel_map

MOST_PASSES, MOST_PARTS = 6, 100


def select(
    model: WorkingModel,
    candidates: Sequence[list[Part]],
    always: list[Part],
    significance: float,
    seed: int | None,
    n_jobs: int | None = 1,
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
        outcomes |= _test_each(test, candidates, system, inside, n_jobs)
        while failing := [k for k in inside if outcomes[k].p_value > significance]:
            worst = max(failing, key=lambda k: (outcomes[k].p_value, -outcomes[k].statistic))
            system, exits[worst] = model.without(system, candidates[worst]), exits[worst] + 1
            model.parts = [part for part in model.parts if part not in candidates[worst]]
            inside.remove(worst)
            outcomes |= _test_each(test, candidates, system, [k for k in failing if k != worst], n_jobs)
        # One that has left twice stays out, or two could take turns for ever.
        outside = [k for k in movable if k not in before and exits[k] < 2]
        outcomes |= zip(outside, test.outside([candidates[k] for k in outside], system) if outside else [], strict=True)
        entering = [k for k in outside if outcomes[k].p_value <= significance]
        _enter(model, [part for k in entering for part in candidates[k]])
        inside += entering
        if inside == before and not is_rough:
            break
    outcomes |= _test_each(test, candidates, system, [k for k in range(len(candidates)) if k not in movable], n_jobs)
    return [outcomes[k] for k in range(len(candidates))]


def _test_each(
    test: ScoreTest, candidates: Sequence[list[Part]], system: MixedSystem, chosen: list[int], n_jobs: int | None
) -> dict[int, Outcome]:
    work = partial(_test_one, test, candidates, system)
    return dict(zip(chosen, parallel_map(work, chosen, n_jobs) if len(chosen) > 1 else map(work, chosen), strict=True))


def _test_one(test: ScoreTest, candidates: Sequence[list[Part]], system: MixedSystem, k: int) -> Outcome:
    return test.inside(candidates[k], system)


def _enter(model: WorkingModel, parts: list[Part]) -> None:
    if (count := len(model.parts) + len(parts)) > MOST_PARTS:
        raise ValueError(f"{count} effects would vary at once; the limit is {MOST_PARTS}. Name fewer candidates.")
    model.parts = [*model.parts, *(reml.start(model, part, count) for part in parts)]
