"""The limits of the cluster's numbers, and the status that a full disk gives."""

import errno
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from backtest import InputError, RunStopped, run
from backtest.report.writing import write_report
from backtest.study.settings import clusters
from backtest.study.settings.loading import load_study
from tests.crashes import FULL_DISK, failing_from, patched_everywhere
from tests.markets import GIVEN, study_of, write_study

RELEASED = Path(__file__).parents[1] / "released"


@pytest.mark.parametrize(
    "words", ["demo", "reproduce", "run study.toml --out out", "value out book.csv --history"]
)
def test_too_many_workers_are_refused_before_any_work(command, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    status, _, said = command(*words.split(), "--workers", 100_000)
    assert (status, said.count("\n")) == (2, 1)
    assert "--workers is 100,000. Give at most" in said
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("gibibytes", "most"), [(0.1, 1), (8, 32), (4096, 1024)])
def test_the_limit_of_workers_follows_the_memory(index, quotes, monkeypatch, gibibytes, most):
    monkeypatch.setattr(clusters, "MEMORY_LIMIT", int(gibibytes * 2**30))
    assert load_study(study_of(index, quotes, cluster={"workers": most})).cluster.workers == most
    with pytest.raises(InputError, match=f"workers is {most + 1:,}. Give at most {most:,}"):
        load_study(study_of(index, quotes, cluster={"workers": most + 1}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("max_jobs = 100000", "10000"),
        ("min_jobs = 100000", "10000"),
        ("wait_seconds = inf", "31536000"),
        ("wait_seconds = nan", "wait_seconds"),
        ("slurm.cores = 100000", "from 1 to 4096"),
        ("slurm.cores = 1.5", "from 1 to 4096"),
        ("slurm.cores = 2\nslurm.processes = 3", "from 1 to 2"),
    ],
)
def test_the_clusters_other_numbers_have_limits(command, index, quotes, tmp_path, keys, message):
    study = write_study(tmp_path, index, quotes, f'[cluster]\nslurm.memory = "1GB"\n{keys}')
    status, _, said = command("job-script", study)
    assert (status, said.count("\n")) == (2, 1)
    assert message in said


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(RELEASED / "format-3-history.tar.xz", tmp_path)
    return tmp_path / "run"


@pytest.mark.parametrize("error", [FULL_DISK, OSError(errno.EIO, "Input/output error")])
def test_a_run_that_cannot_write_its_report_is_stopped(index, quotes, client, tmp_path, error):
    study = study_of(index, quotes[:8], solver={"engine": "pde"}, **GIVEN)
    with (
        patched_everywhere("backtest.study.tasks.reduce.write_report", write_report),
        patched_everywhere("backtest.report.page.page", lambda *_: ""),
        failing_from("report.html", error=error),
        pytest.raises(RunStopped, match=error.strerror),
    ):
        run(study, tmp_path, client)


@pytest.mark.parametrize("words", ["report run", "export run a.csv", "export run a.parquet"])
def test_a_full_disk_gives_status_1_and_loses_no_file(command, stored, monkeypatch, words):
    def files():
        return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}

    monkeypatch.chdir(stored.parent)
    monkeypatch.setattr("backtest.report.page.page", lambda *_: "new")
    monkeypatch.setattr("backtest.report.page.pictures", lambda *_: {})
    assert command(*words.split())[0] == 0
    before = files()
    monkeypatch.setattr(os, "fsync", mock.Mock(side_effect=FULL_DISK))
    status, _, _ = command(*words.split())
    assert "No space left" in status  # Python prints it, and exits with 1
    assert files() == before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit")
@pytest.mark.parametrize(
    "words",
    [
        "report run",
        "export run a.csv",
        "export run a.parquet",
        "demo",
        "init index.csv quotes.csv --out new.toml",
        "status run > status.txt",
    ],
)
def test_a_process_that_can_write_nothing_ends_with_status_1(stored, words):
    command = ["sh", "-c", f'ulimit -f 0; exec "$0" -u -m backtest {words}', sys.executable]
    environment = os.environ | {"PYTHONPATH": str(RELEASED.parents[1])}
    ended = subprocess.run(
        command, cwd=stored.parent, env=environment, capture_output=True, text=True
    )
    assert (ended.returncode, "Traceback" in ended.stderr) == (1, False), ended.stderr
    assert "Stopped. " in ended.stderr


def test_what_cannot_be_repaired_is_on_disk_before_its_rename(index, quotes, client, tmp_path):
    synced, renamed, replace = [], {}, os.replace

    def sync(descriptor):
        found = os.fstat(descriptor)
        synced.append("folder" if stat.S_ISDIR(found.st_mode) else (found.st_ino, found.st_size))

    def rename(source, target):
        found = os.stat(source)
        renamed[Path(target).name] = synced[-1:] == [(found.st_ino, found.st_size)]
        replace(source, target)

    with mock.patch.object(os, "fsync", sync), mock.patch.object(os, "replace", rename):
        run(study_of(index, quotes, solver={"engine": "pde"}, **GIVEN), tmp_path, client)
    assert [name for name, was_synced in renamed.items() if was_synced] == [
        "run.json",
        "inputs.json",
    ]
    assert synced[1::2] == ["folder"] * (len(synced) // 2)
