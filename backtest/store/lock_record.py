"""What `run.lock` says of the run that holds it, and whether that run is alive."""

import json
import os
import socket
import time
import uuid
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

LAPSE_SECONDS = 60


@dataclass(frozen=True)
class Holder:
    host: str  # its name, and after a space which set of process numbers it has
    pid: int
    started: float
    renewed: float  # by the clock of the folder's server
    token: str

    @classmethod
    def of_this_process(cls) -> "Holder":
        process = psutil.Process()
        return cls(_this_host(), process.pid, process.create_time(), 0, uuid.uuid4().hex)

    @classmethod
    def parse(cls, content: bytes | None) -> "Holder | None":
        try:
            found = json.loads(content or b"")
            times = float(found["started"]), float(found["renewed"])
            return cls(str(found["host"]), int(found["pid"]), *times, str(found["token"]))
        except (ValueError, TypeError, KeyError):
            return None

    def __bytes__(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host.partition(' ')[0]}"

    def is_alive(self, now: float | None = None) -> bool:
        return (now or time.time()) - self.renewed < LAPSE_SECONDS and not self._has_ended()

    def _has_ended(self) -> bool:
        """Only its own host can tell."""
        if self.host != _this_host():
            return False
        try:
            return bool(psutil.Process(self.pid).status() == psutil.STATUS_ZOMBIE)
        except psutil.Error:  # other users' processes may be hidden
            return not psutil.pid_exists(self.pid)


def _this_host() -> str:
    """Containers may share a name, and yet not see each other's processes."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot}:{os.stat('/proc/self/ns/pid').st_ino}"
    return socket.gethostname()
