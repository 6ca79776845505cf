"""Studies on a real Slurm, where one is set up for the purpose. Nodes with two threads a core test the most."""

import os
import subprocess
import time
from contextlib import contextmanager

import pytest

from jaxqmc import studies
from jaxqmc.studies import slurm

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not os.environ.get("JAXQMC_TEST_SLURM"), reason="set JAXQMC_TEST_SLURM=1 to submit jobs"),
]

RING = {"lattice": "chain", "size": 4, "U": 2, "t_down": 0.5, "beta": 2, "warmup": 24, "workers": 1, "chains": 1}


@pytest.fixture(scope="module", autouse=True)
def _compiled(tmp_path_factory):
    """Fills the compilation cache, so that the short jobs do not spend their time compiling."""
    studies.scan(RING, sweeps=1, out=tmp_path_factory.mktemp("first"))


def wait_for(condition):
    deadline = time.monotonic() + 900
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(2)


def jobs_of(study):
    return sorted(path.read_text() for path in (study["out"] / "slurm").glob("*.job"))


def log(study, job):
    return (study["out"] / "slurm" / f"{job}_0_log.out").read_text()


@contextmanager
def submitted(study):
    """Gives the jobs, and waits for them to end."""
    studies.submit(study)
    jobs = jobs_of(study)
    try:
        yield jobs
        wait_for(lambda: not slurm._live_jobs() & set(jobs))
    finally:
        subprocess.run(["scancel", *jobs], capture_output=True)


def sweeps(study):
    (status,) = studies.status(study)
    return status.result.sweeps if status.result else 0


@pytest.mark.parametrize("flags", [{}, {"exclusive": True}])
def test_a_task_is_one_process_however_large_its_allocation(tmp_path, flags):
    study = RING | {"method": "exact", "out": tmp_path, "slurm": {"time": 1, "sbatch": flags}}
    with submitted(study) as (job,):
        pass
    assert studies.status(study)[0].state == "finished"
    assert [path.name for path in (tmp_path / "slurm").glob("*_log.out")] == [f"{job}_0_log.out"]


def test_replicas_are_tasks_of_their_own(tmp_path):
    study = RING | {"sweeps": 300, "replicas": 2, "out": tmp_path}
    with submitted(study) as jobs:
        assert len(set(jobs)) == 2
    assert studies.status(study)[0].state == "finished" and sweeps(study) == 600


def test_an_early_warning_requeues_and_scancel_does_not(tmp_path):
    study = RING | {"sweeps": 10**9, "out": tmp_path}
    with submitted(study) as (job,):
        wait_for(lambda: sweeps(study))
        subprocess.run(["scancel", "--signal=USR2", job], check=True)
        wait_for(lambda: "Requeued job" in log(study, job))
        saved = sweeps(study)
        wait_for(lambda: sweeps(study) > saved)
        subprocess.run(["scancel", job], check=True)
    (status,) = studies.status(study)
    assert status.state == "unfinished" and "ended early" in status.cause
    assert log(study, job).count("Requeued job") == 1 and "Traceback" not in log(study, job)


def test_an_array_requeues_at_the_time_limit(tmp_path):
    study = RING | {"method": ["exact", "lctaux"], "seconds": 65, "out": tmp_path / "a b"}
    study["slurm"] = {"time": 2, "job_name": "a b; c", "setup": ["echo set up"]}
    with submitted(study) as jobs:
        assert [job.split("_")[1] for job in jobs] == ["0", "1"]
        studies.submit(study)
        assert jobs_of(study) == jobs
    exact, sampled = studies.status(study)
    assert exact.state == sampled.state == "finished"
    assert sampled.result.diagnostics["sampling_seconds"] >= 65 and "Requeued job" in log(study, jobs[1])
    energy = sampled.result["energy"]
    assert abs(energy.mean - exact.result["energy"].mean) < 4 * energy.error < 0.02
