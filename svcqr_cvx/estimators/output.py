"""An estimator's methods that show its fit or write it out."""

from pathlib import Path
from typing import Any

from svcqr_cvx.estimators.holder import FitHolder
from svcqr_cvx.io.archive import write_archive
from svcqr_cvx.io.files import check_new_file
from svcqr_cvx.report.html import report
from svcqr_cvx.report.plots import plot
from svcqr_cvx.report.summary import Summary, summarise
from svcqr_cvx.terms.saving import export_param


class OutputMethods(FitHolder):
    """The summary, the plots, the report and the saved file."""

    def summary(self, errors: str | None = None, level: float = 0.95, n_boot: int | None = None) -> Summary:
        """The class and size of each effect, with standard errors, diagnostics and the certificate.

        Parameters
        ----------
        errors : str, optional
            The method of :meth:`standard_errors`, or "none" to leave the errors out. By default it is the estimator's
            own, but no bootstrap runs unless it is named.
        level : float
            The confidence level of the intervals.
        n_boot : int, optional
            The number of draws of a bootstrap, at least 10. By default it is 100, or as many as last time.

        Returns
        -------
        Summary
            Print it, or read its ``table``. Where the data allow no errors, one of its notes says why.
        """
        return summarise(self._fits, errors, level, n_boot)

    def plot(self, kind: str | None = None, effects: Any = None, bands: bool = False) -> Any:
        """Draw the fit.

        Parameters
        ----------
        kind : str, optional
            What to draw: one of the kinds in the estimator's notes, ``"coefficient"`` or ``"tuning"``. By default it is
            the estimator's first. For several quantiles, ``"quantile"`` draws each effect against the quantile.
        effects : str or list of str, optional
            The names of the effects to draw. By default maps and curves show those that vary.
        bands : bool
            Add 95% bands to curves. Maps are hatched where the effect may be zero, and outlined where it is clearly
            above or below its global value. Both marks go by adjusted p-values of at most 0.05.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which its ``savefig`` writes to a file.
        """
        return plot(self._fits, kind, effects, bands)

    def to_html(self) -> str:
        """The report: one page with the findings in plain words, a map, the tables and the plots. It loads nothing.

        Its map has intervals and marks of significance if :meth:`bands` has been called.

        Returns
        -------
        str
            The text of an HTML file, to be written as UTF-8.
        """
        return report(self._fits, self.summary())

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the fit to a file that :func:`svcqr_cvx.load` reads.

        Whatever errors, bands and intervals were asked for go with it. ``problem_`` and ``solution_`` stay behind.

        Parameters
        ----------
        path : str or Path
            The file to write, such as ``"fit.svcqr"``.
        overwrite : bool
            Whether to replace a file that is already there. Otherwise that is an error.
        """
        check_new_file(Path(path), overwrite, "overwrite=True")
        write_archive(Path(path), self._state())

    def _state(self) -> dict[str, Any]:
        self.summary()  # what it needs is saved too
        params = {}
        for name, value in self.get_params(deep=False).items():
            try:
                params[name] = export_param(name, value)
            except TypeError:
                self._settings().warn(f"{name}={value!r:.80} is not saved; the loaded fit has the default.")
        return {"estimator": type(self).__name__, "params": params, **self._fits.export()}
