"""Both demos in full, and then the notebooks and the manual's examples on them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import backtest as bt

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
NOTEBOOKS = {int(file.name[0]): file for file in sorted(ROOT.glob("notebooks/*.ipynb"))}
PICTURES = {1: 1, 2: 2, 3: 3, 4: 3, 5: 2, 6: 2}  # on a run that lacks nothing
SKIPPED = "Some cells are skipped: they need "

# By run and notebook: the pictures that are left, and the words of the one line.
LACKING = {
    ("weekly", 5): (0, "a whole chain.* and a calibrated run.* and the conformal band"),
    ("chains", 4): (1, "stored paths"),
    ("from_index", 4): (1, "stored paths"),
    ("from_index", 5): (1, "a calibrated run.* and the conformal band"),
    ("from_index", 6): (0, "dates in at least 20 weeks, and the run has 1"),
}

each_notebook = pytest.mark.parametrize("number", NOTEBOOKS, ids=lambda n: NOTEBOOKS[n].stem)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Like a clone, in which the demos lie beside the notebooks' folder."""
    folder = tmp_path_factory.mktemp("user")
    (folder / "notebooks").mkdir()
    shutil.copy(ROOT / "notebooks/given.py", folder / "notebooks")
    return folder


def make_demo(project, *flags):
    command = [sys.executable, "-m", "backtest", "demo", *flags]
    assert "The data are simulated" in subprocess.check_output(command, cwd=project, text=True)


@pytest.fixture(scope="module")
def weekly(project):
    make_demo(project)
    return project / "demo"


@pytest.fixture(scope="module")
def chains(project):
    make_demo(project, "--chains")
    return project / "demo-chains"


@pytest.fixture(scope="module")
def from_index(project, weekly, client):
    """One date's whole chain without paths, from files of its own."""
    (files := project / "files").mkdir()
    for name in ("study.toml", "index.csv", "quotes.csv"):
        shutil.copy(weekly / name, files)
    overrides = {
        "select": {"start": "2022-12-28", "contracts": "all", "kind": "both", "days": None},
        "solver.engine": "pde",
    }
    bt.run(files / "study.toml", project / "from-index", client, overrides=overrides, quiet=True)
    return project / "from-index"


@pytest.fixture(scope="module")
def execute(project):
    """A notebook's outputs on a run folder. They share a kernel, since imports take seconds."""
    kernel = NotebookClient(nbformat.v4.new_notebook(), timeout=300)

    def execute(number, folder, within=project / "notebooks"):
        # Spawning a worker reads __spec__, which the reset deletes.
        setup = f"%reset -f\n__spec__ = None\n%cd -q {within}\n%env BACKTEST_RUN={folder}"
        kernel.nb = nbformat.read(NOTEBOOKS[number], 4)
        kernel.nb.cells.insert(0, nbformat.v4.new_code_cell(setup))
        for index, cell in enumerate(kernel.nb.cells):
            kernel.execute_cell(cell, index)
        return outputs_of(kernel.nb.cells[1:])

    with kernel.setup_kernel(cwd=project / "notebooks"):
        yield execute


def outputs_of(cells):
    return [output for cell in cells for output in cell.get("outputs", [])]


def check(outputs, pictures, needed=None):
    """There is no warning, and the only line on skipped cells is one that matches `needed`."""
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
    printed = "".join(output.get("text", "") for output in outputs)
    assert "warning" not in printed.lower()
    assert sum("image/png" in output.get("data", {}) for output in outputs) == pictures
    if needed:
        assert re.fullmatch(f"{SKIPPED}{needed}.*\n", printed)
    else:
        assert SKIPPED not in printed


def contents(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*")}


def test_the_demo_is_three_years_of_weeks(weekly):
    assert bt.open_run(weekly).coverage["quotes_by_year"][0].values.tolist() == [53, 52, 52]
    assert "simulated market" in (weekly / "report.html").read_text("utf-8")


def test_in_the_demo_of_chains_the_bounds_miss_the_crash_and_the_conformal_band_holds(chains):
    run = bt.open_run(chains)
    assert 200_000 < run.results.sizes["quote"] < 250_000
    assert not run.failures
    assert 0.65 < run.coverage["coverage"].sel(band="bounds") < 0.85
    assert 0.93 < run.coverage["coverage"].sel(band="adapted") < 0.97
    worst = run.worst_dates(2)
    assert worst.index.strftime("%Y-%m").tolist() == ["2023-02", "2023-02"]
    assert (worst["coverage"] < 0.1).all()
    assert (worst["above"] > 0.9).all()


@each_notebook
@pytest.mark.parametrize("kind", ["weekly", "chains", "from_index"])
def test_a_notebook_draws_or_says_what_it_needs(execute, kind, number, request):
    folder = request.getfixturevalue(kind)
    before = contents(folder)
    is_default = kind == ("weekly" if number == 4 else "chains")
    outputs = execute(number, "" if is_default else folder)
    check(outputs, *LACKING.get((kind, number), [PICTURES[number]]))
    assert contents(folder) == before


@pytest.mark.parametrize("number", [2, 6])
def test_a_launch_names_the_input_file_that_has_moved(execute, project, from_index, number):
    moved = (project / "files").rename(project / "moved")
    try:
        check(execute(number, from_index), 0, "the run's input files, and .*index.csv is no longer")
    finally:
        moved.rename(project / "files")


@each_notebook
def test_a_notebook_names_the_command_that_makes_its_demo(execute, number, tmp_path):
    (within := tmp_path / "notebooks").mkdir()
    shutil.copy(ROOT / "notebooks/given.py", within)
    command = "backtest demo" if number == 4 else "backtest demo --chains"
    check(execute(number, "", within), 0, f"the run .*`{command}` makes it")


@each_notebook
def test_a_notebook_ships_with_light_outputs_of_no_machine(number):
    text = NOTEBOOKS[number].read_text("utf-8")
    cells = [cell for cell in nbformat.reads(text, 4).cells if cell.cell_type == "code"]
    check(outputs_of(cells), PICTURES[number])
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any(cell.metadata for cell in cells)
    assert len(text) < 200_000
    without_pictures = re.sub(r'"image/png": ".*"', "", text)
    assert not re.findall(r"""[\s>"'(](?:/[\w.-]+){2,}""", without_pictures)


@pytest.mark.usefixtures("weekly", "chains")
def test_the_manuals_python_runs(project):
    names = "README.md", "docs/python.md", "docs/books.md"
    pages = ((ROOT / name).read_text("utf-8") for name in names)
    script = "\n".join(re.findall(r"```python\n(.*?)```", "\n".join(pages), re.DOTALL))
    (project / "examples.py").write_text(script)
    printed = subprocess.check_output([sys.executable, "examples.py"], cwd=project, text=True)
    assert "width_to_price" in printed
