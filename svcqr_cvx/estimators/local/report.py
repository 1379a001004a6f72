"""What users of geographically weighted regression look for: errors by site, fit, collinearity and AICc.

The definitions are those of Fotheringham, Brunsdon and Charlton, with da Silva and Fotheringham's adjusted t.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_quantile
from svcqr_cvx.estimators.local.declaration import Batch
from svcqr_cvx.estimators.local.sites import LocalFitter
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.covariance.density import local_density
from svcqr_cvx.inference.memory import remember, residuals
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.report.cells import html_table, paragraphs, text_table
from svcqr_cvx.results.fit import Fit

KEY, MOST_ENTRIES = "local report", 4_000_000
UNCLUSTERED = "Local errors and t values take the rows as independent; the errors of bands() allow for the clusters."
OVERDISPERSED = (
    "The counts vary {:.2g} times as much as the likelihood says. Local errors and t values ignore that; the errors of "
    "bands() allow for it."
)


@dataclass(frozen=True, eq=False, repr=False)
class LocalReport:
    """What :meth:`local_report` returns: frames with a row for each site, and numbers for the whole fit.

    Attributes
    ----------
    sites : DataFrame
        The coordinates of the sites.
    estimate : DataFrame
        The local effects, with a column for each.
    std_error : DataFrame
        Their standard errors. An effect that is zero or constant at a site has none there.
    t : DataFrame
        Each estimate over its standard error.
    significant : DataFrame
        True where the size of t is beyond ``critical_t``.
    vif : DataFrame
        Each covariate's variance inflation factor in the site's window.
    fit : DataFrame
        The columns "local R²" and "condition number". Under a loss that is not the squared one, the first is one less a
        ratio of losses.
    effective_parameters : float
        The trace of the hat matrix.
    aicc : float
        The corrected Akaike criterion.
    sigma : float
        The standard deviation of one row's noise in an estimate.
    adjusted_alpha : float
        The significance level for each site that keeps the one that was asked for over all sites.
    critical_t : float
        The t value that goes with ``adjusted_alpha``.
    note : str
        What limits the report, or an empty string.
    table : DataFrame
        All of the frames side by side.
    headline : str
        The effective parameters, AICc and critical t in one line, with the note.
    """

    sites: pd.DataFrame
    estimate: pd.DataFrame
    std_error: pd.DataFrame
    vif: pd.DataFrame
    fit: pd.DataFrame
    effective_parameters: float
    aicc: float
    sigma: float
    adjusted_alpha: float
    critical_t: float
    note: str = ""

    @property
    def t(self) -> pd.DataFrame:
        return self.estimate / self.std_error

    @property
    def significant(self) -> pd.DataFrame:
        return self.t.abs() > self.critical_t

    @property
    def table(self) -> pd.DataFrame:
        """All of the frames side by side."""
        named = {" std_error": self.std_error, " t": self.t, " significant": self.significant, " VIF": self.vif}
        sites = self.sites.rename(columns=lambda name: f"at {name}" if name in self.estimate else name)
        return pd.concat(
            [sites, self.estimate, *(frame.add_suffix(end) for end, frame in named.items()), self.fit], axis=1
        )

    @property
    def headline(self) -> str:
        return (
            f"{self.effective_parameters:.1f} effective parameters, AICc {self.aicc:.1f}, adjusted critical t "
            f"{self.critical_t:.2f}{'. ' * bool(self.note)}{self.note}"
        )

    def _overview(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        effects = {"median": self.estimate.median(), "median std err": self.std_error.median()}
        effects |= {"share significant": self.significant.mean(), "largest VIF": self.vif.max()}
        ranges = self.fit.quantile([0, 0.5, 1]).set_axis(["least", "median", "most"]).T
        return pd.DataFrame(effects, self.estimate.columns), ranges

    def __repr__(self) -> str:
        return "\n\n".join([self.headline, *("\n".join(text_table(table)) for table in self._overview())])

    def _repr_html_(self) -> str:
        return paragraphs((self.headline,)) + "".join(html_table(table, "") for table in self._overview())


def local_report(fit: Fit, level: float = 0.95) -> LocalReport:
    try:
        known = remember(fit, KEY, "local_report()", partial(_work_out, fit))
    except NoInterval as reason:
        raise NoInterval(f"There is no local report: {reason}.") from None
    ((axes, coords),), names, size = fit.places.items(), list(fit.names), known["effective_parameters"]
    alpha = (1 - check_quantile(level, "level")) * min(known["n_effects"] / size, 1.0)
    return LocalReport(
        axes.frame(coords),
        fit.effects(fit.places),
        pd.DataFrame(known["std_error"], columns=names, copy=True),
        pd.DataFrame(known["vif"], columns=names[1:], copy=True),
        pd.DataFrame({"local R²": known["r2"], "condition number": known["condition"]}, copy=True),
        size,
        known["aicc"],
        known["sigma"],
        alpha,
        float(stats.t.ppf(1 - alpha / 2, known["n"] - 1)),
        known.get("note", UNCLUSTERED * known["is_clustered"]),
    )


def _work_out(fit: Any) -> dict[str, Any]:
    fitter, data, residual = fit.windows, fit.source.data, residuals(fit)
    effects, varies = fit.effects(fit.places).to_numpy(), np.array(fit.structure) == "varying"
    active = (effects != 0) & varies
    active[:, 0] = fit.has_intercept
    work = partial(_of_batch, fitter, active, residual, data.observations.repeats, effects)
    found, back = fitter.model.each_batch(work, fitter.model.sites.points, fit.options.n_jobs)
    variances, hats, r2, vif, condition = (np.concatenate(each)[back] for each in zip(*found, strict=True))
    constants = int(np.sum((np.array(fit.structure) == "constant")[1:]))
    n, size, weights = data.observations.repeats.sum(), hats.sum() + constants, data.weights / data.weights.sum()
    if n - size <= 2:
        raise NoInterval(f"the windows are so narrow that {n:.0f} rows get {size:.0f} effective parameters")
    note, loss = UNCLUSTERED * bool(data.schema.grouping), fit.loss
    penalty = 2 * n * (size + 1) / (n - size - 2)
    if isinstance(loss, Family):
        deviance, penalty = 2 * n * weights @ loss.value(residual), 2 * n * size / (n - size - 1)
        dispersion = float(weights @ loss.pearson(residual) ** 2 * n / (n - size))
        sigma = 1.0 if loss.is_whole else np.sqrt(dispersion)
        if loss.is_whole and not loss.is_yes_or_no and dispersion > 1 + 3 * np.sqrt(2 / (n - size)):
            note = f"{note} {OVERDISPERSED.format(dispersion)}".strip()
    elif isinstance(loss, CheckLoss):  # by the asymmetric Laplace likelihood
        share = loss.quantile * (1 - loss.quantile)
        deviance = 2 * n * (np.log(weights @ loss.value(residual) / share + 1e-300) + 1)
        density = local_density(
            data.y, residual, data.observations.repeats, loss.quantile, round(2 * size), np.inf
        ).values
        sigma = np.sqrt(share) / np.average(density, weights=data.observations.repeats)
    else:
        deviance = n * (np.log(2 * np.pi * weights @ residual**2 + 1e-300) + 1)
        sigma = np.sqrt(weights @ residual**2 * n / (n - size))
    return {
        "std_error": np.where(active & np.c_[active[:, 0], np.isfinite(vif)], sigma * np.sqrt(variances), np.nan),
        "vif": vif,
        "r2": r2,
        "condition": condition,
        "effective_parameters": float(size),
        "aicc": float(deviance + penalty),
        "sigma": float(sigma),
        "n": float(n),
        "is_clustered": bool(data.schema.grouping),
        "note": note,
        "n_effects": int(active.any(axis=0).sum()),
    }


def _of_batch(
    fitter: LocalFitter, active: Array, residual: Array, repeats: Array, effects: Array, batch: Batch
) -> list[Array]:
    model, found = fitter.model, []
    for chosen, pairs, weights in _padded(batch):
        rows, site = batch.rows[pairs], model.sites.tree.query(batch.points[chosen])[1]
        x = model.x[rows]
        z = (batch.design.basis[pairs][..., None] * (x * active[site][:, None])[:, :, None]).reshape(*rows.shape, -1)
        root = np.sqrt(_variances(fitter, rows, residual, effects[site]))
        z = z * root[..., None]
        # Each row's share in each estimate, and in the fit of its own site
        shares = _inverse(_grams(z, weights))[:, : x.shape[2]] @ (z * weights[..., None]).transpose(0, 2, 1)
        hats = np.einsum("sij,sji,si->s", x, shares, root * (model.sites.of_row[rows] == site[:, None]))
        shares = fitter.scaling.contrasts(np.arange(x.shape[2])) @ shares
        variances = np.einsum("sji,si->sj", shares**2, 1 / repeats[rows])
        explained = _explained(model.loss.take(rows.ravel()), model.y[rows], residual[rows], weights)
        found.append((variances, hats, explained, *_collinearity(fitter, x, weights)))
    return [np.concatenate(each) for each in zip(*found, strict=True)]


def _variances(fitter: LocalFitter, rows: Array, residual: Array, effects: Array) -> Array:
    """Of counts and shares: under a local constant fit by that of each window, and otherwise by each row's own."""
    if not isinstance(loss := fitter.model.loss, Family):
        return np.ones(rows.shape)
    model, own = fitter.model, residual[rows]
    if not model.degree:
        x = model.x[rows] * np.r_[1.0, fitter.scaling.scale] + np.r_[0.0, fitter.scaling.centre]
        own = model.y[rows] - np.einsum("sij,sj->si", x, effects)
    return loss.take(rows.ravel()).information(own.ravel()).reshape(rows.shape)


def _padded(batch: Batch) -> Iterator[tuple[Array, Array, Array]]:
    """Some sites at a time, the pairs of each as a row, and their weights. Short rows are padded with weights of 0."""
    starts, sizes = batch.design.starts[:-1], np.diff(batch.design.starts)
    count = 1 + len(sizes) * sizes.max() * batch.design.width // MOST_ENTRIES
    for chosen in np.array_split(np.arange(len(sizes)), min(count, len(sizes))):
        inside = np.arange(sizes[chosen].max()) < sizes[chosen, None]
        pairs = starts[chosen, None] + np.arange(inside.shape[1]) * inside
        yield chosen, pairs, batch.closeness[pairs] * inside


def _grams(x: Array, weights: Array) -> Array:
    return (x * weights[..., None]).transpose(0, 2, 1) @ x


def _unit_diagonal(grams: Array) -> tuple[Array, Array]:
    lengths = np.sqrt(np.einsum("sii->si", grams))
    scale = np.where(lengths > 0, lengths, 1.0)
    return grams / (outer := scale[:, :, None] * scale[:, None]), outer


def _inverse(grams: Array) -> Array:
    """A direction that a window does not determine gets a huge variance, and a column of zeros none."""
    unit, outer = _unit_diagonal(grams)
    return np.linalg.inv(unit + 1e-12 * np.eye(grams.shape[1])) / outer


def _explained(loss: Any, y: Array, residual: Array, weights: Array) -> Array:
    if isinstance(loss, CheckLoss):
        order = np.argsort(y, axis=1)
        below = np.cumsum(np.take_along_axis(weights, order, 1), axis=1)
        level = np.take_along_axis(
            y, np.take_along_axis(order, np.argmax(below >= loss.quantile * below[:, -1:], 1)[:, None], 1), 1
        )
    elif isinstance(loss, Family):
        level = np.zeros((len(y), 1))
        for count in range(20):  # by Newton's method, from the anchors
            r = np.ravel((y - level) * bool(count))
            slope, curvature = (weights * each(r).reshape(y.shape) for each in (loss.derivative, loss.information))
            goal = np.sum(curvature * (y - r.reshape(y.shape)) + slope, axis=1) / (curvature.sum(axis=1) + 1e-300)
            level = np.clip(goal[:, None], level - 3, level + 3) if count else goal[:, None]
    else:
        level = np.sum(weights * y, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    left, total = (
        np.sum(weights * loss.value(each.ravel()).reshape(y.shape), axis=1) for each in (residual, y - level)
    )
    return 1 - np.divide(left, total, out=np.full_like(left, np.nan), where=total > 0)


def _collinearity(fitter: LocalFitter, x: Array, weights: Array) -> tuple[Array, Array]:
    """Variance inflation factors, and Belsley's condition number of the weighted columns in the user's units."""
    with np.errstate(divide="ignore"):
        centred = (
            x[..., 1:]
            - np.average(x[..., 1:], axis=1, weights=np.broadcast_to(weights[..., None], x[..., 1:].shape))[:, None]
        )
        centred *= np.abs(centred).max(axis=1, keepdims=True) > 1e-12 * np.abs(x[..., 1:]).max(axis=1, keepdims=True)
        grams = _grams(centred, weights)
        vif = np.einsum("sii->si", np.linalg.inv(_unit_diagonal(grams)[0] + 1e-12 * np.eye(grams.shape[1])))
        raw = x * np.r_[1.0, fitter.scaling.scale] + np.r_[0.0, fitter.scaling.centre]
        values = np.linalg.eigvalsh(_unit_diagonal(_grams(raw[..., int(not x[..., 0].any()) :], weights**2))[0])
        return np.where(vif > 1e10, np.inf, vif), np.sqrt(values[:, -1] / np.maximum(values[:, 0], 0))
