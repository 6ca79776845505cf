"""The driver with the real samplers."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import toy

import jaxqmc
from jaxqmc import methods
from jaxqmc.models.problem import Problem
from jaxqmc.runs.chains import loop

RING = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
FIXTURE = Path(__file__).parents[1] / "data" / "format-1.h5"
NAMES = ("energy", "double_occupancy", "s_af_z")

both_samplers = pytest.mark.parametrize("method", ["lctaux", "ctint"])


def assert_near_exact(result, largest_error):
    exact = jaxqmc.simulate(RING, beta=2.0, method="exact")
    for name in NAMES:
        assert abs(result[name].mean - exact[name].mean) < 4 * result[name].error < 4 * largest_error


@both_samplers
def test_half_a_run_and_a_resume_give_the_same_bins(tmp_path, method):
    run = partial(jaxqmc.simulate, RING, beta=2.0, method=method, workers=1, chains=1)
    run(sweeps=301, out=tmp_path / "run.h5")
    resumed = jaxqmc.resume(tmp_path / "run.h5", sweeps=301, workers=1)
    toy.assert_same_bins(resumed, run(sweeps=602))
    assert_near_exact(resumed, 0.02)


def test_a_projector_resumes_identically_from_its_vertices_after_each_kind_of_sweep(tmp_path):
    run = partial(jaxqmc.simulate, RING, projection=20.0, workers=1, chains=1)
    run(sweeps=20, out=tmp_path / "run.h5")
    for _ in range(4):
        resumed = jaxqmc.resume(tmp_path / "run.h5", sweeps=10, workers=1)
    toy.assert_same_bins(resumed, run(sweeps=60))
    with h5py.File(tmp_path / "run.h5") as file:
        assert set(file["groups/0/state"]) == {"site", "time", "field"}


def test_a_file_of_format_1_reports_and_resumes(tmp_path):
    stored = jaxqmc.load(FIXTURE)
    assert (stored.sweeps, stored.method, stored.finished) == (300, "lctaux", True)
    assert_near_exact(stored, 0.02)
    assert jaxqmc.merge([stored])["binder"].mean == pytest.approx(stored["binder"].mean, abs=stored["binder"].error)
    assert jaxqmc.resume(shutil.copy(FIXTURE, tmp_path), sweeps=20, workers=1).sweeps == 320


def test_h5py_alone_reads_format_1():
    with h5py.File(FIXTURE) as file:
        assert (file.attrs["format_version"], json.loads(file.attrs["problem"])["U"]) == (1, 2)
        mean, error = (file[f"estimates/s_af_z/{name}"][()] for name in ("mean", "error"))
        raw = np.sum(file["groups/0/bins/s_af_z"]) / np.sum(file["groups/0/bins/weight"])
    assert mean == jaxqmc.load(FIXTURE)["s_af_z"].mean and abs(raw - mean) < 10 * error


@pytest.mark.parametrize("method", ["lctaux", "ctint", methods.SIGNED])
@pytest.mark.parametrize(
    ("target", "dtype"),
    [pytest.param("cuda", "float64", marks=[pytest.mark.slow, pytest.mark.platforms]), ("tpu", "float32")],
)
def test_the_loop_lowers_for_accelerators_without_callbacks(method, target, dtype):
    sampler, problem = methods.named(method), Problem(RING, beta=2.0)
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        params = sampler.prepare(problem, sampler.settings(problem, {"dtype": dtype}), {})
        state = jax.eval_shape(jax.vmap(lambda _: sampler.init(params)), np.arange(4))
        sweeps = jax.jit(partial(loop.sweeps, sampler, loop.Layout(batch=4)))
        arguments = params, np.zeros((4, 2), np.uint32), np.uint32(0), np.uint32(1), np.float32(1), state
        text = jax.export.export(sweeps, platforms=[target])(*arguments).mlir_module()
    assert not [call for call in re.findall(r"custom_call @(\w+)", text) if re.search("callback|lapack", call)]
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert dtype == "float64" or "f64" not in text


@pytest.mark.slow
@pytest.mark.platforms
@both_samplers
def test_single_precision_agrees_with_exact_values(method):
    result = jaxqmc.simulate(RING, beta=2.0, method=method, workers=1, chains=1, sweeps=10_000, dtype="float32")
    assert_near_exact(result, 0.004)
    assert 1e-9 < result.diagnostics["max_drift"] < 0.03


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it switches between OpenBLAS's kernels for x86")
def test_a_run_moves_between_kinds_of_cpu_without_an_invalid_sweep(tmp_path):
    def command(line, kernels):
        words = [sys.executable, "-m", "jaxqmc", *line.split(), "--workers", "1", "--sweeps", "20", "--json"]
        done = subprocess.run(words, env=os.environ | {"OPENBLAS_CORETYPE": kernels}, cwd=tmp_path, capture_output=True)
        return json.loads(done.stdout)

    first = command("run --lattice square --size 6 --U 4 --t-down 0.15 --beta 4 --out a.h5", "Haswell")
    for kernels in ("Nehalem", "Haswell", "Sandybridge"):
        last = command("resume a.h5", kernels)
    assert last["sweeps"] == 80 and last["settings"] == first["settings"]
    assert last["diagnostics"]["drift_repeats"] == 0 and last["diagnostics"]["max_drift"] < 1e-7


@pytest.mark.parametrize("name", ["automatic", "ctint", "cell"])
def test_a_file_of_format_2_opens_merges_and_resumes(name, tmp_path):
    path = shutil.copy(FIXTURE.parent / "format-2" / f"{name}.h5", tmp_path)
    stored = jaxqmc.load(path)
    problem = stored.problem
    exact = jaxqmc.simulate(problem.model, beta=problem.beta, projection=problem.projection, method="exact")
    resumed = jaxqmc.resume(path, sweeps=120, workers=1)
    assert (stored.sweeps, resumed.sweeps, resumed.problem.to_dict()) == (120, 240, problem.to_dict())
    for result in (stored, jaxqmc.merge([stored]), resumed):
        for observable in ("energy", "s_cdw"):
            assert abs(result[observable].mean - exact[observable].mean) < 4 * result[observable].error < 0.25
