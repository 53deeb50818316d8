"""Rules of the source's layout that the import linter cannot state."""

import itertools
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = [file for file in ROOT.glob("backtest/**/*.py") if not file.stem.startswith("__")]


def are_twins(first, second):
    """Whether they are the same, but for one letter at most."""
    while first and first[:1] == second[:1]:
        first, second = first[1:], second[1:]
    return first[1:] in (second, second[1:]) or first == second[1:]


def test_no_two_files_and_no_two_classes_are_named_alike():
    classes = [
        n for f in SOURCES for n in re.findall(r"^class ([A-Z]\w+)", f.read_text("utf-8"), re.M)
    ]
    for names in ([file.stem for file in SOURCES], classes):
        assert [pair for pair in itertools.combinations(names, 2) if are_twins(*pair)] == []


@pytest.mark.parametrize("own", ["cluster.py", "cluster/__init__.py"])
def test_a_users_own_cluster_module_is_named(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).write_text("raise SystemExit('it was imported')")
    command = [sys.executable, "-m", "backtest", "run", "study.toml", "--out", "out"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr.count("\n")) == (2, 1)
    assert f"{own} hides" in ended.stderr
