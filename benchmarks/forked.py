"""A scheduler, workers and the command, as processes on loopback that restart in milliseconds.

They are forked from a server that has done the imports.
"""

import multiprocessing
import os
import runpy
import sys
import threading
from pathlib import Path

from backtest import blocks
from tests.processes import free_port

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "backtest.study.run",
        "backtest.cli.main",
        "backtest.report.page",
        "distributed.cli.dask_worker",
    ]
)
_NO_PAGES = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
DATES_A_BLOCK = 4


class Forked(_CONTEXT.Process):
    """`python -m MODULE ARGUMENT...`, which adds its output to `log`. Blocks are small.

    Before it gives a file its name, it adds that name to the file `writes` beside the log.
    """

    def __init__(self, log: Path, *command: object) -> None:
        super().__init__(daemon=True)
        self._log, self._command = log, list(map(str, command))
        self.start()

    def run(self) -> None:
        with self._log.open("a") as log:
            for stream in (sys.stdout, sys.stderr):
                os.dup2(log.fileno(), stream.fileno())
        threading.Thread(target=_end_with_parent, daemon=True).start()
        writes = self._log.with_name("writes").open("ab", buffering=0)
        sys.addaudithook(
            lambda event, given: event == "os.rename" and writes.write(f"{given[1]}\n".encode())
        )
        blocks.BLOCK_DATES, sys.argv = DATES_A_BLOCK, self._command
        runpy.run_module(self._command[0], run_name="__main__")

    def end(self) -> None:
        self.kill()
        self.join()


class SmallCluster:
    def __init__(self, log: Path) -> None:
        port, self._log = free_port(), log
        self.address = f"tcp://127.0.0.1:{port}"
        self._scheduler = Forked(log, "dask", "scheduler", *_NO_PAGES, "--port", port)
        self._workers = [self._worker(), self._worker()]

    def replace_worker(self, number: int) -> None:
        self._workers[number].end()
        self._workers[number] = self._worker()

    def end(self) -> None:
        for process in (self._scheduler, *self._workers):
            process.end()

    def _worker(self) -> Forked:
        options = ("--nthreads", 1, "--no-nanny")
        return Forked(self._log, "dask", "worker", self.address, *_NO_PAGES, *options)


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()
    os._exit(1)
