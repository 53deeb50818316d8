"""Start the test bed, run studies and faults on it, and remove it.

Usage: python -m tests.testbed [CASE...]

It needs root, iproute2, nftables, curl, vde-switch, vde-wirefilter, SeaweedFS and MinIO.
"""

import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from tests.testbed import cases
from tests.testbed.network import lacking
from tests.testbed.services import Bed

DATES, DELAY, LOSS, MINUTE, RACES = 120, 50, 5, 60, 200


@contextmanager
def started(delay=0, minio=False):
    """One at a time: SeaweedFS has sockets in /tmp, which a second server would take over."""
    with tempfile.TemporaryDirectory() as root, Bed(root, delay) as bed:
        bed.start_all(minio)
        yield bed


def costs(studies):
    """Every run is compared with one machine's. The first on each bed loads the kernels."""
    for name, study in studies.items():
        with started() as bed:
            cases.undisturbed(bed, study)
            plain, lossy = cases.undisturbed(bed, study), cases.packets_lost(bed, study, LOSS)
        with started(DELAY) as bed:
            cases.undisturbed(bed, study)
            slow = cases.undisturbed(bed, study)
        print(
            f"The study '{name}' takes {plain:.0f} s; {slow / plain:.1f} times that with "
            f"{DELAY} ms of delay each way, and {lossy / plain:.1f} times with {LOSS}% of "
            "packets lost."
        )


def fault(case, studies, **settings):
    with started() as bed:
        case(bed, studies["paths"], **settings)


def lock(_):
    with started() as bed:
        print(bed.race_for_lock(RACES))


def on_minio(studies):
    """Its replies to conditional writes differ from those of AWS and SeaweedFS."""
    with started(minio=True) as bed:
        cases.client_killed(bed, studies["paths"])
        print(bed.race_for_lock(RACES))


CASES = {
    "costs": costs,
    "worker": partial(fault, cases.worker_cut_off),
    "store": partial(fault, cases.store_unreachable, seconds=MINUTE),
    "client": partial(fault, cases.client_cut_off, seconds=MINUTE),
    "takeover": partial(fault, cases.client_replaced),
    "lock": lock,
    "minio": on_minio,
}


def main(names):
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"There is no case {unknown[0]}. Give any of: {', '.join(CASES)}.")
    if reason := lacking("weed", "minio", "curl", "vde_switch", "wirefilter"):
        sys.exit(f"The test bed {reason}. See docs/developers/cluster-tests.md.")
    with tempfile.TemporaryDirectory() as folder:
        studies = cases.write_studies(Path(folder), DATES)
        for name in names or CASES:
            start = time.monotonic()
            CASES[name](studies)
            print(f"{name}: passed in {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
