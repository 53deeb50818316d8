"""Run the study in a folder of inputs, and zip it: `python make_folder.py FOLDER ZIP [--stop]`.

With --stop the run gets Ctrl-C's signal as soon as it has saved a date.
"""

import os
import signal
import sys
import threading
import time
import zipfile
from contextlib import suppress
from pathlib import Path

import zarr
from distributed import Client, WorkerPlugin

import backtest


class Pause(WorkerPlugin):
    """Before each task, so that the dates are saved one by one."""

    def transition(self, key, start, finish, **_):
        if finish == "executing":
            time.sleep(3)


def interrupt_after_a_save(out):
    while True:
        time.sleep(0.05)
        with suppress(FileNotFoundError):
            if zarr.open_array(out / "results.zarr/status", mode="r")[:].any():
                return os.kill(os.getpid(), signal.SIGINT)


def main(folder, archive, stop):
    out = folder / "run"
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, set_as_default=False, **loopback) as client:
        if stop:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            client.register_plugin(Pause())
            threading.Thread(target=interrupt_after_a_save, args=[out], daemon=True).start()
        with suppress(KeyboardInterrupt):
            backtest.run(folder / "study.toml", out, client)
    (out / "report.html").unlink(missing_ok=True)  # most of the size, and nothing reads it
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as zipped:
        for file in sorted(filter(Path.is_file, folder.rglob("*"))):
            zipped.write(file, file.relative_to(folder))
    print(backtest.open_run(out))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), "--stop" in sys.argv)
