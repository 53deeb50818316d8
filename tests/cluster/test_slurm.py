import pytest

from cluster.errors import ClusterError
from cluster.slurm import job_script

OPTIONS = {"cores": 4, "memory": "8GB", "scheduler_options": {"host": "127.0.0.1"}}


@pytest.mark.parametrize(
    ("walltime", "lifetime"), [("02:00:00", 6120), ("100", 5100), ("1-06", 91800)]
)
def test_workers_leave_before_their_wall_time(walltime, lifetime):
    script = job_script(OPTIONS | {"walltime": walltime, "queue": "long"})
    assert "#SBATCH -p long" in script
    assert f"--lifetime={lifetime}s" in script
    assert "--nthreads 1" in script


@pytest.mark.parametrize("options", [OPTIONS | {"queu": "long"}, OPTIONS | {"walltime": "an hour"}])
def test_bad_settings_get_a_clear_error(options):
    with pytest.raises(ClusterError, match="SLURM settings are refused"):
        job_script(options)
