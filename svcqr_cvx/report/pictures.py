"""Every plot that a fit has, as PNG images."""

import io
from collections.abc import Iterator

from svcqr_cvx.drawing.grounds import Grounds
from svcqr_cvx.inference.bands import has_bands
from svcqr_cvx.report.plots import plot, tuned_departures
from svcqr_cvx.results.quantiles import Fits

PICTURES = {
    "selection": "selection",
    "effect": "effects",
    "deviation": "deviations",
    "residual": "residuals",
    "coefficient": "coefficients",
    "path": "path",
    "tuning": "tuning",
    "quantile": "quantiles",
    "departure": "departures",
}
"""The file stem for each kind of plot."""


def pictures(fits: Fits, grounds: Grounds) -> Iterator[tuple[str, bytes]]:
    import matplotlib.pyplot as plt

    first = fits.first
    has_path = first.cv_results is not None and (first.source is not None or "path" in first.known)
    kinds = [kind for kind in first.method.plots if kind != "path" or has_path]
    kinds += ["effect"] * bool(first.standalone and "effect" not in kinds)
    kinds += ["quantile"] * (len(fits.each) > 1)
    kinds += ["departure"] * bool(fits.staged and any(fit.drawn for fit in tuned_departures(fits).each))
    for kind in kinds + ["tuning"] * all(fit.tuning_panels() for fit in fits.each):
        with plt.ioff():
            figure, stream = plot(fits, kind, None, has_bands(first) and kind != "quantile", grounds), io.BytesIO()
        figure.savefig(stream, format="png", dpi=110)
        plt.close(figure)
        yield PICTURES[kind], stream.getvalue()


def small_png(png: bytes) -> bytes:
    """With 256 colours, which takes about a quarter of the bytes."""
    from PIL import Image

    image, stream = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(stream, format="png")
    return stream.getvalue()
