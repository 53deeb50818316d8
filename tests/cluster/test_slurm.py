"""The jobs' script, and real workers under stand-ins for sbatch, squeue and scancel."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest import mock

import dask.config
import pytest

from cluster import fleet
from cluster.batch_script import BatchScript
from cluster.dispatch import Job, cause_of, fan_out
from cluster.errors import ClusterError
from cluster.slurm import job_script, slurm
from cluster.workers import Workers
from tests.markets import write_study
from tests.processes import ROOT, answers, wait_for
from tests.testbed.network import lacking

LOOPBACK = {"interface": "lo"} if sys.platform == "linux" else {"interface": "lo0"}
OPTIONS = {"cores": 4, "memory": "8GB", **LOOPBACK}
SECTION = '[cluster.slurm]\ncores = 2\nmemory = "4GB"\ninterface = "{interface}"\n'.format(
    **LOOPBACK
)


@pytest.mark.parametrize(
    ("options", "lifetime"),
    [
        ({}, 3060),
        ({"walltime": "02:00:00"}, 6120),
        ({"walltime": "100"}, 5100),
        ({"walltime": "5"}, 210),
        ({"walltime": "1"}, 30),
        ({"walltime": "1-06"}, 91800),
        ({"job_extra_directives": ["--nice --time=10:00"]}, 510),
        ({"walltime": "UNLIMITED"}, None),
        ({"worker_extra_args": ["--lifetime", "5m"]}, None),
    ],
)
def test_workers_leave_before_their_wall_time(options, lifetime):
    script = job_script(OPTIONS | options | {"queue": "long"})
    assert "#SBATCH -p long" in script
    assert f"--lifetime={lifetime}s" in script if lifetime else "--lifetime=" not in script
    assert "--nthreads 1" in script


def test_the_configuration_of_dask_counts_and_the_study_counts_more():
    site = {
        "cores": 6,
        "memory": "12GB",
        "walltime": "04:00:00",
        "worker-extra-args": ["--resources", "disk=1"],
        "job-script-prologue": ["module load python"],
        "scheduler-options": {"contact_address": "tcp://127.0.0.9:1", "host": "127.0.0.1"},
    }
    trim = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"
    with dask.config.set({f"jobqueue.slurm.{k}": v for k, v in site.items()} | {trim: 0}):
        script, own = job_script({}), job_script({"walltime": "10", "processes": 3})
    for part in ("--nworkers 6", "-t 04:00:00", "--lifetime=12240s", "disk=1", "load python"):
        assert part in script
    assert " tls://127.0.0.9:1 " in script
    assert "{MALLOC_TRIM_THRESHOLD_:-0}" in script
    for part in ("--nworkers 3", "--nthreads 2", "-t 10\n", "--lifetime=510s"):
        assert part in own


def test_a_configured_wall_time_counts_even_if_it_is_the_default_of_dask(monkeypatch):
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__WALLTIME", "00:30:00")
    assert "-t 00:30:00" in job_script(OPTIONS)


def test_the_path_of_python_stays_text(tmp_path, monkeypatch):
    python = tmp_path / "my $(python)"
    python.write_text("#!/bin/sh\necho $MALLOC_TRIM_THRESHOLD_ $1")
    python.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    assert subprocess.check_output(["bash", "-c", job_script(OPTIONS)]) == b"67108864 -m\n"


@pytest.mark.parametrize("name", ["my folder", 'it\'s "$(touch x)"; `touch x`', "#1 [50%j] é"])
def test_every_path_in_the_script_stays_text(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / name).mkdir()
    (python := folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    python.chmod(0o700)
    paths = dict.fromkeys(("log_directory", "local_directory"), str(folder))
    script = job_script(OPTIONS | paths | {"python": str(python), "job_name": name})
    words = subprocess.check_output(["bash", "-c", script], text=True).splitlines()
    assert words[words.index("--local-directory") + 1] == str(folder)
    assert Path(words[words.index("--tls-key") + 1]).parents[1] == folder
    assert list(tmp_path.iterdir()) == [folder]

    lines = (
        shlex.split(line[1:], comments=True) for line in re.findall("#SBATCH -[Je] .*", script)
    )
    log = f"{folder}/{name}".replace("%", "%%") + "-%J.err"
    assert list(lines) == [["SBATCH", "-J", name], ["SBATCH", "-e", log]]
    assert BatchScript(script, 1, None).log("42") == folder / f"{name}-42.err"


@pytest.mark.parametrize(
    ("given", "path"),
    [("$SCRATCH/a b", "/on node/a b"), ("${NONE:-$SCRATCH}", "/on node"), ("~/a", "/my home/a")],
)
def test_the_node_fills_in_the_variables_of_its_own_folder(given, path):
    script = job_script(OPTIONS | {"local_directory": given, "python": 'printf "%s\\n"'})
    node = {"SCRATCH": "/on node", "HOME": "/my home"}
    assert f"\n{path}\n" in subprocess.check_output(
        ["/bin/bash", "-c", script], text=True, env=node
    )


@pytest.mark.parametrize(
    ("options", "scheme"), [({}, "tls"), ({"security": True}, "tls"), ({"security": False}, "tcp")]
)
def test_printing_the_script_opens_no_port_and_makes_no_key(tmp_path, monkeypatch, options, scheme):
    monkeypatch.chdir(tmp_path)
    job_script(OPTIONS)  # for its imports
    with mock.patch.object(socket, "socket", side_effect=AssertionError):
        script = job_script({"cores": 1, "memory": "1GB"} | options)
    assert re.search(f" ({scheme}://)?HOST:PORT ", script)
    assert ("tls://" in script) == ("--tls-key" in script) == (scheme == "tls")
    assert "BEGIN" not in script
    assert not list(tmp_path.iterdir())


def test_workers_that_cannot_read_the_keys_get_the_remedy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = job_script(OPTIONS)
    with open("slurm-42.out", "w") as log:
        subprocess.run(["bash", "-c", script], stderr=log)
    assert "Set shared_temp_directory" in BatchScript(script, 1, None).diagnosis("42")


@pytest.mark.parametrize(
    "options",
    [
        {"queu": "long"},
        {"walltime": "an hour"},
        {"cores": 0},
        {"log_directory": "/dev/null/logs"},
        {"job_name": "a\nreboot"},
        {"security": "false"},
        {"protocol": "tcp://"},
    ],
)
def test_bad_settings_get_a_clear_error(options):
    with pytest.raises(ClusterError, match="SLURM settings are refused"):
        job_script(OPTIONS | options)


@pytest.mark.parametrize(
    ("directives", "log"),
    [
        ([], "slurm-42.out"),
        (["-J w", "-e logs/w-%J.err", "-o logs/w-%J.out"], "logs/w-42.err"),
        (["-J w", "-e a", '--error="my logs/%x.%5j"'], "my logs/w.00042"),
        (["--output %N-%j"], "node3-42"),
        (["-J 'a -e b'"], "slurm-42.out"),
    ],
)
def test_the_log_is_found_where_sbatch_puts_it(directives, log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "node3-42").touch()
    text = "".join(f"#SBATCH {directive}\n" for directive in directives)
    assert BatchScript(text, 1, None).log("42") == tmp_path / log


class StandIn:
    def __init__(self, folder):
        self.folder, self.full = folder, folder / "full"

    def states(self):
        return [file.read_text().strip() for file in sorted(self.folder.glob("*/state"))]

    def cancel(self):
        subprocess.run(["scancel", *(job.name for job in self.folder.glob("*/"))], check=True)


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    (tmp_path / "jobs").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STAND_IN", str(tmp_path / "jobs"))
    monkeypatch.setenv("PATH", str(Path(__file__).parent / "stand_ins"), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    monkeypatch.setattr(fleet, "_FIRST_PAUSE", 0.2)
    stand_in = StandIn(tmp_path / "jobs")
    yield stand_in
    stand_in.cancel()


@contextmanager
def slurm_workers(**options):
    """There is room for three jobs, but work for only one."""
    with slurm(OPTIONS | {"cores": 2} | options, 0, 3) as (client, supply):
        yield Workers(client, preload=["pandas"], patience=60, supply=supply)


def results(workers, function):
    jobs = fan_out(workers, [Job(kind="test", name="only", function=partial(function, None))])
    return [(job.result, job.error and cause_of(job.error)) for job in jobs]


def test_by_default_only_the_runs_own_keys_open_the_scheduler(stand_in, tmp_path):
    options = OPTIONS | {"scheduler_options": {"dashboard_address": ":0"}}
    with slurm(options, 0, 1) as (client, _):
        (folder,) = tmp_path.glob(".backtest-keys-*")
        assert [place.stat().st_mode & 0o077 for place in (folder, *folder.iterdir())] == [0] * 4
        assert client.cluster.scheduler.http_server.address == "127.0.0.1"
        assert answers(client.dashboard_link)

        trusting = ssl.create_default_context(cafile=folder / "ca_file.pem")
        place = "127.0.0.1", client.cluster.scheduler.port

        def greeting():
            with (
                socket.create_connection(place, 5) as plain,
                trusting.wrap_socket(plain, server_hostname="dask-internal") as connection,
                suppress(ssl.SSLError, ConnectionError),
            ):
                return connection.recv(1)

        assert not greeting()
        trusting.load_cert_chain(folder / "cert.pem", folder / "key.pem")
        assert greeting()
    assert not folder.exists()


@pytest.mark.slow
@pytest.mark.parametrize(("security", "scheme"), [(True, "tls://"), (False, "tcp://")])
def test_workers_join_with_tls_and_without(stand_in, capsys, security, scheme):
    with slurm_workers(cores=1, security=security, log_directory="my logs") as workers:
        assert results(workers, lambda _: "done") == [("done", None)]
        assert [address[:6] for address in workers.client.nthreads()] == [scheme]
    assert ("can run code as you" in capsys.readouterr().err) == (not security)


ON_A_NETWORK = """
ip link add one type veth peer name two; for link in lo one two; do ip link set $link up; done
ip address add 10.213.0.1/24 dev one; ip route add default via 10.213.0.2; exec "$0" -c "$1"
"""
LISTENERS = """
import json, psutil
from cluster.slurm import slurm
with slurm({"cores": 1, "memory": "1GB"}, 1, 1) as (client, _):
    client.wait_for_workers(1, 60)
    open = [each.laddr for each in psutil.net_connections() if each.status == "LISTEN"]
    own = [client.scheduler.address, *client.nthreads(), *client.run(
        lambda dask_worker: dask_worker.address, nanny=True).values()]
    print(json.dumps([open, own, client.dashboard_link]))
"""


@pytest.mark.slow
def test_on_a_network_all_that_listens_beyond_loopback_speaks_tls(stand_in):
    if reason := lacking():
        pytest.skip(reason)
    apart = ["unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]
    command = [*apart, "sh", "-ec", ON_A_NETWORK, sys.executable, LISTENERS]
    try:
        listening, with_tls, link = json.loads(subprocess.check_output(command, timeout=120))
    finally:  # its process numbers mean nothing outside its namespace
        shutil.rmtree(stand_in.folder)
    assert [address.rpartition(":")[0] for address in with_tls] == ["tls://10.213.0.1"] * 3
    ports = [int(address.rpartition(":")[2]) for address in with_tls]
    assert {port for host, port in listening if host != "127.0.0.1"} == set(ports)
    assert [host for host, port in listening if port == ports[0]] == ["10.213.0.1"]
    assert link == "http://127.0.0.1:8787/status"


@pytest.mark.slow
def test_a_job_of_several_cores_queues_works_and_is_replaced_at_the_end_of_its_life(stand_in):
    stand_in.full.touch()
    lifetime = "--lifetime=$([ -e $STAND_IN/2 ] && echo 1h || echo 3s) --lifetime-stagger=0s"
    with slurm_workers(worker_extra_args=[lifetime, "--no-dashboard"]) as workers:
        first = workers.client.submit(os.getenv, "MALLOC_TRIM_THRESHOLD_")
        time.sleep(12)  # dask's adaptive scaler gave a queued job up after ten seconds
        assert stand_in.states() == ["PENDING"]
        stand_in.full.unlink()
        assert first.result(60) == "67108864"
        wait_for(lambda: stand_in.states()[0] == "COMPLETED", 60)
        assert results(workers, lambda _: "done") == [("done", None)]
    assert stand_in.states() == ["COMPLETED", "CANCELLED"]


@pytest.mark.slow
def test_a_task_is_blamed_for_its_own_kills_and_not_for_those_of_slurm(stand_in):
    def innocent(_):
        """It is there whenever a job is cancelled: first among others, and then alone."""
        if (job := len(os.listdir(os.environ["STAND_IN"]))) <= 2:
            subprocess.run(["scancel", str(job)])
        return "done"

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        slurm_workers(cores=1) as workers,
    ):
        assert results(workers, innocent) == [("done", None)]
        ((_, error),) = results(workers, lambda _: os._exit(1))
    assert "kills every worker" in error
    assert stand_in.states() == ["CANCELLED"] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "status", "message"),
    [
        ('queue = "missing"', 2, "sbatch refuses the job: invalid partition specified: missing."),
        ('python = "/missing/python"', 2, "/missing/python: No such file or directory\nCheck"),
        ("[cluster]\nwait_seconds = 4.0", 1, "SLURM's reason for the wait is Resources."),
    ],
)
def test_jobs_that_do_not_start_get_one_message(
    stand_in, command, index, quotes, tmp_path, keys, status, message
):
    if "wait_seconds" in keys:
        stand_in.full.touch()
    study = write_study(tmp_path, index, quotes, SECTION + keys)
    ended, _, said = command("run", study, "--out", tmp_path / "out")
    assert (ended, said.count(message)) == (status, 1), said
    assert not {"PENDING", "RUNNING"} & set(stand_in.states())


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_job_outlives_the_command(stand_in, processes, index, quotes, tmp_path, how):
    stand_in.full.touch()
    study = write_study(tmp_path, index, quotes, f"{SECTION}[cluster]\nmin_jobs = 2")
    process = processes.start("backtest", "run", study, "--out", tmp_path / "out")
    wait_for(lambda: len(stand_in.states()) == 2)
    time.sleep(1)
    assert processes.kill(process, how) == (-how if how == signal.SIGKILL else 130)
    if how == signal.SIGKILL:
        wait_for(lambda: "PENDING" not in stand_in.states(), 10)
    assert stand_in.states() == ["CANCELLED"] * 2
    assert "Traceback" not in process.said()
