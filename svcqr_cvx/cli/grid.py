"""Rows to predict that cover the map of a fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from svcqr_cvx.checks import suggestion
from svcqr_cvx.geometry.interpolation import nearness
from svcqr_cvx.geometry.spectra import map_extent
from svcqr_cvx.io.shapes import import_geopandas
from svcqr_cvx.io.systems import DEGREES, contradicted, known_system
from svcqr_cvx.results.outside import maps_of
from svcqr_cvx.results.quantiles import Fits

NEW_GROUP = "(any)"


class Grid(NamedTuple):
    """The ``rows`` have the centres of the cells in the columns ``names``."""

    rows: pd.DataFrame
    names: list[str]
    steps: np.ndarray
    crs: str | None

    @classmethod
    def of(cls, fits: Fits, count: int, settings: Sequence[str], crs: str | None, with_trials: bool) -> "Grid":
        """``count`` square cells along the longer side, without those that are far from every site."""
        maps = [(axes, sites) for axes, sites in maps_of(fits.first).items() if sites.coords.shape[1] == 2]
        if not maps:
            raise ValueError("--grid needs a fit with two coordinates.")
        (axes, sites), *_ = maps
        own = fits.schema.crs or (DEGREES if sites.lonlat else None)
        if crs and (system := contradicted(own, crs)):
            raise ValueError(f"A grid is in the system of the fit, {system.name}, and not in --crs {crs}.")
        coords = sites.coords.copy()
        if sites.lonlat and np.ptp(coords[:, 0] % 360) < np.ptp(coords[:, 0]) - 1e-9:  # they lie across 180°
            coords[:, 0] %= 360
        low, high = coords.min(axis=0), coords.max(axis=0)
        lengths = np.array([np.cos(np.radians(sites.coords[:, 1].mean())) if sites.lonlat else 1.0, 1.0])
        steps = (np.max((high - low) * lengths) or 1.0) / count / lengths
        counts = np.maximum(np.ceil((high - low) / steps - 1e-9), 1)
        ticks = [(low[k] + high[k]) / 2 + steps[k] * (np.arange(counts[k]) - (counts[k] - 1) / 2) for k in range(2)]
        points = np.stack(np.meshgrid(*ticks), axis=2).reshape(-1, 2)
        rows = pd.DataFrame(points[nearness(sites, points, map_extent(sites)) == 1], columns=axes.names[:2])
        if rows.empty:
            raise ValueError(f"No cell of --grid {count} lies near a site. Give it more.")
        values = _other_columns(fits, axes.names[:2], settings, with_trials)
        if values:
            click.echo(f"Every cell has {', '.join(f'{name}={own}' for name, own in values.items())}.", err=True)
        return cls(rows.assign(**values), axes.names[:2], steps, known_system(crs).to_wkt() if crs else own)

    def cells(self) -> Any:
        """As a GeoDataFrame of squares."""
        geopandas = import_geopandas("Writing a grid as shapes")
        from shapely import box

        centres = self.rows[self.names].to_numpy()
        squares = box(*(centres - self.steps / 2).T, *(centres + self.steps / 2).T)
        return geopandas.GeoDataFrame(self.rows[self.names], geometry=squares, crs=self.crs)


def _other_columns(fits: Fits, coords: list[str], settings: Sequence[str], with_trials: bool) -> dict[str, Any]:
    """By default a usual value of each, and no group in particular."""
    names = [name for name in dict.fromkeys(fits.schema.columns_to_predict) if name not in coords]
    names += fits.schema.roles.get("trials", []) * with_trials
    values = dict(fits.schema.record.usual)
    groups = {axes.names[0] for axes in fits.first.axes if axes.are_groups}
    covariates = {*fits.schema.encoder.columns, *(name for axes in fits.first.axes for name in axes.names[1:])}
    values |= dict.fromkeys(groups - covariates, NEW_GROUP)
    for name, has_value, value in (setting.partition("=") for setting in settings):
        if not has_value:
            raise ValueError(f"--at takes a column and its value, as in age=30; got {name!r}.")
        if name not in names:
            raise ValueError(f"--at names {name!r}, which is no covariate of the fit. {suggestion(name, names)}")
        values[name] = value
    if lacking := [name for name in names if name not in values]:
        raise ValueError(f"The fit does not know a usual value of {lacking[0]!r}. Give one with --at {lacking[0]}=…")
    return {name: values[name] for name in names}
