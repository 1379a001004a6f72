"""The one loss that scores every model of a comparison."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option, listing, warn_user
from svcqr_cvx.estimators.comparing.fitting import Forecast
from svcqr_cvx.estimators.comparing.rivals import classifies, stated_quantile
from svcqr_cvx.estimators.comparing.rows import Contest
from svcqr_cvx.io.matching import PLAIN_NUMBER
from svcqr_cvx.io.responses import with_responses
from svcqr_cvx.model.losses import FAMILIES
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.custom import CustomLoss, PairedCustomLoss
from svcqr_cvx.model.losses.dispersed import Dispersed
from svcqr_cvx.model.losses.families import BinomialLoss, Family
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.tuning.folds import Split
from svcqr_cvx.tuning.losses import family_named

FLOOR = 0.01
"""A prediction of zero or less counts as this share of the training rows' mean. It is a convention: at a mean of 1,
one event that was called impossible then costs 3.6, which is a heavy loss that does not drown all other rows."""
LINKS = {"identity": np.positive, "log": np.log, "logit": special.logit}
Losses = tuple[Loss, ...]
"""One for each quantile, or just one."""


@dataclass(frozen=True, eq=False)
class Jury:
    """A row's loss is the mean of the ``losses``. Each fold takes their parameter from the model ``shaped_by``."""

    contest: Contest
    losses: Losses
    shaped_by: Any

    @classmethod
    def of(cls, loss: Any, models: dict[Any, Any], contest: Contest) -> "Jury":
        """It refuses models that the loss cannot compare."""
        aims = _aims(models, contest)
        losses = _default(aims, models) if loss is None else _named(loss, aims)
        _check_logged(contest, losses, is_named=loss is not None)
        for name in (name for name in models if name not in aims):
            _check_unknown_aim(name, losses, is_named=loss is not None)
        for name, own in aims.items():
            _positions(name, own, losses)
        first, shaped_by = losses[0], None
        if isinstance(first, Dispersed) and first.shape_name and "(" not in (loss or ""):
            shaped_by = _first_of_family(first, aims)
        if isinstance(first, Paired):
            trials = contest.trials if isinstance(first, BinomialLoss) else np.ones_like(contest.y)
            losses = (with_responses(first, contest.table, contest.y, trials),)
        return cls(contest, losses, shaped_by)

    @property
    def title(self) -> str:
        """As ``loss=`` spells it."""
        first = self.losses[0]
        if quantiles := _quantiles(self.losses):
            return f"check({', '.join(f'{quantile:g}' for quantile in quantiles)})"
        if isinstance(first, Family) and self.shaped_by is not None:
            return first.name
        return "squared" if isinstance(first, SquaredLoss) else str(first)

    def positions(self, name: Any) -> list[int]:
        """Of the predictions that are scored, among those of one of our models."""
        return _positions(name, self.contest.outlines[name].losses, self.losses)

    def score(self, name: Any, found: dict[Any, list[Forecast]], splits: list[Split]) -> Array:
        """One model's loss at each held-out row, fold after fold."""
        values, n_moved = [], 0
        for fold, (train, test) in enumerate(splits):
            predictions, loss = found[name][fold].predictions, self.losses[0]
            if not isinstance(loss, Paired):
                residuals = self.contest.y[test] - predictions.T
                values.append(np.mean([own.value(r) for own, r in zip(self.losses, residuals, strict=True)], axis=0))
                continue
            if isinstance(loss, Dispersed) and self.shaped_by is not None:
                loss = loss.having(shape=found[self.shaped_by][fold].shape or loss.shape)
            usual = np.average(loss.observed[train], weights=(self.contest.weights * loss.trials)[train])
            loss = loss.take(test)
            means = predictions[:, 0] / loss.trials
            allowed = _within_domain(means, loss.link, float(usual))
            n_moved += int((allowed != means).sum())
            values.append(loss.value(loss.anchor - LINKS[loss.link](allowed)))
        joined = np.concatenate(values)
        if n_moved:
            domain = "between 0 and 1" if getattr(self.losses[0], "link", "") == "logit" else "above 0"
            warn_user(
                f"The model {name!r}: {n_moved:,} of {len(joined):,} predictions are not {domain}, as the {self.title} "
                "loss needs. They were moved just inside, and its loss depends on that."
            )
        return joined


def _within_domain(means: Array, link: str, usual: float) -> Array:
    if link == "identity":
        return means
    least = np.finfo(float).eps
    means = np.where(means <= 0, FLOOR * usual or least, means)
    return np.where(means >= 1, 1 - max(FLOOR * (1 - usual), least), means) if link == "logit" else means


def _aims(models: dict[Any, Any], contest: Contest) -> dict[Any, Losses]:
    """The losses of our models, and then those of the rivals that state a quantile."""
    aims = {name: outline.losses for name, outline in contest.outlines.items()}
    for name, model in models.items():
        if name not in aims and (quantile := stated_quantile(model)) is not None:
            aims[name] = (CheckLoss(quantile),)
    return aims


def _quantiles(losses: Losses) -> tuple[float, ...]:
    """Rounded, so that 0.1 + 0.2 is 0.3."""
    return tuple(round(loss.quantile, 12) for loss in losses if isinstance(loss, CheckLoss))


def _aim_in_words(losses: Losses) -> str:
    if quantiles := _quantiles(losses):
        return f"the quantile{'s' * (len(quantiles) > 1)} {listing(quantiles, len(quantiles))}"
    return "the mean" if isinstance(losses[0], SquaredLoss | Family) else f"what the loss {losses[0]} fits"


def _default(aims: dict[Any, Losses], models: dict[Any, Any]) -> Losses:
    if not aims:
        return (BinomialLoss() if any(map(classifies, models.values())) else SquaredLoss(),)
    words = {name: _aim_in_words(losses) for name, losses in aims.items()}
    if len(set(words.values())) > 1:
        spelt = ", ".join(f"{name!r} at {aim}" for name, aim in words.items())
        raise ValueError(
            f"The models aim at different things: {spelt}. To score them alike all the same, name a loss, such as "
            "loss='squared' or loss='check(0.5)'."
        )
    return next(iter(aims.values()))


def _named(loss: Any, aims: dict[Any, Losses]) -> Losses:
    if isinstance(loss, CustomLoss):
        return (PairedCustomLoss(loss) if loss.is_paired else loss,)
    if isinstance(loss, str) and (parts := re.fullmatch(r"check\s*\((.*)\)", loss)):
        levels = [level.strip() for level in parts[1].split(",")]
        if not all(re.fullmatch(PLAIN_NUMBER, level) for level in levels):
            raise ValueError(f"loss={loss!r} cannot be read. Write 'check(0.9)' or 'check(0.1, 0.9)'.")
        return tuple(CheckLoss(float(level)) for level in levels)
    if family := family_named(loss):
        return (family,)
    if check_option("loss", loss, ["check", "squared", *FAMILIES]) == "squared":
        return (SquaredLoss(),)
    stated = {_quantiles(losses) for losses in aims.values()} - {()}
    if len(stated) > 1:
        raise ValueError("The models fit different quantiles. Say at which to score them, as in loss='check(0.5)'.")
    return tuple(map(CheckLoss, stated.pop() if stated else [0.5]))


def _positions(name: Any, own: Losses, losses: Losses) -> list[int]:
    """A model of several quantiles is scored by those of the loss, or under any other loss by its median."""
    if len(own) == len(losses) == 1:
        return [0]
    fitted, wanted = _quantiles(own), _quantiles(losses) or (0.5,)
    if lacking := [quantile for quantile in wanted if quantile not in fitted]:
        raise ValueError(
            f"The model {name!r} fits {_aim_in_words(own)}, and the loss needs the quantile {listing(lacking)}."
        )
    return [fitted.index(quantile) for quantile in wanted]


def _check_unknown_aim(name: Any, losses: Losses, is_named: bool) -> None:
    if len(losses) > 1:
        raise ValueError(
            f"The model {name!r} gives one prediction for a row, and the loss is at {_aim_in_words(losses)}. Compare "
            f"at one quantile at a time, as in loss='check({_quantiles(losses)[0]:g})'."
        )
    if not is_named and _quantiles(losses) not in ((), (0.5,)):
        warn_user(
            f"The model {name!r} is scored at {_aim_in_words(losses)}, but nothing says that it fits that. A model of "
            "the mean will look poor there. Naming the loss silences this."
        )


def _check_logged(contest: Contest, losses: Losses, is_named: bool) -> None:
    """The exponential of a quantile of log(y) is that quantile of y. No such thing holds for a mean."""
    for name in contest.logged:
        outline = contest.outlines[name]
        if is_named and _quantiles(losses) and _quantiles(outline.losses):
            continue
        hint = "Give them the same response."
        if _quantiles(outline.losses):
            hint = "Give them the same response, or name loss='check' to score its quantiles with the log undone."
        raise ValueError(f"The models have different responses: {name!r} fits the logarithm of another's. {hint}")


def _first_of_family(family: Dispersed, aims: dict[Any, Losses]) -> Any:
    for name, losses in aims.items():
        if type(losses[0]) is type(family):
            return name
    raise ValueError(
        f"loss={family.name!r} needs its {family.shape_name}, and no model estimates it. Give it with the loss, as in "
        f"'{family.name}(1.5)'."
    )
