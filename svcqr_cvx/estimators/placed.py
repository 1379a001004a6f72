"""What the estimators with effects over space share: sites, maps and blocks."""

from typing import Any

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.estimators.inputs import Training
from svcqr_cvx.geometry.sites import Sites
from svcqr_cvx.inference.sandwich import Errors
from svcqr_cvx.io.geo import geojson
from svcqr_cvx.report.maps import Map
from svcqr_cvx.report.panels import Panel
from svcqr_cvx.tuning.folds import blocks


class PlacedRegressor(CertifiedRegressor):
    _role_arguments = ("coords",)
    lonlat: bool
    _sites: Sites

    def _effects_at_coords(self, coords: Array) -> Array:
        """The intercept and every effect, a row for each place."""
        raise NotImplementedError

    def _coordinates(self, data: Training) -> tuple[Array, bool]:
        """Those of each row, and whether they are longitude and latitude."""
        if not (names := self._roles["coords"]):
            raise ValueError("coords must name the columns of X that hold the coordinates, such as ['x', 'y'].")
        return data.table.numbers(names), self._is_lonlat(data.table, names, self.lonlat)

    def _effects_at(self, points: Any) -> pd.DataFrame:
        table = self._read_points(points, "coords")
        values = self._effects_at_coords(table.numbers(self._roles["coords"])) if len(table) else None
        return pd.DataFrame(values, index=table.labels, columns=self._effect_names, dtype=float)

    def _places(self) -> pd.DataFrame:
        return pd.DataFrame(self._sites.coords, columns=self._roles["coords"])

    def _row_sites(self) -> Sites:
        return self._sites

    def _bootstrap_errors(self, data: Training, method: str, n_boot: int, units: Array | None = None) -> Errors:
        if method == "block_bootstrap":
            units = blocks(self._sites.points, int(2 * np.sqrt(len(self._sites))))[self._sites.of_row]
        return super()._bootstrap_errors(data, method, n_boot, units)

    def _panels(self, kind: str, effects: Any, margins: pd.DataFrame | None) -> list[Panel]:
        sites, axes = self._sites, self._roles["coords"]
        if kind == "residual":
            return [Map("observed − fitted", sites.coords[sites.of_row], axes, self._residuals(), sites.lonlat, True)]
        values, panels = self._effects_at(self._places()), list[Panel]()
        if kind == "deviation":
            values -= np.r_[self.intercept_, self.coef_]
        for name in self._chosen_effects(effects, values.columns):
            column, marked, meaning = values[name].to_numpy(), None, "band includes zero"
            if margins is not None and name in margins:
                marked = np.abs(column) > margins[name].to_numpy()
            elif kind == "selection":
                marked, meaning = column != 0, "not selected"
            title = f"{name} − its global value" if kind == "deviation" else name
            panels.append(Map(title, sites.coords, axes, column, sites.lonlat, kind == "deviation", marked, meaning))
        return panels

    def to_geojson(self, crs: str | None = None) -> str:
        """The effects at every site, as the text of a GeoJSON file.

        Parameters
        ----------
        crs : str, optional
            The system of planar coordinates, such as ``"EPSG:2834"``; by default that of the GeoDataFrame. With
            one, points are given in longitude and latitude. Without, they are the coordinates as they were.
        """
        coords, frames = self._parts[0]._sites.coords, []
        if coords.shape[1] < 2:
            raise ValueError("GeoJSON needs at least two coordinates.")
        for part in self._parts:
            table = part._local_table()
            assert table is not None
            frames.append(table.iloc[:, coords.shape[1] :].add_suffix(f" @{part.quantile:g}" * self._has_levels))
        return geojson(coords, pd.concat(frames, axis=1), crs or self._crs)

    def _export(self) -> dict[str, Any]:
        return super()._export() | {"coords": self._sites.coords[self._sites.of_row], "lonlat": self._sites.lonlat}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._sites = Sites(state["coords"], state["lonlat"])
