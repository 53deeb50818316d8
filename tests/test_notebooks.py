"""The demo, and then each notebook and each of the manual's examples on it."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from backtest import open_run

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("user")
    said = subprocess.check_output(
        [sys.executable, "-m", "backtest", "demo"], cwd=folder, text=True
    )
    assert "The data are simulated" in said
    return folder / "demo"


def test_the_demo_is_three_years_of_weeks(demo):
    assert open_run(demo).coverage["quotes_by_year"][0].values.tolist() == [53, 52, 52]
    assert "simulated market" in (demo / "report.html").read_text("utf-8")


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
def test_a_notebook_runs_and_draws(demo, file, monkeypatch, tmp_path):
    monkeypatch.setenv("BACKTEST_RUN", str(demo))
    notebook = nbformat.read(file, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_manuals_python_runs(demo):
    pages = (page.read_text("utf-8") for page in (ROOT / "README.md", ROOT / "docs/python.md"))
    script = "\n".join(re.findall(r"```python\n(.*?)```", "\n".join(pages), re.DOTALL))
    (demo.parent / "examples.py").write_text(script)
    printed = subprocess.check_output([sys.executable, "examples.py"], cwd=demo.parent, text=True)
    assert "width_to_price" in printed
