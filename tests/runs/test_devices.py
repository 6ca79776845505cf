"""Choosing a device. The accelerators are stand-ins that JAX's CPU computes for."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest
import toy

import jaxqmc
from jaxqmc import InputError, studies
from jaxqmc.cli import main
from jaxqmc.runs import resources
from jaxqmc.runs.options import Options
from jaxqmc.runs.planning import Request
from jaxqmc.studies import throughput
from jaxqmc.studies.grid import read_study
from jaxqmc.studies.task import Task

STUDY = {"lattice": "chain", "size": 4, "U": 2, "beta": 1, "method": "toy", "sweeps": 20, "warmup": 2}


@pytest.fixture
def install(monkeypatch):
    toy.register(monkeypatch)

    def accelerator(platform):
        device = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": 2**33})
        monkeypatch.setattr(resources, "may_have_accelerators", lambda: True)
        monkeypatch.setattr(jax, "default_backend", lambda: platform)
        monkeypatch.setattr(jax, "local_devices", lambda: [device])

    return accelerator


def plan(**options):
    return Request.of(toy.MODEL, Options.checked({"beta": 1, "method": "toy"} | options)).plan()


def test_a_gpu_is_taken_unless_the_cpu_or_workers_are_asked_for(install):
    with pytest.raises(InputError, match="finds no gpu"):
        plan(device="GPU")
    install("gpu")
    assert plan() == plan(device="gpu") == plan(workers=1) == (1, 64)
    assert plan(workers=3) == (3, 6) and plan(device="cpu", workers=1) == (1, 2)
    with pytest.raises(InputError, match="leave out workers"):
        plan(device="gpu", workers=3)
    with pytest.raises(InputError, match="finds no tpu"):
        plan(device="tpu")


def test_an_unknown_plug_in_is_taken_only_if_asked_for(install):
    install("METAL")
    assert plan(workers=1) == (1, 2) and plan(device="gpu") == (1, 64)


def test_the_cpu_can_be_asked_for_where_jax_is_told_to_use_an_accelerator():
    model = "jaxqmc.Hubbard(jaxqmc.chain(4), 2.0)"
    run = f"jaxqmc.simulate({model}, beta=1, method='ctint', sweeps=5, warmup=1, chains=1, workers=1, device='cpu')"
    code = f"import jax, jaxqmc; assert {run}.sweeps == 5"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"JAX_PLATFORMS": "cuda"}, check=True)


def test_the_cpu_is_made_the_default_beside_a_gpu(install):
    install("gpu")
    seen = []
    functions = {"where": lambda x: seen.append(jax.config.values["jax_default_device"]) or x}
    toy.simulate(sweeps=5, device="cpu", functions=functions)
    assert set(seen) == {jax.devices("cpu")[0]} and jax.config.values["jax_default_device"] is None


def test_a_tpu_uses_float32_and_says_so(install, tmp_path, caplog):
    toy.simulate(sweeps=20, out=tmp_path / "double.h5")
    install("tpu")
    study = STUDY | {"chains": 2, "out": tmp_path}
    (result,) = jaxqmc.scan(study)
    assert result.settings["dtype"] == "float32" and "uses float32" in caplog.text
    assert "on the tpu" in str(result) and "Single precision" in str(result)
    assert studies.status(study)[0].result.to_dict()["diagnostics"]["device"] == "tpu"
    assert studies.status(study)[0].state == "finished"
    double = jaxqmc.resume(tmp_path / "double.h5", sweeps=5)
    assert (double.settings["dtype"], double.diagnostics["device"]) == ("float64", "cpu")
    with pytest.raises(InputError, match="device cpu"):
        jaxqmc.resume(tmp_path / "double.h5", sweeps=5, device="tpu")


def test_a_slurm_job_learns_of_its_gpu_on_the_node(install):
    def workers(**keys):
        return Task(read_study(STUDY | {"out": "a"}, keys).points[0], 1, workers=16)._workers()

    assert workers() == 16
    install("gpu")
    assert (workers(), workers(device="cpu"), workers(workers=4)) == (None, 16, 4)


def test_the_benchmark_raises_the_chains_while_that_pays(install, monkeypatch):
    def trial(model, keywords):
        rate = 50 if keywords["device"] == "cpu" else min(keywords["chains"], 270)
        return throughput.Trial(keywords["device"], 1, keywords["chains"], "float64", rate, 0)

    install("gpu")
    monkeypatch.setattr(throughput, "_trial", trial)
    found = list(throughput.trials(toy.MODEL, {"beta": 1, "method": "toy", "workers": 3}))
    assert [x.chains for x in found] == [3, 6, 1, 4, 16, 64, 256, 1024]
    assert throughput.best(found) == found[-2]


def test_the_benchmark_runs(install, capsys):
    words = "benchmark --lattice chain --size 4 --U 2 --beta 1 --method toy --workers 1 --seconds 0.05 --warmup 1"
    assert main([*words.split(), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [(x["device"], x["chains"]) for x in found["trials"]] == [("cpu", 1), ("cpu", 2)]
    assert found["best"] in found["trials"] and found["best"]["sweeps_per_second"] > 0
    assert main(words.split()) == 0
    assert "Use: --device cpu --workers 1 --chains" in capsys.readouterr().out
