"""A client on an existing scheduler, or on worker processes of our own."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

_LOOPBACK = "127.0.0.1"
_USUAL_DASHBOARD_PORT = 8787
_CONNECT_SECONDS = 10

# dask has glibc hand freed memory back at once. Tasks that make many short-lived arrays then spend
# a quarter of their time in page faults.
_WORKER_ENVIRON = "distributed.nanny.pre-spawn-environ"
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**24}


class ClusterError(RuntimeError):
    """The cluster cannot be used. The message names the cause and the remedy."""


@contextmanager
def embedded(workers: int | None = None) -> Iterator[Client]:
    """One single-threaded process per core. Every port, dashboards included, is on loopback."""
    with (
        dask.config.set({_WORKER_ENVIRON: dask.config.get(_WORKER_ENVIRON) | _ALLOCATOR}),
        LocalCluster(
            n_workers=workers or CPU_COUNT,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:{_dashboard_port()}",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def existing(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(
            f"No dask scheduler answers at {address} ({error}). Check the address, such as "
            "tcp://127.0.0.1:8786, and that the scheduler is running."
        ) from error
    with client:
        yield client


def slots(client: Client) -> int:
    """How many tasks the cluster can run at once."""
    return int(sum(client.nthreads().values()))


def _dashboard_port() -> int:
    """The usual port, or 0 for any free one."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((_LOOPBACK, _USUAL_DASHBOARD_PORT))
        except OSError:
            return 0
    return _USUAL_DASHBOARD_PORT
