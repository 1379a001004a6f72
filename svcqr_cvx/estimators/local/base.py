"""What the geographically weighted estimators share."""

from typing import Any

from svcqr_cvx.estimators.local.bandwidths import RULES
from svcqr_cvx.estimators.local.result import LocalFit
from svcqr_cvx.estimators.placed import PlacedRegressor, rows_fact


class LocalRegressor(PlacedRegressor):
    _result = LocalFit

    def _attributes(self, fit: LocalFit) -> dict[str, Any]:
        rule, value, _ = fit.details["windows"]["bandwidth"]
        widths = {f"{name}_": value if name == rule else None for name in RULES}
        return super()._attributes(fit) | widths | {"bandwidth_results_": fit.bandwidth_results}


def window_facts(fit: LocalFit) -> dict[str, str]:
    (rule, value, kernel), degree = (fit.details["windows"][key] for key in ("bandwidth", "degree"))
    text = f"local {'linear' if degree else 'constant'}, {kernel} kernel, {rule} {value:.4g}"
    if fit.bandwidth_results is not None:
        text += f"; leave-one-out loss {fit.bandwidth_results['loss'].min():.4g}"
    return {"Rows": rows_fact(fit), "Windows": text}
