"""What the estimators with effects over space share."""

from typing import ClassVar

import numpy as np
import pandas as pd

from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.geo import GEOMETRY_COLUMNS, geojson
from svcqr_cvx.io.systems import is_in_degrees, system_of
from svcqr_cvx.io.training import Axes, Training
from svcqr_cvx.report.tables import local_table
from svcqr_cvx.results.fit import Fit


def over_coords(data: Training) -> Training:
    """The rows with their coordinates as their one set of axes."""
    if not (names := data.schema.roles["coords"]):
        raise ValueError("coords must name the columns of X that hold the coordinates, such as ['x', 'y'].")
    data.table.numbers(names)  # refuses dates
    return data.over(Axes(tuple(map(Factor, names)), dates=False))


def rows_fact(fit: Fit) -> str:
    times = [f" and {len(np.unique(points)):,} times" for points in list(fit.places.values())[1:2]]
    return f"{fit.n_rows:,} at {len(fit.sites or ()):,} sites{''.join(times)}"


class PlacedRegressor(CertifiedRegressor):
    _roles: ClassVar[tuple[str, ...]] = ("coords",)

    def to_geojson(self, crs: str | None = None, *, varying_only: bool = False) -> str:
        """The effects at every site, as the text of a GeoJSON file.

        Parameters
        ----------
        crs : str, optional
            The system of planar coordinates, such as ``"EPSG:2834"``; by default that of the GeoDataFrame, if
            they are its geometry's. With one, points are given in longitude and latitude. Without, they are the
            coordinates as they were.
        varying_only : bool
            Leave out the effects that are the same at every site.

        Returns
        -------
        str
            A point for each site, with any bands that were asked for. Beyond 50,000 values they have six digits.
        """
        fits, frames = self._fits, list[pd.DataFrame]()
        coords = next(iter(fits.first.places.values()))
        if coords.shape[1] < 2:
            raise ValueError("GeoJSON needs at least two coordinates.")
        for fit in fits.each:
            table = local_table(fit, varying_only)
            assert table is not None
            width = coords.shape[1] + len(fits.schema.roles.get("time", ()))
            frames += [] if frames else [table.iloc[:, coords.shape[1] : width]]
            frames.append(table.iloc[:, width:].add_suffix(f" @{fit.quantile:g}" * fits.listed))
        sites = fits.first.sites
        if sites and sites.lonlat and crs and not is_in_degrees(crs):
            raise ValueError(
                f"The coordinates are longitude and latitude, so they are not in {crs!r:.60}. Leave crs out."
            )
        is_own = sites and sites.lonlat and fits.schema.roles["coords"] != list(GEOMETRY_COLUMNS)
        return geojson(coords, pd.concat(frames, axis=1), crs or (None if is_own else system_of(fits.schema.crs)))
