"""Rules of the source's layout that the import linter cannot state."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize("own", ["cluster.py", "cluster/__init__.py"])
def test_a_users_own_cluster_module_is_named(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("raise SystemExit('it was imported')")
    command = [sys.executable, "-m", "backtest", "run", "study.toml", "--out", "out"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1)
    assert f"{own} hides" in ended.stderr


def test_the_commands_workers_import_nothing_from_the_working_folder(tmp_path):
    (tmp_path / "numpy.py").write_text("open('imported', 'w')")
    script = "from cluster.processes import *; import_ahead('numpy'); import multiprocessing as m\n"
    script += "worker = m.get_context('forkserver').Process(); worker.start(); worker.join()"
    subprocess.run([sys.executable, "-P", "-c", script], cwd=tmp_path, check=True)
    assert not (tmp_path / "imported").exists()
