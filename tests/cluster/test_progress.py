"""What a run shows of its progress: in a log, in a terminal, in a notebook, and when silenced."""

import pickle
import threading

import nbformat
import pytest
from nbclient import NotebookClient

from backtest import run
from backtest.compile_notice import print_notice
from cluster.progress import Progress, say, silenced
from tests.markets import GIVEN, study_of
from tests.processes import ROOT

QUICK = GIVEN | {"solver": {"engine": "pde"}}


def speak(*watchers):
    with Progress(*watchers) as progress:
        progress.move("Price", "dates", total=3)
        for _ in range(3):
            progress.move("Price", "dates", done=1)
    thread = threading.Thread(target=say, args=["A job has ended."])
    thread.start()
    thread.join()
    print_notice.__wrapped__()


@pytest.mark.parametrize("terminal", ["0", "1"])
def test_silence_hides_everything_but_from_the_watcher(terminal, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", terminal)
    seen = []
    with silenced():
        with silenced():
            speak(seen.append)
        speak(seen.append)
    assert capsys.readouterr() == ("", "")
    assert [stage.done for stage in seen] == [0, 1, 2, 3] * 2

    with pytest.raises(KeyError), silenced():
        raise KeyError
    speak()
    said = capsys.readouterr().err
    assert all(text in said for text in ("Price: 3/3 dates", "A job has ended.", "Compiling"))


@pytest.mark.slow
def test_a_silenced_run_prints_nothing(index, quotes, tmp_path, client, capsys):
    with silenced():
        found = run(study_of(index, quotes, **QUICK), tmp_path, client)
    assert capsys.readouterr() == ("", "")
    assert found.results["lower"].notnull().all()


@pytest.mark.slow
def test_a_notebook_gets_bars_in_one_output_and_no_warning(index, quotes, tmp_path, client):
    (tmp_path / "study").write_bytes(pickle.dumps(study_of(index, quotes, **QUICK)))
    code = f"""
        import pickle, sys
        sys.path.insert(0, {str(ROOT)!r})
        sys.modules["ipywidgets"] = None
        import backtest, distributed
        with distributed.Client({client.scheduler.address!r}) as client:
            found = backtest.run(pickle.load(open("study", "rb")), "out", client)
        found"""
    cell = nbformat.v4.new_code_cell(code)
    NotebookClient(nbformat.v4.new_notebook(cells=[cell]), timeout=300).execute(cwd=tmp_path)

    assert [output for output in cell.outputs if output.get("name") == "stderr"] == []
    pages = [output.data.get("text/html", "") for output in cell.outputs if "data" in output]
    (bars,) = (page for page in pages if "<progress" in page)
    assert '<progress value="4" max="4"></progress> Price: 4/4 dates' in bars
    assert "Quotes done" in pages[-1]
    assert len(str(cell.outputs)) < 6000
