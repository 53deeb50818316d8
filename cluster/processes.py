"""How worker processes of our own are started. It imports nothing heavy, so it can come first."""

import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from multiprocessing import forkserver, resource_tracker

# dask has glibc hand freed memory back at once. Tasks that make many short-lived arrays then spend
# a quarter of their time in page faults. With one arena, what one thread frees serves the others.
ALLOCATOR = {
    "MALLOC_TRIM_THRESHOLD_": 2**26,
    "MALLOC_MMAP_THRESHOLD_": 2**24,
    "MALLOC_ARENA_MAX": 1,
}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1)

start_method = "spawn"


def import_ahead(*modules: str) -> None:
    """Start a process that imports these now, while this one does, and later forks the workers.

    It keeps today's environment for as long as this process lives, so it suits a command alone.
    """
    global start_method
    if sys.platform == "linux":
        forkserver.set_forkserver_preload(["cluster.worker_start", *modules])
        # Otherwise it would import from the working folder first.
        our_path = {"PYTHONSAFEPATH": 1, "PYTHONPATH": os.pathsep.join(sys.path)}
        with environment(ALLOCATOR | _ONE_THREAD | our_path), interrupts_held():
            forkserver.ensure_running()
        start_method = "forkserver"


@contextmanager
def environment(values: Mapping[str, object]) -> Iterator[None]:
    """These variables are set, unless None, and are afterwards as they were before."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update({name: str(value) for name, value in values.items() if value is not None})
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Ctrl-C goes to a terminal's every process. Those started in here leave it to us."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # its start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
