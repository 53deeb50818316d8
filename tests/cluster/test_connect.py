import multiprocessing
import os
import time

import psutil
import pytest

from backtest.store.location import Location
from backtest.study.settings.clusters import Cluster
from backtest.study.workers import WorkersOnDemand
from cluster import connect
from cluster.errors import ClusterError


def test_the_embedded_cluster_listens_on_loopback_alone(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [s for process in processes for s in process.net_connections()]
    listening = [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN]
    assert len(listening) >= 6  # the scheduler and two workers, each with a web server
    assert set(listening) == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("x://y", "x:// is not tcp://"),
        ("http://127.0.0.1:8787/status", "http:// is not tcp://"),
        ("tcp://127.0.0.1", "port"),
        ("127.0.0.1:port", "port"),
        ("gateway://127.0.0.1:port/name", "port"),
    ],
)
def test_a_bad_address_gets_a_clear_error_at_once(address, cause):
    start = time.monotonic()
    with (
        pytest.raises(ClusterError, match=rf"\(.*{cause}.*\). Check the address"),
        connect.existing(address),
    ):
        pass
    assert time.monotonic() - start < 5


def test_an_embedded_cluster_leaves_the_environment_as_it_was(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    for name in ("MKL_NUM_THREADS", "PYTHONHASHSEED", "MALLOC_TRIM_THRESHOLD_"):
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ)
    with connect.embedded(1) as client:
        assert client.submit(os.getenv, "MKL_NUM_THREADS").result() == "1"
    assert dict(os.environ) == before


@pytest.mark.slow
@pytest.mark.parametrize("early", [True, False])
def test_a_runs_own_cluster_speaks_only_tls(tmp_path, early):
    with WorkersOnDemand(Cluster(workers=1), Location(tmp_path)) as own:
        if early:
            own.start_early()
        client = own.ready().client
        nannies = client.run(lambda dask_worker: dask_worker.address, nanny=True)
        addresses = [client.scheduler.address, *nannies, *nannies.values()]
        assert [address.rpartition(":")[0] for address in addresses] == ["tls://127.0.0.1"] * 3


@pytest.mark.slow
def test_a_cluster_that_is_left_while_it_starts_leaves_no_worker_behind():
    before = set(multiprocessing.active_children())
    with connect.embedded_in_background(1) as starting:
        pass
    assert starting.result(timeout=0).status == "closed"
    assert set(multiprocessing.active_children()) <= before
