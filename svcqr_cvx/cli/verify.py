"""``svcqr verify``."""

from pathlib import Path

import click

from svcqr_cvx.cli.options import EXISTING_FILE


@click.command()
@click.argument("problem", type=EXISTING_FILE)
@click.argument("coefficients", type=EXISTING_FILE)
@click.option("--tol", type=float, default=1e-6, show_default=True, help="The relative excess that still passes.")
@click.option(
    "--zero", type=float, default=1e-8, show_default=True, help="What counts as zero, relative to the largest."
)
@click.option("--same-structure", is_flag=True, help="Fail also if other coefficients are zero than in the optimum.")
@click.option("--json", "as_json", is_flag=True, help="Print the verdict as JSON.")
def verify(problem: Path, coefficients: Path, tol: float, zero: float, same_structure: bool, as_json: bool) -> int:
    """Judge COEFFICIENTS from any software against the certified optimum of PROBLEM.

    They may be a list in CSV or JSON, or a table of effects with a row for each row of the data, site, time or value.

    The status is 0 if they pass, 3 if they do not, and 1 if a file cannot be read.

    \b
    Example:
      svcqr fit linear data.csv --formula "y ~ a + b" --alpha 0 --bandwidth 0 --no-standardize --problem problem.json
      svcqr verify problem.json their_coefficients.csv
    """
    import json

    from svcqr_cvx import verifying

    verdict = verifying.verify(problem, coefficients, tol=tol, zero=zero)
    passed = verdict.passed and (verdict.differences.empty or not same_structure)
    if as_json:
        click.echo(
            json.dumps(
                vars(verdict) | {"differences": verdict.differences.to_dict("records"), "passed": passed}, indent=2
            )
        )
    else:
        click.echo(f"{verdict!r}" + "\nFAILED on structure" * (passed != verdict.passed))
    return 0 if passed else 3
