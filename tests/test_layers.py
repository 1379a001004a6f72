"""Imports point one way."""

import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "svcqr_cvx"
LAYERS = "arrays checks console linalg geometry model io datasets conic fast solving drawing terms tuning"
LAYERS += " evidence mixed results inference report estimators verifying cli"


def test_no_module_imports_from_a_layer_above_its_own():
    rank = {name: position for position, name in enumerate(LAYERS.split())}
    upward = [
        (path.name, imported)
        for path in PACKAGE.rglob("*.py")
        if (own := path.relative_to(PACKAGE).parts[0].removesuffix(".py")) not in ("__init__", "__main__")
        for imported in re.findall(r"from svcqr_cvx\.(\w+)", path.read_text(encoding="utf-8"))
        if rank[imported] > rank[own]
    ]
    assert upward == []
