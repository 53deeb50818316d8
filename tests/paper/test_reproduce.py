import io

import pandas as pd
import pytest

from backtest.paper import experiments
from tests import cases


@pytest.mark.slow
def test_reproduce_writes_every_table_and_plot(command, client, index, tmp_path, monkeypatch):
    monkeypatch.setattr(experiments, "QUICK", experiments.ExperimentSize(400, 2, 1))
    index.to_csv(tmp_path / "index.csv", index=False)
    flags = ("--index", tmp_path / "index.csv", "--scheduler", client.scheduler.address)
    status, out, _ = command("reproduce", "--quick", "--out", tmp_path, *flags)
    assert status == 0
    assert out.strip() == (tmp_path / "tables.md").read_text("utf-8").strip()
    assert {file.name for file in tmp_path.glob("*.png")} == {"example.png", "controls.png"}

    sections = dict(part.split("\n\n")[:2] for part in out.split("## ")[1:])
    assert len(sections) == 8
    table = pd.read_csv(
        io.StringIO(sections["Bounds at 25 steps"]), sep=r"\s*\|\s*", engine="python"
    )
    expected = [row.upper for row in cases.rows("bounds.csv")[:9]]
    assert table["upper converged"][1:].astype(float).tolist() == pytest.approx(expected, abs=2e-3)
    assert table["upper ours"][1:4].astype(float).tolist() == pytest.approx(expected[:3], abs=3)


def test_reproduce_replaces_no_file_of_the_users(command, tmp_path):
    (tmp_path / "tables.md").write_text("mine")
    assert command("reproduce", "--out", tmp_path)[0] == 2
    assert (tmp_path / "tables.md").read_text() == "mine"


def test_a_converged_task_gives_the_reference_bounds():
    found, row = experiments.converged(0.25, 100), cases.rows("bounds.csv")[1]
    assert (found["lower"], found["upper"]) == pytest.approx((row.lower, row.upper), abs=2e-3)
