"""What a map's values are painted on: polygons, a surface, or dots."""

from functools import cached_property
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.raster import Raster
from svcqr_cvx.geometry.outlines import Outlines

INK, GREY, HATCH = "#1d2329", "#c9ccd0", "/////"
VEIL = 1.0, 1.0, 1.0, 0.35
"""Under the hatching, so that it shows on dark colours."""
FEWEST_SITES = 20
"""Fewer make no surface."""


def flat(coords: Array, lonlat: bool) -> tuple[Array, float]:
    """East and north, and how much longer a unit of north is."""
    east, north = coords[:, 0], coords[:, 1]
    if not lonlat:
        return np.column_stack([east, north]), 1.0
    east = east % 360 if np.ptp(east % 360) < 0.75 * np.ptp(east) else east  # keeps a region across 180° in one piece
    return np.column_stack([east, north]), 1 / max(np.cos(np.radians((north.min() + north.max()) / 2)), 0.1)


class Ground:
    """Dots. Every method takes one value or flag for each site."""

    has_left_out = False

    def __init__(self, coords: Array, lonlat: bool) -> None:
        (self.points, self.aspect), self.lonlat = flat(coords, lonlat), lonlat

    @property
    def box(self) -> tuple[float, ...]:
        """Left, right, bottom and top."""
        margin = 0.03 * (np.ptp(self.points, axis=0).max() or 1.0)
        return tuple(np.ravel([self.points.min(axis=0) - margin, self.points.max(axis=0) + margin], "F").tolist())

    def _dots(self, ax: Any, chosen: Any, **style: Any) -> Any:
        size = float(np.clip(20_000 / len(self.points), 1.5, 60))
        return ax.scatter(*self.points[chosen].T, s=size, rasterized=True, **{"linewidths": 0} | style)

    def colour(self, ax: Any, values: Array, **scale: Any) -> Any:
        return self._dots(ax, slice(None), c=values, **scale)

    def grey(self, ax: Any, flags: Array) -> None:
        self._dots(ax, flags, c=GREY)

    def hatch(self, ax: Any, flags: Array) -> None:
        self._dots(ax, flags, facecolors=[VEIL], edgecolors="0.35", hatch=HATCH)

    def encircle(self, ax: Any, flags: Array) -> None:
        self._dots(ax, flags, facecolors="none", edgecolors=INK, linewidths=1)


class Surface(Ground):
    @cached_property
    def raster(self) -> Raster:
        return Raster(self.points * [1, self.aspect])

    @property
    def box(self) -> tuple[float, ...]:
        return tuple(np.divide(self.raster.box, [1, 1, self.aspect, self.aspect]).tolist())

    def colour(self, ax: Any, values: Array, **scale: Any) -> Any:
        return ax.imshow(self.raster.of(values), origin="lower", extent=self.box, **scale)

    def shares(self, flags: Array) -> Array:
        """A region is where this exceeds a half."""
        return np.nan_to_num(self.raster.of(flags.astype(float)))

    def _region(self, draw: Any, flags: Array, levels: list[float], **style: Any) -> Any:
        shares = self.shares(flags)
        return draw(shares, levels=levels, origin="lower", extent=self.box, **style) if shares.max() > 0.5 else None

    def grey(self, ax: Any, flags: Array) -> None:
        self._region(ax.contourf, flags, [0.5, 2], colors=GREY)

    def hatch(self, ax: Any, flags: Array) -> None:
        if region := self._region(ax.contourf, flags, [0.5, 2], colors=[VEIL], hatches=[HATCH]):
            region.set(edgecolor="0.35", linewidth=0)

    def encircle(self, ax: Any, flags: Array) -> None:
        self._region(ax.contour, flags, [0.5], colors=INK, linewidths=0.7)


class Polygons(Ground):
    """``points`` are the vertices, and ``site_of`` has the site of each shape."""

    def __init__(self, outlines: Outlines, site_of: Array) -> None:
        super().__init__(outlines.vertices, outlines.lonlat)
        self.outlines, self.site_of = outlines, site_of
        self.has_left_out = len(outlines.shape_starts) - 1 > len(site_of)

    @cached_property
    def _paths(self) -> list[Any]:
        from matplotlib.path import Path

        codes, starts = np.full(len(self.points), Path.LINETO), self.outlines.ring_starts
        codes[starts[:-1]], codes[starts[1:] - 1] = Path.MOVETO, Path.CLOSEPOLY
        cuts = starts[self.outlines.shape_starts[1:-1]]
        return list(map(Path, np.split(self.points, cuts), np.split(codes, cuts)))

    def _shapes(self, ax: Any, flags: Array, **style: Any) -> Any:
        from matplotlib.collections import PathCollection

        paths = [self._paths[k] for k in np.flatnonzero(flags[self.site_of])]
        return ax.add_collection(PathCollection(paths, **style))

    @property
    def _border(self) -> dict[str, Any]:
        return {"edgecolors": "0.55", "linewidths": min(0.3, 200 / len(self.site_of))}

    def colour(self, ax: Any, values: Array, **scale: Any) -> Any:
        from matplotlib.collections import PathCollection

        fitted = self._shapes(ax, np.ones(len(values), bool), array=values[self.site_of], **scale, **self._border)
        ax.add_collection(PathCollection(self._paths[len(self.site_of) :], facecolors="none", **self._border))
        return fitted

    def grey(self, ax: Any, flags: Array) -> None:
        self._shapes(ax, flags, facecolors=GREY, **self._border)

    def hatch(self, ax: Any, flags: Array) -> None:
        self._shapes(ax, flags, facecolors=[VEIL], edgecolors="0.35", linewidths=0, hatch=HATCH)

    def encircle(self, ax: Any, flags: Array) -> None:
        self._shapes(ax, flags, facecolors="none", edgecolors=INK, linewidths=min(0.9, 20 / len(self.site_of) ** 0.5))


class Grounds:
    """Those of one figure or page. Maps of the same sites share theirs."""

    def __init__(self, outlines: Outlines | None = None) -> None:
        self._outlines, self._made = outlines, dict[tuple[bytes, bool], Ground]()

    def of(self, coords: Array, lonlat: bool, is_smooth: bool) -> Ground:
        if (key := (coords.tobytes(), is_smooth)) not in self._made:
            if self._outlines and (site_of := self._outlines.positions_among(coords)) is not None:
                self._made[key] = Polygons(self._outlines, site_of)
            else:
                self._made[key] = (Surface if is_smooth and len(coords) >= FEWEST_SITES else Ground)(coords, lonlat)
        return self._made[key]
