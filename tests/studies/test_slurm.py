"""Studies through submitit, with its local executor."""

import signal
import time
from contextlib import nullcontext
from types import SimpleNamespace

import psutil
import pytest
import submitit
import toy

import jaxqmc
from jaxqmc import InputError, RunError, studies
from jaxqmc.cli import main
from jaxqmc.runs.chains.walker import Walker
from jaxqmc.studies import sbatch, slurm
from jaxqmc.studies.grid import read_study
from jaxqmc.studies.task import Task

BASE = {"lattice": "chain", "size": 4, "U": [1, 4], "beta": 1, "method": "exact", "out": "a"}


def allocation(**table):
    return sbatch.allocation(read_study(BASE, {"slurm": table}))


@pytest.mark.parametrize(
    ("text", "minutes"), [(90, 90), ("90:30", 91), ("04:00:00", 240), ("1-2", 1560), ("2-00:30:00", 2910)]
)
def test_time_limits(text, minutes):
    wanted = allocation(time=text)
    assert wanted.parameters["time"] == minutes
    assert wanted.seconds == 60 * minutes - 180
    assert "--ntasks=1" in wanted.parameters["srun_args"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"partiton": "a"}, "did you mean 'partition'"),
        ({"time": "4h"}, "whole minutes"),
        ({"time": 0}, "whole minutes"),
        ({"partition": "a\necho b"}, "one line"),
        ({"sbatch": {"comment": "a\necho b"}}, "one line"),
        ({"sbatch": {"a\necho b": 1}}, "not a long option"),
        ({"sbatch": {"array": "1-2"}}, "not a long option"),
        ({"sbatch": {"time": 5}}, "itself"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(InputError, match=message):
        allocation(**table)


def test_a_slurm_table_means_submission(tmp_path, monkeypatch, capsys):
    path = tmp_path / "s.toml"
    path.write_text('lattice = "chain"\nsize = 2\nU = 1\nbeta = 1\nmethod = "exact"\n[slurm]\ntime = 5\n')
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["scan", str(path)]) == 2
    assert "--local" in capsys.readouterr().err
    assert main(["scan", str(path), "--local"]) == 0
    assert "1 finished" in capsys.readouterr().out


def test_submission_with_the_local_executor(tmp_path, monkeypatch):
    jobs, live = [], set()

    class Recording(submitit.LocalExecutor):
        def submit_array(self, tasks):
            jobs.extend(new := super().submit_array(tasks))
            live.update(job.job_id for job in new)
            return new

    monkeypatch.setattr(slurm, "_executor", lambda folder, _: Recording(folder))
    monkeypatch.setattr(slurm, "_live_jobs", lambda where: live)
    study = BASE | {"out": tmp_path / "with space"}
    assert [status.state for status in studies.submit(study)] == ["queued"] * 2
    studies.submit(study)
    for job in jobs:
        job.result()
    live.clear()
    statuses = studies.submit(study)
    assert len(jobs) == 2
    assert [(s.state, s.result.problem.model.U) for s in statuses] == [("finished", 1), ("finished", 4)]
    statuses[0].path.unlink()
    assert f"{jobs[0].job_id}_0_log.out" in studies.status(study)[0].cause
    assert [status.state for status in studies.submit(study)] == ["queued", "finished"]
    jobs[2].result()


@pytest.fixture
def job(tmp_path, monkeypatch):
    """A study of the toy that has begun, and the sweeps in its file each time that submitit is told to requeue."""
    toy.register(monkeypatch)
    study = BASE | {"U": 1, "method": "toy", "workers": 1, "warmup": 8, "out": tmp_path}
    studies.scan(study, sweeps=8)
    (point,) = read_study(study, {"sweeps": 10**9}).points
    requeued = []
    previous = signal.signal(signal.SIGUSR2, lambda *_: requeued.append(jaxqmc.load(point.path).sweeps))
    yield point, requeued
    signal.signal(signal.SIGUSR2, previous)


def test_a_task_saves_and_asks_to_be_requeued(job):
    point, requeued = job
    task = Task(point, time.time() - psutil.Process().create_time() + 2)
    task()
    assert requeued == [jaxqmc.load(point.path).sweeps] and requeued[0] > 16
    assert task.checkpoint().function is task


def test_a_task_that_got_nowhere_fails(job):
    with pytest.raises(RunError, match="raise the time"):
        Task(job[0], 0)()
    assert not job[1]


@pytest.mark.parametrize("number", [signal.SIGUSR2, signal.SIGTERM])
def test_an_early_warning_saves_before_requeueing_and_a_cancellation_only_saves(job, monkeypatch, number):
    (point, requeued), advance, measured = job, Walker.advance, []

    def advance_and_signal(self, count):
        outcome = advance(self, count)
        measured.append(self.group.sweeps * self.group.chains)
        signal.raise_signal(number)
        return outcome

    monkeypatch.setattr(Walker, "advance", advance_and_signal)
    with pytest.raises(SystemExit) if number == signal.SIGTERM else nullcontext():
        Task(point, 10**9)()
    assert measured == [jaxqmc.load(point.path).sweeps]
    assert requeued == ([] if number == signal.SIGTERM else measured)


def test_a_task_that_advanced_only_auxiliary_runs_is_requeued(job, monkeypatch):
    point, requeued = job
    (folder := point.path.with_name(f"{point.path.name}.entropy")).mkdir()
    monkeypatch.setattr("jaxqmc.studies.task.advance", lambda *_, **__: toy.simulate(sweeps=8, out=folder / "a.h5"))
    Task(point, 10**9)()
    assert requeued == [16]


def test_the_queue_is_asked_where_the_jobs_went_and_with_no_filter(tmp_path, monkeypatch):
    """The stand-in for squeue knows of jobs on the cluster x alone, and hides them if its variables say so."""
    (squeue := tmp_path / "squeue").write_text(
        '#!/bin/sh\n[ -n "$SQUEUE_STATES" ] || case "$*" in *--clusters=x) printf "CLUSTER: x\\n7_0\\n7_1\\n";; esac\n'
    )
    squeue.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    sent = []

    def submit_array(tasks):
        sent.extend(tasks)
        return [SimpleNamespace(job_id=f"7_{i}") for i in range(len(tasks))]

    monkeypatch.setattr(slurm, "_executor", lambda *_: SimpleNamespace(submit_array=submit_array))
    plain = BASE | {"out": tmp_path / "out"}
    study = plain | {"slurm": {"sbatch": {"clusters": "x"}}}
    for keys in (study, study, plain):
        assert [status.state for status in studies.submit(keys)] == ["queued"] * 2 and len(sent) == 2
    for record in (tmp_path / "out" / "slurm").glob("*.clusters"):
        record.unlink()
    assert [studies.status(keys)[0].state for keys in (study, plain)] == ["queued", "new"]
    monkeypatch.setenv("SBATCH_CLUSTERS", "x")
    assert studies.status(plain)[0].state == "queued"
