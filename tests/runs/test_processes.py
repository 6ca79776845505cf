"""Workers, signals and killed jobs."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import forking
import h5py
import numpy as np
import psutil
import pytest
import toy

import jaxqmc
from jaxqmc.runs import driver, resources
from jaxqmc.runs.workers import pool, worker
from jaxqmc.runs.workers.job import Progress, Snapshot
from jaxqmc.support.files import is_locked

ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, Path(toy.__file__).parents[:3:2]))}
RING = ["--lattice", "chain", "--size", "4", "--U", "2", "--beta", "1"]


@pytest.fixture(autouse=True)
def _toy(monkeypatch):
    toy.register(monkeypatch)


@pytest.fixture(scope="module", autouse=True)
def _no_workers_left():
    yield
    pool.shut_down()


@contextmanager
def command(*words):
    words = [sys.executable, toy.__file__, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=ENVIRONMENT, text=True, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


def sweeps_by_group(path):
    if not path.exists():
        return np.zeros(1)
    with path.open("rb") as handle, h5py.File(handle) as file:
        return np.array([g["bins"].attrs["sweeps"] if "bins" in g else 0 for g in file["groups"].values()])


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_workers_are_reused_and_resume_in_any_number(tmp_path):
    functions = {"threads": lambda x: 0 * x + int(os.environ.get("PJRT_NPROC", 0))}
    first = toy.simulate(sweeps=100, workers=2, functions=functions)
    assert first["threads"].mean == pytest.approx(1) and first.diagnostics["chains"] == 4
    workers = {worker.process.pid for worker in pool._idle}
    toy.simulate(sweeps=300, workers=2, out=tmp_path / "run.h5")
    jaxqmc.resume(tmp_path / "run.h5", sweeps=100, workers=1)
    whole = toy.simulate(sweeps=500, workers=2)
    toy.assert_same_bins(jaxqmc.resume(tmp_path / "run.h5", sweeps=100, workers=2), whole)
    assert {worker.process.pid for worker in pool._idle} == workers


def test_workers_stop_at_a_target_and_pass_on_errors():
    result = toy.simulate(target_error={"energy": 0.01}, workers=2)
    assert result.finished and result["energy"].error <= 0.01
    with pytest.raises(jaxqmc.RunError, match="ZeroDivisionError"):
        toy.simulate(workers=2, functions={"broken": lambda x: 1 // 0})
    with pytest.raises(jaxqmc.InputError, match="use workers=1"):
        toy.simulate(workers=2, functions={"held": lambda x, lock=threading.Lock(): x})  # noqa: B008
    with pytest.raises(jaxqmc.InputError, match="cannot be repaired"):
        toy.simulate(workers=2, drift=2.0)


def test_a_worker_never_waits_for_its_parent_and_loses_no_news():
    sent, sending, read = [], threading.Event(), threading.Event()

    def messages():
        yield Progress(0, True, 0, 0.0)
        assert sending.wait(60)
        for sweeps in range(1, 9):
            yield Progress(0, True, sweeps, 0.0)
            yield Snapshot({0: sweeps}, milestone=sweeps == 3)
        read.set()

    worker.relay(messages(), lambda message: (sending.set(), sent.append(read.wait(60) and message)))
    assert sent == [Progress(0, True, 0, 0.0), Snapshot({0: 8}, milestone=True)]


def test_a_dead_worker_is_reported_and_the_rest_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "CHECKPOINT_SECONDS", 0.1)
    path = tmp_path / "run.h5"
    pool.start(2)
    victim, checkpoint = pool._idle[0].process, driver.Driver._checkpoint

    def kill_once_it_has_measured(self):
        checkpoint(self)
        if self.run.groups[0].sweeps:
            victim.kill()

    with monkeypatch.context() as patch:
        patch.setattr(driver.Driver, "_checkpoint", kill_once_it_has_measured)
        result = toy.simulate(seconds=2, workers=2, out=path)
    assert "A worker died (signal 9" in result.warnings[0] and not result.finished
    lost, survivor = result._run.groups
    assert lost.sweeps > 0 and lost.seconds < 2 <= survivor.seconds
    resumed = jaxqmc.resume(path, workers=1)
    assert resumed.finished and "died" not in " ".join(resumed.warnings)


@pytest.mark.slow
@pytest.mark.platforms
@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_to_the_whole_job_stops_it_cleanly(tmp_path, number, workers):
    path = tmp_path / "run.h5"
    with command(
        "run", *RING, "--method", "toy", "--seconds", 999, "--workers", workers, "--out", path, "--json"
    ) as job:
        wait_for(lambda: sweeps_by_group(path).all())
        assert is_locked(path) and not jaxqmc.load(path).finished
        os.killpg(job.pid, number)
        output, errors = job.communicate(timeout=120)
    assert job.returncode == 128 + number
    assert "not finished" in errors and "Traceback" not in errors and "died" not in errors
    assert json.loads(output)["sweeps"] == jaxqmc.load(path).sweeps > 0


def test_ctrl_c_in_python_raises_with_the_result(monkeypatch):
    changed = driver.Driver._changed
    monkeypatch.setattr(driver, "CHECKPOINT_SECONDS", 0.0)
    monkeypatch.setattr(driver.Driver, "_changed", lambda *a: (changed(*a), signal.raise_signal(signal.SIGINT)))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        toy.simulate(sweeps=10**9, warmup=0)
    assert interrupt.value.result.sweeps > 0
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.mark.parametrize(
    ("method", "kills", "workers"),
    [
        ("toy", 1, 2),
        pytest.param("toy", 75, 2, marks=pytest.mark.slow),
        pytest.param("lctaux", 25, 2, marks=pytest.mark.slow),
        pytest.param("lctaux", 5, 1, marks=pytest.mark.slow),
        pytest.param("ctint", 3, 2, marks=pytest.mark.slow),
    ],
)
def test_sigkill_at_random_moments_loses_nothing_saved(tmp_path, method, kills, workers):
    """In turn the parent is killed, the whole job, and a worker shortly before the parent."""
    path, generator = tmp_path / "run.h5", np.random.default_rng(0)
    words = ["run", *RING, "--method", method, "--sweeps", 10**9, "--workers", workers, "--chains", workers]
    for kill in range(kills):
        held = sweeps_by_group(path)
        with (forking.command if kills > 5 else command)(*words, "--out", path, "--resume") as job:
            wait_for(lambda held=held: job.poll() is not None or (sweeps_by_group(path) > held).any())
            assert job.poll() is None
            children = psutil.Process(job.pid).children()
            if children and kill % 3 == 2:
                children[generator.integers(workers)].kill()
            time.sleep(generator.uniform(0, 0.7))
            saved = sweeps_by_group(path)
            if kill % 3 == 1:
                os.killpg(job.pid, signal.SIGKILL)
        wait_for(lambda children=children: all(map(gone, children)))
        assert len(children) == (workers if workers > 1 else 0) and not is_locked(path)
        assert (sweeps_by_group(path) >= saved).all() and (saved >= held).all()
        assert jaxqmc.load(path).sweeps == sweeps_by_group(path).sum()
    options = {"method": method, "sweeps": int(sweeps_by_group(path).max()) + 10, "workers": workers, "chains": workers}
    toy.assert_same_bins(toy.simulate(out=path, resume=True, **options), toy.simulate(**options))


SHARDED = """
import jax, numpy as np, sys, toy, jaxqmc
from jaxqmc import methods
from jaxqmc.runs.chains import walker
from jaxqmc.runs import resources
jax.config.update("jax_num_cpu_devices", 4)
methods.SAMPLERS["toy"] = toy.SAMPLER
options = {"method": sys.argv[1], "chains": 7, "capacity": int(sys.argv[2])}
plain = toy.simulate(sweeps=60, **options)
resources.accelerators = jax.local_devices
devices, snapshot = set(), walker.Walker.snapshot
walker.Walker.snapshot = lambda self: devices.add(len(self.state[0].sharding.device_set)) or snapshot(self)
toy.simulate(sweeps=30, out="run.h5", **options)
sharded = jaxqmc.resume("run.h5", sweeps=30)
assert devices == {4} and sharded.settings == plain.settings
assert sharded.settings["capacity"] > options["capacity"]
for name, sums in plain._run.groups[0].accumulator.bins.sums.items():
    np.testing.assert_allclose(sharded._run.groups[0].accumulator.bins.sums[name], sums, atol=1e-8)
"""


@pytest.mark.parametrize(
    ("method", "capacity"),
    [
        ("toy", 120),
        pytest.param("lctaux", 24, marks=pytest.mark.slow),
        pytest.param("ctint", 4, marks=pytest.mark.slow),
    ],
)
def test_sharding_over_devices_gives_the_same_chains(tmp_path, method, capacity):
    words = [sys.executable, "-c", SHARDED, method, str(capacity)]
    done = subprocess.run(words, env=ENVIRONMENT, cwd=tmp_path, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stderr


def test_a_large_lattice_gives_idle_cores_to_its_chain(monkeypatch):
    toy.register(monkeypatch)
    monkeypatch.setattr(resources, "cores", lambda: 2)
    large = jaxqmc.Hubbard(jaxqmc.square(20), U=2.0)
    threaded = toy.simulate(large, sweeps=100, chains=1, workers=2)
    assert [worker.threads for worker in pool._idle] == [2]
    toy.assert_same_bins(threaded, toy.simulate(large, sweeps=100, chains=1, workers=1))
    toy.simulate(large, sweeps=10, chains=2, workers=2)
    assert [worker.threads for worker in pool._idle] == [1, 1]
