"""Workers as SLURM jobs, whose number follows the work."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from distributed import Client

from cluster.connect import PRELOAD, dashboard_address
from cluster.errors import ClusterError

_DEFAULT_WALLTIME = "01:00:00"


@contextmanager
def slurm(options: Mapping[str, Any], min_jobs: int, max_jobs: int) -> Iterator[Client]:
    """`options` are those of `dask_jobqueue.SLURMCluster`. The scheduler runs in this process."""
    if not shutil.which("sbatch"):
        raise ClusterError(
            "There is no sbatch here. Run this on a node that can submit SLURM jobs."
        )
    with _cluster(options) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum_jobs=min_jobs, maximum_jobs=max_jobs, wait_count=10)
        yield client


def job_script(options: Mapping[str, Any]) -> str:
    with _cluster(options) as cluster:
        return str(cluster.job_script())


def _cluster(options: Mapping[str, Any]) -> Any:
    try:
        from dask_jobqueue.slurm import SLURMCluster
    except ImportError as error:
        raise ClusterError("SLURM needs dask-jobqueue. Install the extra `hpc`.") from error
    settings: dict[str, Any] = {
        "processes": options.get("cores"),
        "walltime": _DEFAULT_WALLTIME,
        **options,
    }
    try:
        arguments = list(settings.get("worker_extra_args", []))
        if not any(argument.startswith("--lifetime") for argument in arguments):
            # A job that SLURM kills looks like a task that killed its worker, so leave before.
            seconds = _seconds(str(settings["walltime"]))
            arguments += [
                f"--lifetime={0.85 * seconds:.0f}s",
                f"--lifetime-stagger={seconds // 20}s",
            ]
        scheduler = {"dashboard_address": dashboard_address(), "preload": [PRELOAD]}
        settings["scheduler_options"] = scheduler | settings.get("scheduler_options", {})
        settings["worker_extra_args"] = arguments
        return SLURMCluster(**settings)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ClusterError(
            f"The SLURM settings are refused: {error.__cause__ or error}. They are the arguments "
            "of dask_jobqueue.SLURMCluster, and need at least cores and memory."
        ) from error


def _seconds(walltime: str) -> int:
    """SLURM writes M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    days, _, clock = walltime.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(n * unit for n, unit in zip(parts, units, strict=False))
