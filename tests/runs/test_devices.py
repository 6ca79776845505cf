"""Choosing a device. The accelerators are stand-ins that JAX's CPU computes for."""

import json
import math
import os
import subprocess
import sys
from functools import partial

import jax
import pytest
import toy
from hypothesis import given
from hypothesis import strategies as st

import jaxqmc
from jaxqmc import InputError, studies
from jaxqmc.cli import main
from jaxqmc.runs import resources
from jaxqmc.runs.chains import loop
from jaxqmc.runs.options import Options
from jaxqmc.runs.planning import Request
from jaxqmc.studies import throughput
from jaxqmc.studies.grid import read_study
from jaxqmc.studies.task import Task

STUDY = {"lattice": "chain", "size": 4, "U": 2, "beta": 1, "method": "toy", "sweeps": 20, "warmup": 2}


@pytest.fixture
def install(monkeypatch):
    toy.register(monkeypatch)
    return partial(toy.install_accelerator, monkeypatch)


def plan(**options):
    return Request.of(toy.MODEL, Options.checked({"beta": 1, "method": "toy"} | options)).plan()


def test_a_gpu_is_taken_unless_the_cpu_or_workers_are_asked_for(install):
    with pytest.raises(InputError, match="finds no gpu"):
        plan(device="GPU")
    install("gpu")
    assert plan() == plan(device="gpu") == plan(workers=1) == (1, 1024)
    assert plan(workers=3) == (3, 6) and plan(device="cpu", workers=1) == (1, 2)
    with pytest.raises(InputError, match="leave out workers"):
        plan(device="gpu", workers=3)
    with pytest.raises(InputError, match="finds no tpu"):
        plan(device="tpu")


def test_chains_on_a_gpu_are_charged_to_its_own_memory(install, monkeypatch):
    install("gpu")
    monkeypatch.setattr(resources, "free_memory", lambda: 2**28)
    assert plan(bytes=2**25) == (1, 64) and plan(bytes=2**25, chains=200) == (1, 200)
    assert 64 <= plan()[1] < 1024
    assert toy.simulate(bytes=2**28, chains=4, sweeps=20, capacity=105).settings["capacity"] > 105
    with pytest.raises(InputError, match="the chains on the devices"):
        plan(bytes=2**25, chains=300)


@given(st.integers(1, 300), st.integers(1, 8), st.integers(1, 300))
def test_chains_are_shared_out_evenly_among_devices(chains, devices, batch):
    layout = loop.layout_for(chains, batch, list(range(devices)))
    lanes, used = loop.lanes(chains, layout), max(1, len(layout.devices))
    assert set(lanes) == set(range(chains)) and len(lanes) == used * math.ceil(chains / devices)
    assert layout.batch <= batch and len(lanes) // used % layout.batch == 0


def test_an_unknown_plug_in_is_taken_only_if_asked_for(install):
    install("METAL")
    assert plan(workers=1) == (1, 2) and plan(device="gpu") == (1, 1024)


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
