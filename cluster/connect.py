"""A client on worker processes of our own, or on a running scheduler."""

import asyncio
import json
import logging
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.comm.registry import get_backend
from distributed.security import Security

from cluster import processes
from cluster.addresses import LOOPBACK, dashboard_address
from cluster.errors import ClusterError
from cluster.gateway import GatewayClient
from cluster.memory import return_free_memory

PRELOAD = "cluster.dashboard"
_CONNECT_SECONDS = 10
_CLOSE_SECONDS = 2  # for a worker to end its task; the task is repeated after a restart anyway

_WORKER_ENVIRON = "distributed.nanny.pre-spawn-environ"
_START_METHOD = "distributed.worker.multiprocessing-method"

# By default dask's monitors take a tenth of a core in each process, and the client hosts several.
_MONITORS = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "1s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.worker.profile.interval": "100ms",
}

# 15 s after a worker's death dask gives it up for good, if it happens to be restarting just then.
_NEVER_GIVE_UP = {"distributed.deploy.lost-worker-timeout": "365d"}

# By default a worker holds one task in reserve, which may end before a busy scheduler sends more.
_RESERVE = {"distributed.scheduler.worker-saturation": 4}


@contextmanager
def embedded(workers: int | None = None, **options: Any) -> Iterator[Client]:
    """One single-threaded process per core. Every port, dashboards included, is on loopback.

    With `security=True`, TLS keys made for this cluster shut out the machine's other users.
    """
    with ExitStack() as stack:
        stack.callback(return_free_memory)
        environ = dask.config.get(_WORKER_ENVIRON) | processes.ALLOCATOR
        # dask sets its workers' environment variables in the process that starts them.
        stack.enter_context(processes.environment(dict.fromkeys([*environ, "PYTHONHASHSEED"])))
        starting = {_WORKER_ENVIRON: environ, _START_METHOD: processes.start_method}
        stack.enter_context(dask.config.set(starting | _MONITORS | _NEVER_GIVE_UP | _RESERVE))
        with processes.interrupts_held():
            cluster = LocalCluster(
                n_workers=workers or CPU_COUNT,
                processes=True,
                host=LOOPBACK,
                dashboard_address=dashboard_address(),
                worker_dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"preload": [PRELOAD]},
                silence_logs=logging.CRITICAL,
                **{"threads_per_worker": 1} | options,
            )
            stack.enter_context(cluster)
            stack.callback(cluster.sync, _stop_workers, cluster)
        # Results would otherwise pass through the scheduler, which is in this same process.
        yield stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))


@contextmanager
def embedded_in_background(workers: int | None = None, **options: Any) -> Iterator[Future[Client]]:
    """Start `embedded` in a thread. On leaving, a start that is under way is waited for."""
    with ExitStack() as stack, ThreadPoolExecutor(1) as thread:
        yield thread.submit(stack.enter_context, embedded(workers, **options))


@contextmanager
def existing(scheduler: str | Path, tls: Mapping[str, Path] | None = None) -> Iterator[Client]:
    """`scheduler` is an address, or a scheduler file. `tls` has a ca_file, a cert and a key."""
    address = _address_in(scheduler) if isinstance(scheduler, Path) else scheduler
    if "@" in address or "?" in address:
        raise ClusterError(
            "A scheduler's address takes no login or token. Leave that out; a gateway's belongs "
            "under gateway.auth in dask's configuration."
        )
    if tls and address.startswith(("tcp://", "gateway://")):
        raise ClusterError(
            f"TLS files are given, but {address} is not a tls:// address. Change it."
        )
    try:
        client = _client(address, tls)
    except ClusterError:
        raise
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot connect to a dask scheduler at {address} ({error.__cause__ or error}). Check "
            "the address, such as tcp://127.0.0.1:8786, that the scheduler runs, and any TLS files."
        ) from error
    try:
        yield client
    finally:
        client.close(timeout=_CLOSE_SECONDS if client.status != "running" else None)


def worker_allocator() -> dict[str, int]:
    """Variables for workers that start elsewhere, where they override dask's configuration."""
    settings = {}
    for name, ours in processes.ALLOCATOR.items():
        key = f"{_WORKER_ENVIRON}.{name}"
        if (value := dask.config.get(key, None) if is_configured(key) else ours) is not None:
            settings[name] = int(value)
    return settings


def is_configured(key: str) -> bool:
    """Whether the user or the site has set a key of dask's configuration, even to its default."""
    default = dask.config.get(key, None, dask.config.merge(*dask.config.defaults))
    written = dask.config.get(key, None, dask.config.collect())
    return written is not None or dask.config.get(key, None) != default


def _client(address: str, tls: Mapping[str, Path] | None) -> Client:
    scheme, _, location = address.rpartition("://")
    if scheme == "gateway":
        return GatewayClient(address, _CONNECT_SECONDS)
    # A Client that fails on its address waits out two timeouts, so look at that first.
    try:
        backend = get_backend(scheme or "tcp")
    except ValueError:
        raise ValueError(f"{scheme}:// is not tcp://, tls:// or gateway://") from None
    if scheme in ("", "tcp", "tls"):
        backend.get_address_host_port(location)
    security = _security(tls) if tls else None
    return Client(address, timeout=_CONNECT_SECONDS, security=security, set_as_default=False)


def _address_in(file: Path) -> str:
    """dask itself would wait for ever for a file that is missing."""
    try:
        return str(json.loads(file.read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ClusterError(
            f"{file} is not a scheduler file ({error}). Give the file that "
            "`dask scheduler --scheduler-file` wrote."
        ) from error


def _security(tls: Mapping[str, Path]) -> Security:
    if missing := [str(file) for file in tls.values() if not file.is_file()]:
        raise FileNotFoundError(f"there is no file {missing[0]}")
    return Security(
        tls_ca_file=str(tls["ca_file"]),
        tls_client_cert=str(tls["cert"]),
        tls_client_key=str(tls["key"]) if "key" in tls else None,
        require_encryption=True,
    )


async def _stop_workers(cluster: LocalCluster) -> None:
    await asyncio.gather(
        *(nanny.close(timeout=_CLOSE_SECONDS) for nanny in cluster.workers.values())
    )
