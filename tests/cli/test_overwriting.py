"""No command replaces a file unless it wrote that file for the same run, or is told to."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

from backtest import InputError, run
from backtest.paper import reproduction
from backtest.results import export as exporting
from backtest.results.run import open_lazily
from backtest.store import history as history_folder
from backtest.store.location import Location
from tests import markets
from tests.crashes import Killed, failing_from

RELEASED = Path(__file__).parents[1] / "released"


def study(dates=4, **sections):
    index = markets.simulated_index()
    quotes = markets.four_dates(index)[: 8 * dates]
    plain = {"solver": {"engine": "pde"}, "output": {"paths": "none"}}
    return markets.study_of(index, quotes, **markets.GIVEN | plain | sections)


@pytest.fixture(scope="module")
def runs(client, tmp_path_factory):
    """`short` is `whole` before its last two dates came, and `stopped` before any was priced."""
    folder = tmp_path_factory.mktemp("runs")
    run(study(2), folder / "short", client)
    with failing_from("results.zarr/lower/c"), pytest.raises(Killed):
        run(study(), folder / "stopped", client)
    shutil.copytree(folder / "short", folder / "whole")
    run(study(), folder / "whole", client)
    wider = markets.GIVEN["uncertainty"] | {"sd_beta": 0.0201}
    run(study(uncertainty=wider), folder / "other", client)
    return folder


@pytest.fixture(params=["results.csv", "results.parquet"])
def file(request, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_BYTES_AT_ONCE", 4000)
    return tmp_path / request.param


@pytest.fixture
def export(command, runs, file):
    def export(name, *flags):
        before = file.exists() and file.read_bytes()
        status, _, said = command("export", runs / name, file, *flags)
        assert status == 0 or (file.read_bytes() == before and "--overwrite" in said)
        assert list(file.parent.iterdir()) == [file]
        return status

    return export


def test_an_export_follows_its_run_as_that_grows_and_moves(export):
    assert [export(name) for name in ("short", "whole", "whole", "short")] == [0, 0, 0, 2]
    assert [export("stopped", "--overwrite"), export("whole"), export("stopped")] == [0, 0, 2]


def test_another_runs_export_stays(export):
    assert [export("whole"), export("other")] == [0, 2]
    assert [export("other", "--overwrite"), export("other"), export("whole")] == [0, 0, 2]


@pytest.mark.parametrize(("name", "value"), [("upper", 1.0), ("kind", "sold"), ("note", "mine")])
def test_an_export_that_was_edited_stays(export, file, name, value):
    export("whole")
    is_csv = file.suffix == ".csv"
    table = pd.read_csv(file, dtype=str) if is_csv else pd.read_parquet(file)
    table.loc[len(table) - 1, name] = str(value) if is_csv else value
    (table.to_csv if is_csv else table.to_parquet)(file, index=False)
    assert export("whole") == 2


@pytest.mark.parametrize("content", [b"", b"\xff\xfe\x00", b"date,expiry,kind,strike,look_ahead\n"])
def test_any_other_file_stays(export, file, content):
    file.write_bytes(content)
    assert export("whole") == 2


def test_a_performance_report_replaces_only_its_own_runs(command, client, index, quotes, tmp_path):
    report, text = tmp_path / "dask.html", '[solver]\nengine = "pde"\n[output]\npaths = "none"'

    def run_with_report(out, dates, *flags, report=report):
        file = markets.write_study(tmp_path, index, quotes[: 8 * dates], text)
        flags = "--scheduler", client.scheduler.address, "--performance-report", report, *flags
        return command("run", file, "--out", tmp_path / out, *flags)[0]

    report.write_text("mine")
    assert (run_with_report("a", 1), report.read_text()) == (2, "mine")
    assert not (tmp_path / "a").exists()
    assert run_with_report("a", 1, "--overwrite") == 0
    first = report.read_text()
    assert "Dask Performance Report" in first
    assert (run_with_report("b", 1), report.read_text()) == (2, first)
    assert run_with_report("a", 2) == 0
    assert report.read_text() != first
    for own in ("a", "a/run.json", "a/report.html"):
        assert run_with_report("a", 2, "--overwrite", report=tmp_path / own) == 2


def is_replaced(history, folder, positions, overwrite=False):
    origin = history_folder.origin_of(folder, open_lazily(folder).results, positions)
    try:
        history_folder.refuse_another(Location(history), origin, overwrite)
    except InputError:
        return False
    history_folder.begin(Location(history), origin)
    return True


def test_a_history_belongs_to_one_run_and_one_file_of_positions(runs, tmp_path):
    out, history = tmp_path / "run", tmp_path / "history"
    mine, namesake, moved = (tmp_path / desk / "book.csv" for desk in "abc")
    for positions in (mine, namesake):
        positions.parent.mkdir()
        positions.write_text(str(positions))
    shutil.copytree(runs / "short", out)
    assert is_replaced(history, out, mine)
    assert not is_replaced(history, out, namesake)
    assert not is_replaced(history, runs / "other", mine)

    mine.write_text("edited")
    shutil.copytree(runs / "whole", out, dirs_exist_ok=True)
    assert is_replaced(history, out, mine)
    mine.parent.rename(moved.parent)
    assert not is_replaced(history, out, namesake)
    assert is_replaced(history, out, moved)

    shutil.rmtree(out)
    shutil.copytree(runs / "other", out)
    assert not is_replaced(history, out, moved)
    assert is_replaced(history, out, namesake, overwrite=True)


def test_a_released_history_that_moved_with_its_files_is_still_theirs(tmp_path):
    shutil.unpack_archive(RELEASED / "format-3-history.tar.xz", tmp_path)
    history, namesake = tmp_path / "run/books/positions", tmp_path / "later/positions.csv"
    assert "run_sha256" not in json.loads((history / "history.json").read_text())
    namesake.write_text("other")
    assert not is_replaced(history, tmp_path / "run", namesake)
    assert is_replaced(history, tmp_path / "run", tmp_path / "positions.csv")


def test_a_reproduction_replaces_only_its_like(command, client, tmp_path, monkeypatch):
    """Its experiments take minutes, so they are left out."""
    table = pd.DataFrame({"ours": [1.0]}, pd.Index(["a"], name="row"))
    for name, stand_in in {
        "_run": lambda *_: {"example": None, "controls": [None]},
        "tables": lambda _: {"Table": table},
        "estimates_table": lambda fit, *_: table * fit.model.sigma,
        "example_plot": lambda _: Figure((1, 1)),
        "controls_plot": lambda _: Figure((1, 1)),
    }.items():
        monkeypatch.setattr(reproduction, name, stand_in)
    for seed in (0, 1):
        markets.simulated_index(seed=seed).to_csv(tmp_path / f"{seed}.csv", index=False)
    monkeypatch.chdir(tmp_path)

    def statuses(*commands):
        on = "--scheduler", client.scheduler.address
        return [command("reproduce", *on, *flags.split())[0] for flags in commands]

    assert statuses("", "", "--quick", "--index 0.csv", "--index 0.csv") == [0, 0, 2, 0, 0]
    before = (tmp_path / "reproduction/tables.md").read_text()
    assert statuses("", "--index 1.csv") == [2, 2]
    assert (tmp_path / "reproduction/tables.md").read_text() == before
    assert statuses("--quick --overwrite", "--quick", "") == [0, 0, 2]
