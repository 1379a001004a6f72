"""The replications' data files, and the helpers that make their summaries."""

import numpy as np
import pandas as pd
import pytest

from reference import runner
from reference.replications.study import side_by_side, summarised, with_errors

FILES = sorted((runner.ROOT / "docs" / "results").glob("*.csv"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_a_data_file_is_linked_and_has_enough_runs(file):
    pages = "".join(page.read_text(encoding="utf-8") for page in (runner.ROOT / "docs").glob("*.md"))
    assert f"(results/{file.name})" in pages
    assert np.all(pd.read_csv(file).get("Runs", 20) >= 20)


def test_runs_become_a_file_and_a_summary(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "ROOT", tmp_path)
    (tmp_path / "docs").mkdir()
    ours = {"n": 5, "Fit": "Ours", **summarised(pd.DataFrame({"Error": [1.0, 3.0]}))}
    table = pd.DataFrame([{"n": 5, "Fit": "Paper", "Runs": 9, "Error": 0.5}, ours])
    runner.write_results("study.csv", table)
    written = (tmp_path / "docs" / "results" / "study.csv").read_text()
    assert written == "n,Fit,Runs,Error,Error SE\n5,Paper,9,0.5,\n5,Ours,2,2,1\n"
    summary = side_by_side(table, ["n"], "Fit", with_errors(table, "Error", 1))
    assert summary.to_dict("records") == [{"n": 5, "Paper": "0.5", "Ours": "2.0 (1.0)"}]
