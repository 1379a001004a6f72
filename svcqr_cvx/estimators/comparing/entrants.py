"""The models of a comparison: their names, and what each of ours reads and aims at."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from svcqr_cvx.checks import listing
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.layout import Roles
from svcqr_cvx.io.formula import Formula
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import GROUPING
from svcqr_cvx.model.losses.base import Loss
from svcqr_cvx.model.losses.custom import CustomLoss
from svcqr_cvx.tuning.losses import choose_loss, paired_loss


def named_clones(models: Any, seed: int) -> dict[Any, Any]:
    """Copies that are not fitted, by name. Any ``random_state`` that was left open gets the seed."""
    if isinstance(models, list | tuple):
        kinds = [type(model).__name__ for model in models]
        names = [kind if kinds.count(kind) == 1 else f"{kind} {k}" for k, kind in enumerate(kinds, 1)]
        models = dict(zip(names, models, strict=True))
    if not isinstance(models, Mapping):
        raise ValueError(f"models must be a dict of models by name, or a list of them; got a {type(models).__name__}.")
    if not models:
        raise ValueError("models is empty. Give the models to compare.")
    return {name: _seeded_clone(name, model, seed) for name, model in models.items()}


def _seeded_clone(name: Any, model: Any, seed: int) -> Any:
    if isinstance(model, type):
        raise ValueError(f"models holds the class {model.__name__}. Give an instance, as in {model.__name__}().")
    if not all(hasattr(model, method) for method in ("get_params", "fit", "predict")):
        raise ValueError(f"The model {name!r} is no estimator with get_params, fit and predict: {model!r:.60}.")
    copy = clone(model)
    seeds = {key: value for key, value in copy.get_params().items() if key.split("__")[-1] == "random_state"}
    return copy.set_params(**{key: seed for key, value in seeds.items() if value is None})


def searched(model: Any) -> Any:
    """The estimator that a search such as ``GridSearchCV`` tunes, or else the model itself."""
    is_search = hasattr(model, "estimator") and hasattr(model, "refit") and hasattr(model, "scoring")
    return model.estimator if is_search else model


def is_ours(model: Any) -> bool:
    return isinstance(searched(model), CertifiedRegressor)


@contextlib.contextmanager
def blamed(name: Any, where: str = "") -> Iterator[None]:
    """An error inside says which model it came from."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The model {name!r} failed{where}: {error}") from error
    except Exception as error:
        error.add_note(f"The model {name!r} failed{where}.")
        raise


@dataclass(frozen=True, eq=False)
class Outline:
    """What is known of one of our models before it is fitted. It has one of the ``losses`` for each quantile."""

    estimator: CertifiedRegressor
    roles: Roles
    formula: Formula
    losses: tuple[Loss, ...]

    @classmethod
    def of(cls, model: Any, table: Table, taken: list[str]) -> "Outline":
        """The columns that are ``taken`` are no covariates, unless the model names them."""
        estimator = searched(model)
        roles, formula = estimator._layout(table, taken)
        return cls(estimator, roles, formula, _judges(estimator))

    @property
    def predictors(self) -> list[str]:
        """The columns that its predictions depend on."""
        placing = [name for role, names in self.roles.items() if role not in GROUPING for name in names]
        return [*self.formula.columns, *placing]

    @property
    def columns(self) -> list[str]:
        """All that it names."""
        response = self.formula.response.columns if self.formula.response else []
        grouping = [name for role in GROUPING for name in self.roles.get(role, ())]
        return [*self.predictors, *response, *grouping, *self.formula.removed]


def _judges(estimator: CertifiedRegressor) -> tuple[Loss, ...]:
    settings = estimator._settings()
    if paired := paired_loss(settings):
        return (paired,)
    loss = settings.params.get("loss", "check")
    if isinstance(loss, CustomLoss):
        return (loss,)
    quantiles = list(settings.quantile) if np.ndim(settings.quantile) else [settings.quantile]
    if not quantiles:
        raise ValueError("quantile is an empty list.")
    unsmoothed = settings.changed(kernel="gaussian", bandwidth=0)
    return tuple(choose_loss(loss, unsmoothed.changed(quantile=quantile)).judge for quantile in quantiles)


def one_of(found: list[Any], argument: str) -> Any:
    """The value on which our models agree, or None if none has one."""
    distinct = list(dict.fromkeys(found))
    if len(distinct) > 1:
        raise ValueError(f"The models have different {argument}: {listing(distinct)}. Name one in {argument}.")
    return distinct[0] if distinct else None
