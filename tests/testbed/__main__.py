"""Start the test bed, run studies and faults on it, and remove it.

Usage: python -m tests.testbed [CASE...]

It needs root, iproute2, nftables, curl, vde-switch, vde-wirefilter, SeaweedFS and MinIO.
"""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tests.testbed import cases
from tests.testbed.network import lacking
from tests.testbed.services import Bed

DATES, DELAY, LOSS, MINUTE, RACES = 120, 50, 5, 60, 200


@contextmanager
def started(delay=0, minio=False):
    with tempfile.TemporaryDirectory() as root, Bed(root, delay) as bed:
        bed.start_all(minio)
        yield bed


def costs(bed, studies):
    """Every run is compared with one machine's. The first of each study loads the kernels."""
    with started(DELAY) as delayed:
        for name, study in studies.items():
            for each in (bed, delayed):
                cases.undisturbed(each, study)
            plain, slow = cases.undisturbed(bed, study), cases.undisturbed(delayed, study)
            lossy = cases.packets_lost(bed, study, LOSS)
            print(
                f"The study '{name}' takes {plain:.0f} s; {slow / plain:.1f} times that with "
                f"{DELAY} ms of delay each way, and {lossy / plain:.1f} times with {LOSS}% of "
                "packets lost."
            )


def on_minio(_, studies):
    """Its replies to conditional writes differ from those of AWS and SeaweedFS."""
    with started(minio=True) as bed:
        cases.client_killed(bed, studies["paths"])
        print(bed.race_for_lock(RACES))


CASES = {
    "costs": costs,
    "worker": lambda bed, studies: cases.worker_cut_off(bed, studies["paths"]),
    "store": lambda bed, studies: cases.store_unreachable(bed, studies["paths"], MINUTE),
    "client": lambda bed, studies: cases.client_cut_off(bed, studies["paths"], MINUTE),
    "takeover": lambda bed, studies: cases.client_replaced(bed, studies["paths"]),
    "lock": lambda bed, _: print(bed.race_for_lock(RACES)),
    "minio": on_minio,
}


def main(names):
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"There is no case {unknown[0]}. Give any of: {', '.join(CASES)}.")
    if reason := lacking("weed", "minio", "curl", "vde_switch", "wirefilter"):
        sys.exit(f"The test bed {reason}. See docs/developers/cluster-tests.md.")
    with tempfile.TemporaryDirectory() as folder:
        studies = cases.write_studies(Path(folder), DATES)
        with started() as bed:
            for name in names or CASES:
                start = time.monotonic()
                CASES[name](bed, studies)
                print(f"{name}: passed in {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
