"""The data behind the report's map, which ``assets/map.js`` draws with Leaflet."""

import base64
import io
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.drawing.grounds import GREY, Ground, Grounds, Polygons, Surface
from svcqr_cvx.drawing.maps import COLOURS, MEANINGS, Map
from svcqr_cvx.geometry.sites import EARTH_RADIUS_KM
from svcqr_cvx.inference.bands import has_bands
from svcqr_cvx.io.systems import kilometres_in
from svcqr_cvx.report.plots import panels_by_quantile
from svcqr_cvx.results.quantiles import Fits

SHADES = 129
STEPS = 65534
"""Numbers are held in 16 bits, from their least to their greatest. The last step stands for no number."""
MOST_SITES, MOST_MAPS = 30_000, 40
"""Beyond the first, the surface is still that of all sites, and a random share of them can be pointed at."""


def map_data(fits: Fits, grounds: Grounds) -> dict[str, Any] | None:
    """None if the fit has no map that shows a difference."""
    layers, places = list[dict[str, Any]](), dict[Ground, dict[str, Any]]()
    for kind in (kind for kind in ("effect", "residual") if kind in fits.first.method.plots):
        for fit, panels in zip(fits.each, _panels(fits, kind, grounds), strict=True):
            for panel in [panel for panel in panels if isinstance(panel, Map) and np.ptp(panel.values)][:MOST_MAPS]:
                if panel.ground not in places:
                    places[panel.ground] = _place(panel.ground, kilometres_in(fits.schema.crs, panel.ground.points))
                own = {"quantile": f"{fit.quantile:g}", "place": list(places).index(panel.ground)}
                is_taken = kind == "residual" and panel.title in fit.names
                layers.append(own | _layer(panel) | {"title": panel.title + " (residuals)" * is_taken})
    colours = _palette().tolist()
    return {"places": [*places.values()], "layers": layers, "colours": colours, "marks": MEANINGS} if layers else None


def _panels(fits: Fits, kind: str, grounds: Grounds) -> list[list[Any]]:
    return panels_by_quantile(fits, kind, None, all(map(has_bands, fits.each)), grounds)[0]


def _chosen(ground: Ground) -> Array:
    """The site of each thing that can be pointed at."""
    if isinstance(ground, Polygons):
        return ground.site_of
    return np.sort(np.random.default_rng(0).permutation(len(ground.points))[:MOST_SITES])


def _place(ground: Ground, kilometres: float | None) -> dict[str, Any]:
    """Positions run from 0 to 1 along the longer side."""
    left, right, bottom, top = ground.box
    sides = np.array([right - left, (top - bottom) * ground.aspect])
    points = (ground.points - [left, bottom]) * [1, ground.aspect] / sides.max()
    kilometres = np.radians(EARTH_RADIUS_KM) / ground.aspect if ground.lonlat else kilometres
    length = sides.max() * (kilometres or 1)
    place = {"size": (sides / sides.max()).tolist(), "length": length, "unit": "km" if kilometres else ""}
    if not isinstance(ground, Polygons):
        return place | {"points": _bytes(points[_chosen(ground)], "<f4"), "count": len(points)}
    own = ground.outlines
    starts = {"rings": _bytes(own.ring_starts, "<u4"), "shapes": _bytes(own.shape_starts, "<u4")}
    return place | starts | {"points": _bytes(points, "<f4"), "names": own.names, "leftOut": ground.has_left_out}


def _layer(panel: Map) -> dict[str, Any]:
    sites, marks = _chosen(panel.ground), panel.marks
    flags = np.sum([marks.get(name, np.zeros(len(panel.values))) * 2**k for k, name in enumerate(MEANINGS)], axis=0)
    layer: dict[str, Any] = {"title": panel.title, "label": panel.label, "limits": panel.limits, "marks": list(marks)}
    layer |= {"caption": panel.caption, "values": _packed(panel.values[sites]), "flags": _bytes(flags[sites], "u1")}
    if panel.band:
        down, up = panel.band.margin[sites].T
        layer |= {"lower": _packed(panel.values[sites] - down), "upper": _packed(panel.values[sites] + up)}
    return layer | (_surface(panel, panel.ground) if isinstance(panel.ground, Surface) else {})


def _surface(panel: Map, ground: Surface) -> dict[str, Any]:
    """The colours and the hatched region as images, and the outlines as lines, which stay sharp at any zoom."""
    from contourpy import contour_generator

    (low, _, high), values, marks = panel.limits, ground.raster.of(panel.values), panel.marks
    steps = np.round(np.clip((values - low) / (high - low), 0, 1) * (SHADES - 1))
    if "grey" in marks:
        steps[ground.shares(marks["grey"]) > 0.5] = SHADES + 1
    parts: dict[str, Any] = {"image": _image(np.nan_to_num(steps, nan=SHADES))}
    if "hatch" in marks:
        parts["hatched"] = _image(np.where(ground.shares(marks["hatch"]) > 0.5, 0, SHADES))
    if "encircle" in marks:
        lines: list[Any] = list(contour_generator(z=ground.shares(marks["encircle"])).lines(0.5))
        parts["outlines"] = [_bytes((line + 0.5) / max(values.shape) * STEPS, "<u2") for line in lines]
    return parts


def _palette() -> Array:
    from matplotlib import colormaps

    return (255 * colormaps[COLOURS](np.linspace(0, 1, SHADES))[:, :3]).round().astype(np.uint8)


def _image(shades: Array) -> str:
    """The shade after the last is transparent, and the next is grey."""
    from PIL import Image

    image, stream = Image.fromarray(shades[::-1].astype(np.uint8)), io.BytesIO()
    image.putpalette(_palette().tobytes() + bytes(3) + bytes.fromhex(GREY[1:]))
    image.save(stream, format="png", transparency=SHADES)
    return data_url(stream.getvalue())


def data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _bytes(values: Array, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _packed(values: Array) -> dict[str, Any]:
    """Where a few far values would leave too few steps for the others, all are held in 32 bits."""
    if not (known := values[np.isfinite(values)]).size or np.ptp(known) > 30 * np.ptp(np.quantile(known, [0.1, 0.9])):
        return {"floats": _bytes(np.where(np.abs(values) < 1e38, values, np.nan), "<f4")}
    low, step = float(known.min()), float(np.ptp(known)) / STEPS
    steps = np.where(np.isfinite(values), np.round((values - low) / (step or 1.0)), STEPS + 1)
    return {"low": low, "step": step, "steps": _bytes(steps, "<u2")}
