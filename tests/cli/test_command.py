"""The command: its output folder, its errors, and what it leaves alone."""

import json
import os
import re
import signal
import subprocess
import sys

import pandas as pd
import pytest

from tests.cases import CASES, sample

HOSTILE = ["=cmd|' /C calc'!A0", "<script>alert(1)</script>", r"$\frac{$"]


@pytest.fixture
def data(tmp_path):
    frame, y = sample(90, 0)
    frame.assign(y=y, w=1 + frame["id"] % 3).to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


@pytest.mark.parametrize("method", CASES)
@pytest.mark.slow
def test_users_text_stays_text_in_a_report_with_everything(method, svcqr, data, tmp_path):
    pd.read_csv(data).rename(columns=dict(zip("abc", HOSTILE, strict=True))).to_csv(data, index=False)
    formula, out = f"y ~ {' + '.join(f'`{name}`' for name in HOSTILE)}", tmp_path / "fit"
    more = ["--bands", "--n-boot", 10, "--coverage", 0.8, "--out", out, "--problem", tmp_path / "problem.json"]
    status, _, err = svcqr("fit", method, data, "--formula", formula, *CASES[method].flags.split(), *more)
    assert status == 0, err
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script>alert" not in page and "&lt;script&gt;" in page
    assert page.count("<script") == 3 * ('id="map"' in page)  # the map's data, Leaflet and our own
    markup = re.sub(r"<script.*?</script>", "", page, flags=re.DOTALL)
    assert all(source.startswith("data:image/png") for source in re.findall(r'(?:src|href)="([^"]*)', markup))
    assert page.count("<img") >= 1
    assert pd.read_csv(out / "coefficients.csv")["effect"][1] == f"'{HOSTILE[0]}"
    assert not any(re.search(r'(^|,)"?=', path.read_text(encoding="utf-8"), re.MULTILINE) for path in out.glob("*.csv"))
    assert (out / "local_effects.geojson").exists() == ("coords" in CASES[method].roles)
    assert svcqr("predict", out, data, "--coverage", 0.8)[1].startswith("line,prediction,lower,upper\n2,")
    assert svcqr("verify", tmp_path / "problem.json", tmp_path / "problem.json")[0] == 0


def test_several_tuned_quantiles_with_weights(svcqr, data, tmp_path):
    arguments = [
        "--formula",
        "y ~ . - id",
        "--weights",
        "w",
        "--quantile",
        0.2,
        0.8,
        "--n-alphas",
        5,
        "--out",
        tmp_path / "fit",
    ]
    status, out, err = svcqr("fit", "linear", data, *arguments, "--json")
    assert status == 0, err
    assert list(json.loads(out)["quantiles"][1]["coefficients"]) == list("uvtabc")
    assert json.loads(out)["quantiles"][0]["errors"]["a"]["lower"] > 0
    assert {"path.png", "tuning.png", "tuning.csv"} <= {path.name for path in (tmp_path / "fit").iterdir()}
    assert svcqr("predict", tmp_path / "fit", data)[1].startswith("line,quantile 0.2,quantile 0.8\n")


def test_force_replaces_the_earlier_fit_and_nothing_else(svcqr, data, tmp_path):
    fit = ["fit", "linear", data, "--formula", "y ~ a", "--out", tmp_path]
    assert svcqr(*fit, "--force", "--n-alphas", 3)[0] == svcqr(*fit, "--force", "--alpha", 0)[0] == 0
    assert data.exists()
    assert not (tmp_path / "tuning.csv").exists()
    assert "would replace the input" in svcqr("predict", tmp_path, data, "--out", data, "--force")[2]


def test_a_failure_while_writing_leaves_earlier_output_whole(svcqr, data, tmp_path, monkeypatch):
    fit = ["fit", "linear", data, "--formula", "y ~ a", "--out", tmp_path / "fit", "--force", "--alpha"]
    svcqr(*fit, 0)
    before = {path.name: path.read_bytes() for path in (tmp_path / "fit").iterdir()}

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("pathlib.Path.write_bytes", interrupt)
    assert svcqr(*fit, 0.1)[0] == 130
    assert {path.name: path.read_bytes() for path in (tmp_path / "fit").iterdir()} == before


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGINT to send")
@pytest.mark.slow
def test_ctrl_c_stops_a_running_fit(tmp_path):
    command = [sys.executable, "-m", "svcqr_cvx", "demo", "--out", tmp_path / "demo"]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as process:
        process.stderr.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(3)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        assert "Traceback" not in process.stderr.read()
    assert not (tmp_path / "demo").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--quantile", 50], 1, "Did you mean 0.5"),
        (["--kernel", "gauss"], 1, "'gaussian'"),
        (["--errors", "sandwhich"], 1, "'sandwich'"),
        (["--weights", "wt"], 1, "no column 'wt'"),
        (["--alpha", "much"], 2, "--alpha"),
    ],
)
def test_an_error_is_one_line(arguments, status, message, svcqr, data):
    found, out, err = svcqr("fit", "linear", data, "--formula", "y ~ a", *arguments)
    assert (found, out, err.count("\n"), message in err) == (status, "", 1, True)


@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
def test_an_uncertified_fit_has_its_own_status(svcqr, data):
    status, _, err = svcqr("fit", "linear", data, "--formula", "y ~ a", "--alpha", 0, "--bandwidth", 0, "--max-iter", 1)
    assert (status, "relative gap" in err) == (3, True)


def test_help_has_examples_and_imports_nothing_heavy():
    commands = [[], ["demo"], ["fit"], ["predict"], ["verify"], *(["fit", method] for method in CASES)]
    code = f"import sys; from svcqr_cvx.cli.main import run; [run([*c, '--help']) for c in {commands}]"
    code += "; print('numpy' in sys.modules)"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert out.count("Example") == len(commands)
    assert out.endswith("False\n")
